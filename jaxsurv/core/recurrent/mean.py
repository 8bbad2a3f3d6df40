from jaxsurv.core.huang_wang import mean_count as mean_count  # noqa: F401  # moved
from jaxsurv.options import ASSUMPTIONS as ASSUMPTIONS  # noqa: F401  # moved
