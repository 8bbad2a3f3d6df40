from jaxsurv.core.smoothing import NEGLIGIBLE as NEGLIGIBLE  # moved
from jaxsurv.core.smoothing import conditional_variance as conditional_variance  # moved
from jaxsurv.core.smoothing import jitter as jitter  # moved
from jaxsurv.core.smoothing import least_bandwidth_squared as least_bandwidth_squared  # moved
from jaxsurv.core.smoothing import ties_are_heavy as are_heavy  # noqa: F401  # moved
from jaxsurv.core.smoothing import typical_difference_squared as typical_difference_squared  # moved
from jaxsurv.core.smoothing import with_floor as with_floor  # moved
