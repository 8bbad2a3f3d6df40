"""The sum over clusters of a squared path, at every time, without a table of clusters by times."""

from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray


def summed_squares(cluster: NDArray, place: NDArray, jump: NDArray, basis: NDArray) -> NDArray:
    """For each of `g` places t, the sum over clusters of ``(c(t) @ basis[t]) ** 2``.

    A cluster's `k` coefficients c(t) are the sum of its jumps up to and including t. The sum is
    a quadratic form in the basis, whose matrix changes only at a jump: O(n log n + nk²).

    Parameters
    ----------
    cluster, place : (n,) integer arrays
    jump : (n, k) array
    basis : (g, k) array

    Examples
    --------
    >>> cluster, place, jump = np.array([0, 1, 0]), np.arange(3), np.array([[1.0], [2.0], [2.0]])
    >>> summed_squares(cluster, place, jump, np.ones((3, 1)))
    array([ 1.,  5., 13.])
    """
    order = np.lexsort((place, cluster))
    cluster, place, jump = cluster[order], place[order], jump[order]
    before = np.cumsum(jump, axis=0) - jump
    before -= before[np.searchsorted(cluster, cluster)]
    after = before + jump
    total = np.zeros(len(basis))
    for a, b in combinations_with_replacement(range(basis.shape[1]), 2):
        change = after[:, a] * after[:, b] - before[:, a] * before[:, b]
        entry = np.cumsum(np.bincount(place, change, len(basis)))
        total += (1 + (a != b)) * entry * basis[:, a] * basis[:, b]
    return np.maximum(total, 0)
