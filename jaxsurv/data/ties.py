from jaxsurv.data.times import TOLERANCE as TOLERANCE  # moved
from jaxsurv.data.times import same_time as same_time  # moved
