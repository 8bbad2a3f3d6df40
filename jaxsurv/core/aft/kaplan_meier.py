from jaxsurv.core.aft.residuals import Curve as Curve  # noqa: F401  # moved
from jaxsurv.core.aft.residuals import kaplan_meier as kaplan_meier  # noqa: F401  # moved
