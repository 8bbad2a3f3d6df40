from jaxsurv.core.aft.residuals import Curve as Curve  # moved
from jaxsurv.core.aft.residuals import kaplan_meier as kaplan_meier  # moved
