from jaxsurv.numerics.kernels import Ramp as Ramp  # moved
from jaxsurv.numerics.kernels import triweight as triweight  # moved
