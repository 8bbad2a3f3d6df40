"""Figures beyond a result's own ``plot()``. Each takes an `Axes`, or makes one, and returns it.

The names below are public; the modules are not.
"""

from jaxsurv.plot.curves import baseline, predicted
from jaxsurv.plot.estimates import study
from jaxsurv.plot.forests import forest

__all__ = ["baseline", "forest", "predicted", "study"]
