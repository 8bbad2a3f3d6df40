"""Censoring limits that give a wanted share of censored times."""

import numpy as np
from numpy.typing import NDArray

# A distribution as points with weights in proportion to their probabilities.
Nodes = tuple[NDArray, NDArray]


def uniform_limit(share: float, *terms: Nodes) -> float:
    r"""The `c` at which :math:`C \sim U(0, c)` censors `share` of the times.

    Log time is the sum of the independent `terms`, and :math:`P(C < T) = E \min(T / c, 1)`.

    >>> uniform_limit(0.25, (np.zeros(1), np.ones(1)))
    4.0
    """
    log_time, weight = np.zeros(1), np.ones(1)
    for points, weights in terms:
        log_time = np.add.outer(log_time, points).ravel()
        weight = np.outer(weight, weights / weights.sum()).ravel()
    order = log_time.argsort(kind="stable")
    time, weight = np.exp(log_time[order]), weight[order]
    below, above = np.cumsum(weight * time), 1 - np.cumsum(weight)
    # From one point to the next, the share is below / c + above.
    last = np.flatnonzero(below / time + above >= share)[-1]
    # Rounded, so that machines which differ in the last bits simulate the same data.
    return float(f"{below[last] / (share - above[last]):.5g}")
