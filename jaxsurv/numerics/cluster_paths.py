from jaxsurv.numerics.tally import summed_squares as summed_squares  # moved
