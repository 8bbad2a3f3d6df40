from jaxsurv.core.equation import Root as Root  # moved
from jaxsurv.core.equation import Sandwich as Sandwich  # moved
from jaxsurv.core.equation import differentiable as differentiable  # moved
from jaxsurv.core.equation import find_root as find_root  # moved
from jaxsurv.core.equation import jackknife_sandwich as jackknife_sandwich  # moved
from jaxsurv.core.equation import linearise as linearise  # moved
