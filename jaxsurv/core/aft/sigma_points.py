from jaxsurv.core.smoothing import sigma_offsets as sigma_offsets  # noqa: F401  # moved
from jaxsurv.core.smoothing import slope_between as slope_between  # noqa: F401  # moved
