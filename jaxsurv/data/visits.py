from jaxsurv.data.reshape import episodes_from_visits as episodes_from_visits  # moved
