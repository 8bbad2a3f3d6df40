from jaxsurv.data.expressions import STAND_IN as STAND_IN  # moved
from jaxsurv.data.expressions import Names as Names  # moved
from jaxsurv.data.expressions import swap_names as swap_names  # moved
