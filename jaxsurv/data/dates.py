from jaxsurv.data.reshape import intervals_from_dates as intervals_from_dates  # moved
from jaxsurv.data.reshape import intervals_from_wide as intervals_from_wide  # moved
