from jaxsurv.core.aft.residuals import check_form as check_form  # moved
from jaxsurv.core.aft.residuals import martingale_residuals as martingale_residuals  # moved
