r"""How much of the data each coefficient rests on: how many events, and how many clusters.

In least squares a coefficient is a weighted sum of the rows' outcomes. A row's weight in that sum,
its *loading*, says how far it bears on that coefficient in any regression: for a level of a
factor it is positive in that level, negative in the reference, and 0 in the others.

Clusters that add :math:`v_i` to a variance estimate it about as well as would
:math:`(\sum v_i)^2 / \sum v_i^2` equal ones. That is their *effective number*.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

# Between the rows of a cluster. It makes a large cluster count for more than its rows would alone.
WORKING_CORRELATION = 0.1


def events_behind(x: NDArray, events: NDArray) -> NDArray[np.float64]:
    """For each coefficient, the events among the rows of high or of low loading, if fewer.

    A row counts if its loading exceeds a quarter of the typical one of its sign. So for a binary
    term or a level of a factor, this is the number of events in whichever group compared has fewer.
    """

    def counted(loading: NDArray) -> float:
        loading = np.maximum(loading, 0)
        return float(events @ (loading > loading @ loading / loading.sum() / 4))

    loadings = _loadings(x, np.ones(len(events)))
    return np.array([min(counted(loading), counted(-loading)) for loading in loadings])


def clusters_by_design(
    x: NDArray, weight: NDArray, cluster: NDArray, share: NDArray | float = 1.0
) -> NDArray[np.float64]:
    """Each coefficient's effective number of clusters, from the covariates, weights and sizes.

    The influences alone overstate it just where a standard error is too small: a heavy cluster
    whose residual happens to be small has little influence. A row that is a piece of a longer one
    counts for its `share` of that.
    """

    def variances(loading: NDArray) -> NDArray:
        apart, together = (np.bincount(cluster, a) for a in (loading**2 / share, loading))
        return (1 - WORKING_CORRELATION) * apart + WORKING_CORRELATION * together**2

    loadings = _loadings(x, share * weight / weight.max())
    return np.array([_effective_number(variances(loading)) for loading in loadings])


def clusters_by_influence(influence: NDArray) -> NDArray[np.float64]:
    """Each coefficient's effective number of clusters, from their influences on it.

    For G equal clusters with normal influences it is about G / 3.
    """
    return np.array([_effective_number((own / np.abs(own).max()) ** 2) for own in influence.T])


def degrees_of_freedom(influence: NDArray) -> float:
    r"""Those of the Wishart law that varies as much as the sum of squares of these influences.

    With k columns, whitened to :math:`u_i`, that is :math:`k (k + 2) / \sum \|u_i\|^4`. For one
    column it is Satterthwaite's approximation. It is at most G − 1.
    """
    n, k = influence.shape
    white = np.linalg.qr(influence)[0]
    return float(min(k * (k + 2) / ((white**2).sum(axis=1) ** 2).sum(), n - 1))


def _effective_number(variances: NDArray) -> float:
    return float(variances.sum() ** 2 / (variances @ variances))


def _loadings(x: NDArray, weight: NDArray) -> Iterator[NDArray]:
    """The rows' loadings on one coefficient after another, each in a unit of its own."""
    root = np.sqrt(weight)
    z = x - weight @ x / weight.sum()
    z *= root[:, None]
    z /= np.sqrt(np.einsum("ij,ij->j", z, z))
    for column in np.linalg.pinv(z.T @ z, hermitian=True):
        yield root * (z @ column) / np.abs(column).max()
