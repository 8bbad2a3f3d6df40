"""Data and plain estimators that the tests of the core share."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.core import Sample


def censored_pairs(seed, rows=100):
    """Clusters of two, with a binary and a continuous covariate, weights and censoring."""
    rng = np.random.default_rng(seed)
    cluster = np.arange(rows) // 2
    x = np.column_stack([rng.random(rows) < 0.5, rng.normal(size=rows)])
    failure = x @ [1, 0.5] + 0.6 * rng.normal(size=rows)[cluster] + 0.8 * rng.normal(size=rows)
    censoring = np.log(8 * rng.random(rows))
    event = 1.0 * (failure <= censoring)
    return Sample(np.minimum(failure, censoring), event, x, rng.uniform(0.5, 2, rows), cluster)


def padded(arrays, rows):
    def pad(array):
        return np.pad(array, [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1))

    return jax.tree.map(pad, arrays)


def stacked(trees):
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


def regression(seed, rows=60):
    """A design with an intercept and a response; then weights, and 20 clusters in no order."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))])
    cluster = rng.permutation(rows) % 20
    y = x @ [0.2, 0.7, -0.5] + rng.normal(size=20)[cluster] + rng.normal(size=rows)
    return (x, y), rng.uniform(0.5, 2, rows), cluster


def squares(beta, data, weights):
    x, y = data
    return weights @ (y - x @ beta) ** 2 / 2


def normal_equations(beta, data, weights):
    x, y = data
    return (weights * (y - x @ beta)) @ x


def logistic_loss(beta, data, weights):
    x, y = data
    return weights @ (jnp.logaddexp(0, x @ beta) - y * (x @ beta))


def least_squares(x, y, weights):
    return np.linalg.solve(x.T * weights[None, :] @ x, (weights * y) @ x)


def cluster_effects(slope, scores, cluster):
    """Row i is the inverse slope times the sum of cluster i's scores."""
    sums = np.zeros_like(scores)
    np.add.at(sums, cluster, scores)
    return np.linalg.solve(slope, sums.T).T


def assert_close(found, wanted, tolerance):
    """Compare on the scale of the largest entry. NaN equals nothing."""
    wanted = np.asarray(wanted)
    assert np.shape(found) == wanted.shape
    assert np.abs(np.asarray(found) - wanted).max() <= tolerance * np.abs(wanted).max()
