from jaxsurv.core.aft.residuals import check_form as check_form  # noqa: F401  # moved
from jaxsurv.core.aft.residuals import martingale_residuals as martingale_residuals  # noqa: F401  # moved
