from jaxsurv.core.hypotheses import _SOLVER as SOLVER  # noqa: F401  # moved
from jaxsurv.core.hypotheses import NullScore as NullScore  # moved
from jaxsurv.core.hypotheses import Solved as Solved  # moved
