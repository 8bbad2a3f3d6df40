from jaxsurv.core.sample import Axes as Axes  # moved
from jaxsurv.core.sample import whiten as whiten  # moved
