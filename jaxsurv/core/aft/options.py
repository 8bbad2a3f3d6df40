from jaxsurv.options import check_aft_options as check_options  # noqa: F401  # moved
from jaxsurv.options import check_gap_correlation as check_gap_correlation  # moved
from jaxsurv.options import rho_of as rho_of  # moved
from jaxsurv.options import smoothing_name as kind_of  # noqa: F401  # moved
