from jaxsurv.core.cox import CoxData as CoxData  # moved
from jaxsurv.core.cox import CoxEquation as CoxEquation  # moved
from jaxsurv.core.cox import Steps as Steps  # moved
from jaxsurv.core.cox import steps_of as steps_of  # moved
from jaxsurv.options import TIES as TIES  # moved
