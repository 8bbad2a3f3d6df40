from jaxsurv.core.trend import GapPairs as GapPairs  # noqa: F401  # moved
from jaxsurv.core.trend import windows as windows  # noqa: F401  # moved
