"""Find the few clusters on which an effect rests."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

LARGE_SHARE = 0.19  # a level that only five rows have


class HeavyCluster(NamedTuple):
    """A cluster that holds a large share of some contrast of the covariates and a constant."""

    number: int
    share: float
    loading: NDArray[np.float64]  # (p,) each column's part in that contrast, in standard units


def heavy_clusters(x: NDArray[np.float64], cluster: NDArray[np.intp]) -> list[HeavyCluster]:
    """Those with at least `LARGE_SHARE`. With a constant, `x` must be of full rank."""
    n, z = len(x), x - x.mean(axis=0)
    z /= np.sqrt(np.einsum("ij,ij->j", z, z) / n)
    to_white = np.linalg.inv(np.linalg.cholesky(z.T @ z)).T
    white = z @ to_white  # orthogonal to the constant, which adds 1 / n to each row's leverage
    leverage = np.bincount(cluster, np.einsum("ij,ij->i", white, white) + 1 / n)
    found = []
    for number in np.flatnonzero(leverage >= LARGE_SHARE).tolist():
        own = np.insert(white[cluster == number], 0, n**-0.5, axis=1)
        _, (root, *_), (axis, *_) = np.linalg.svd(own, full_matrices=False)
        if root**2 >= LARGE_SHARE:
            found.append(HeavyCluster(number, root**2, np.abs(to_white @ axis[1:])))
    return found
