from jaxsurv.core.aft.equations import RankData as Smoothed  # noqa: F401  # moved
from jaxsurv.core.sample import with_ones as with_ones  # moved
from jaxsurv.core.smoothing import Smoothing as Smoothing  # moved
