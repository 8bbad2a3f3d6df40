from jaxsurv.core.histories import Histories as Histories  # moved
