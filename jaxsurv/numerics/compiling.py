from jaxsurv.numerics.tuning import quick_jit as quick_jit  # moved
