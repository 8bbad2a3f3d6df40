from jaxsurv.core.smoothing import sigma_offsets as sigma_offsets  # moved
from jaxsurv.core.smoothing import slope_between as slope_between  # moved
