from jaxsurv.data.messages import warn as warn  # moved
