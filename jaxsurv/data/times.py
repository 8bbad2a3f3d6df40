"""Two rules about times that all models share: which are tied, and how much each gap counts.

The workers of a simulation study use them too, so this module needs nothing but NumPy.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# This relative tolerance is wide enough for a day found by subtracting dates in decimal years.
TOLERANCE = 1e-9


def same_time(
    a: NDArray[np.float64], b: NDArray[np.float64], tolerance: float = TOLERANCE
) -> NDArray[np.bool_]:
    """Whether non-negative times are equal but for rounding."""
    return np.abs(a - b) <= tolerance * np.maximum(a, b)


def merge_ties(time: NDArray[np.float64], tolerance: float = TOLERANCE) -> NDArray[np.float64]:
    """Replace times that are equal but for rounding by the smallest of them."""
    order = np.argsort(time)
    merged = time[order]
    opens_run = np.append(True, ~same_time(merged[:-1], merged[1:], tolerance))
    smallest = np.maximum.accumulate(np.where(opens_run, merged, 0.0))
    # A long chain of near neighbours must not collapse: no time moves by more than the tolerance.
    merged[order] = np.where(merged - smallest <= tolerance * merged, smallest, merged)
    return merged


def gap_weights(weight: Any, event: Any, subject: Any) -> tuple[Any, Any]:
    """Find which gaps between recurrent events count, and the weight of each.

    A subject's complete gaps share its weight equally. Its censored last gap counts only if it is
    also the first, that is, if the subject has no event.

    The arrays may be NumPy's or JAX's. No shape depends on their values, so this runs under
    ``jax.jit``. Rows of zeros at the end, which pad a sample, change nothing and get weight 0.

    Parameters
    ----------
    weight, event, subject : (N,) arrays
        The weight of each gap's subject, whether the gap ends in an event, and an integer that
        labels the subject. Subjects may be interleaved, but each one's gaps are in time order.

    Returns
    -------
    counts : (N,) boolean array
    weight : (N,) array
        It is 0 for a gap that does not count.

    Examples
    --------
    >>> gap_weights(np.ones(4), np.array([1, 1, 0, 0]), np.array([7, 7, 7, 8]))[1].tolist()
    [0.5, 0.5, 0.0, 1.0]

    References
    ----------
    Wang and Chang (1999), Journal of the American Statistical Association 94, 146-153.
    """
    xp = subject.__array_namespace__()
    # In sorted order, the gaps of a subject lie from `opens` up to, but not including, `closes`.
    order = xp.argsort(subject, stable=True)
    opens, closes = (xp.searchsorted(subject[order], subject, side=s) for s in ("left", "right"))
    counts = (event != 0) | (order[opens] == xp.arange(len(subject)))
    running = xp.cumsum(counts[order])
    n_counted = running[closes - 1] - running[opens] + 1
    return counts, xp.where(counts, weight / n_counted, 0.0)
