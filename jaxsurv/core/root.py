from jaxsurv.core.equation import Root as Root  # moved
from jaxsurv.core.equation import Sandwich as Sandwich  # moved
from jaxsurv.core.equation import differentiable as differentiable  # moved
from jaxsurv.core.equation import find_root as find_root  # moved
from jaxsurv.core.equation import jackknife_sandwich as jackknife_sandwich  # moved
from jaxsurv.core.equation import linearise as linearise  # moved


def corrected_cov(influence):  # type: ignore  # to be deleted
    from jaxsurv.core.inference import leverage_correction

    corrected = influence * leverage_correction(influence)
    return corrected.T @ corrected
