from jaxsurv.numerics.hinge_lp import Convex as Convex  # moved
from jaxsurv.numerics.hinge_lp import Hinges as Hinges  # moved
from jaxsurv.numerics.hinge_lp import HingeSource as HingeSource  # moved
from jaxsurv.numerics.hinge_lp import Tangent as Tangent  # moved
