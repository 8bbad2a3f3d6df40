from jaxsurv.data.expressions import FUNCTIONS as FUNCTIONS  # moved
