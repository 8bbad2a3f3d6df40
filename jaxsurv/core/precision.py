from jaxsurv.core.sample import working_dtype as working_dtype  # moved
