"""Quasi-Newton descent on a convex function with kinks, on the host."""

import numpy as np
from numpy.typing import NDArray

from jaxsurv.numerics.hinges import Convex

# Both are absolute, for a function and coefficients of order 1.
UNBOUNDED = 1e8
_ROUNDING = 1e-14


def descend(function: Convex, coef: NDArray, resolution: float) -> NDArray:
    """BFGS until its steps are below `resolution`. It saves work and proves nothing.

    The line search asks only for the weak Wolfe conditions, which can be met across a kink (Lewis
    and Overton 2013, Mathematical Programming 141, 135-163). SciPy's asks for the strong ones.
    """
    identity = inverse = np.eye(len(coef))
    here = function(coef)
    for _ in range(50 + 20 * len(coef)):
        direction = -inverse @ here.slope
        descent = direction @ here.slope
        low, length, high = 0.0, 1.0, np.inf
        for _ in range(60):
            step = length * direction
            there = function(coef + step)
            if there.value > here.value + 1e-4 * length * descent + _ROUNDING:
                high = length
            elif direction @ there.slope < 0.9 * descent:
                low = length
            else:
                break
            if (high - low) * np.abs(direction).max() < resolution:
                return coef + low * direction
            length = min(4 * length, (low + high) / 2)
        change = there.slope - here.slope
        coef, here, curvature = coef + step, there, step @ change
        if not (resolution < np.abs(step).max() < UNBOUNDED and curvature > 0):
            break
        shear = identity - np.outer(step, change / curvature)
        inverse = shear @ inverse @ shear.T + np.outer(step, step / curvature)
    return coef
