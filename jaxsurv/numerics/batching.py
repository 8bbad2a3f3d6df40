from jaxsurv.numerics.tuning import chunk_size as chunk_size  # moved
from jaxsurv.numerics.tuning import largest_array as largest_array  # moved
from jaxsurv.numerics.tuning import map_in_chunks as map_in_chunks  # moved
from jaxsurv.numerics.tuning import map_passes as map_passes  # moved
