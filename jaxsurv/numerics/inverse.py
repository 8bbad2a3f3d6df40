from jaxsurv.numerics.solvers import inverse as inverse  # moved
