from jaxsurv.numerics.kernels import cdf_and_pdf as cdf_and_pdf  # moved
