from jaxsurv.core.cox import CoxData as CoxData  # noqa: F401  # moved
from jaxsurv.core.cox import CoxEquation as CoxEquation  # noqa: F401  # moved
from jaxsurv.core.cox import Steps as Steps  # noqa: F401  # moved
from jaxsurv.core.cox import steps_of as steps_of  # noqa: F401  # moved
from jaxsurv.options import TIES as TIES  # noqa: F401  # moved
