"""When two times are the same time."""

import numpy as np
from numpy.typing import NDArray

# Relative. Wide enough for a day found by subtracting two dates held in decimal years.
TOLERANCE = 1e-9


def same_time(a: NDArray[np.float64], b: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Whether non-negative times are equal but for rounding."""
    return np.abs(a - b) <= TOLERANCE * np.maximum(a, b)


def merge_ties(time: NDArray[np.float64]) -> NDArray[np.float64]:
    """Replace times that are equal but for rounding by the smallest of them."""
    distinct, which = np.unique(time, return_inverse=True)
    opens_run = np.append(True, ~same_time(distinct[:-1], distinct[1:]))
    smallest = distinct[opens_run][np.cumsum(opens_run) - 1]
    # A long chain of near neighbours must not collapse: no time moves by more than the tolerance.
    return np.where(same_time(smallest, distinct), smallest, distinct)[which]
