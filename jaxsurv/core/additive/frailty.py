from jaxsurv.core.additive_integrals import Frailty as Frailty  # noqa: F401  # moved
from jaxsurv.core.additive_integrals import frailty_of as frailty_of  # noqa: F401  # moved
from jaxsurv.options import FRAILTIES as FAMILIES  # noqa: F401  # moved
