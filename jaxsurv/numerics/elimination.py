from jaxsurv.numerics.solvers import solve_each as solve_each  # moved
