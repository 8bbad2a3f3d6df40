from jaxsurv.core.huang_wang import fit_huang_wang as fit_huang_wang  # noqa: F401  # moved
from jaxsurv.core.huang_wang import huang_wang_null_score as huang_wang_null_score  # noqa: F401  # moved
from jaxsurv.options import HUANG_WANG_VARIANCES as VARIANCES  # noqa: F401  # moved
