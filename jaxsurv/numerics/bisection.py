from jaxsurv.numerics.solvers import bisect as bisect  # moved
