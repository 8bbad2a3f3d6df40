from jaxsurv.core.additive import MOST_NODES as MOST_NODES  # noqa: F401  # moved
from jaxsurv.core.additive import NODES as NODES  # noqa: F401  # moved
from jaxsurv.core.additive import PRECISION as PRECISION  # noqa: F401  # moved
from jaxsurv.core.additive import additive_loss as additive_loss  # noqa: F401  # moved
from jaxsurv.core.additive import fit_additive as fit_additive  # noqa: F401  # moved
from jaxsurv.core.additive import solved_additive as solved_additive  # noqa: F401  # moved
from jaxsurv.options import VARIANCES as VARIANCES  # noqa: F401  # moved
