r"""The sorted path: induced smoothing in O(N log N).

Induced smoothing is the mean of the unsmoothed score over :math:`N(\beta, H)`. Here that mean is
taken at a few points with the covariance H, each for one sort; the differences between opposite
points give the slope.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxsurv.core.aft.kernel import Smoothed
from jaxsurv.core.equation import Score
from jaxsurv.numerics.implicit import refuse_derivatives
from jaxsurv.numerics.inverse import inverse
from jaxsurv.numerics.sorted_sums import Ranking, rank

# Of a ranking and the sorted residuals, events, covariates and weights: loss, score, influences.
StepScore = Callable[[Ranking, Array, Array, Array, Array], tuple[Array, Array, Array]]
STEP_FUNCTION = "the sorted path is a step function: differentiate with algorithm='pairs'"
# Above this many rows, smoothing the influences moves a standard error by about 3e-5 of itself.
LARGE = 2**17
# The score of a term that rests on a few events bends within a standard error, so that it takes
# this many directions, and at least 2p, to find its mean.
SPARSE_DIRECTIONS = 64


def sigma_offsets(matrix: Array, directions: int) -> Array:
    """Points with mean 0 and covariance `matrix`; the second half mirrors the first.

    They lie in so many `directions`, and at least in p. Along the axes, each would move one
    coefficient by √p standard errors, over which the score of a sparse term flattens. In general
    position, every point moves every coefficient by about one, as a normal draw does.
    """
    points = _standard_points(max(directions, len(matrix)), len(matrix))
    reach = jnp.asarray(points, matrix.dtype) @ jnp.linalg.cholesky(matrix).T
    return jnp.concatenate([reach, -reach])


def smoothing_offsets(data: Smoothed, sparse: bool) -> Array:
    """The points that stand for the smoothing: 2p of them, or more if a term is `sparse`."""
    matrix = data.smoothing.matrix
    return sigma_offsets(matrix, max(SPARSE_DIRECTIONS, 2 * len(matrix)) if sparse else 0)


def _standard_points(count: int, p: int) -> NDArray:
    """Points with the identity for their second moments, and nearly normal margins."""

    def orthogonal(points: NDArray) -> NDArray:
        left, _, right = np.linalg.svd(points, full_matrices=False)
        return count**0.5 * left @ right

    # This generator's numbers are the same in every version of NumPy.
    points = orthogonal(np.random.RandomState(0).standard_normal((count, p)))
    sizes = np.array([NormalDist().inv_cdf(0.5 + (k + 0.5) / (2 * count)) for k in range(count)])
    for _ in range(20 if count > p else 0):  # p points have no freedom to spare
        points = orthogonal(np.sign(points) * sizes[np.abs(points).argsort(axis=0).argsort(axis=0)])
    return points


def slope_between(offsets: Array, values: Array) -> Array:
    """The slope of a function, by least squares on its values at opposite points."""
    return values.T @ offsets @ inverse(offsets.T @ offsets)


def sort_rows(
    beta: Array, data: Smoothed, weight: Array
) -> tuple[Ranking, Array, Array, Array, Array]:
    """The arguments of a `StepScore` at `beta`."""
    residual = residuals(beta, data, weight)
    ranking = rank(residual)
    rows = jnp.column_stack([residual, data.event, weight / weight.sum(), data.x])[ranking.order]
    return ranking, rows[:, 0], rows[:, 1], rows[:, 3:], rows[:, 2]


def residuals(beta: Array, data: Smoothed, weight: Array) -> Array:
    """The residuals to sort."""
    # Padding may lie anywhere, and must not stretch the range that sets the tolerance for ties.
    return jnp.where(weight == 0, 0, data.log_time - data.x @ beta)


def sorted_score(
    step_score: StepScore,
    beta: Array,
    data: Smoothed,
    weight: Array,
    step_value: Callable[..., tuple[Array, Array]],
    sparse: bool,
) -> Score:
    """Smooth the gradient of a piecewise linear loss over the sigma points.

    A large sample takes only the quicker `step_value` there, and its influences from the centre,
    unless a term is `sparse`.
    """
    beta, data, weight = refuse_derivatives(STEP_FUNCTION, (beta, data, weight))

    def add_point(total: Array, offset: Array) -> tuple[Array, Any]:
        ranking, *rows = sort_rows(beta + offset, data, weight)
        loss, value, influence = step_score(ranking, *rows)
        return total.at[ranking.order].add(influence, unique_indices=True), (loss, value)

    def value_at(_: None, offset: Array) -> tuple[None, Any]:
        residual = residuals(beta + offset, data, weight)
        return None, step_value(residual, data.event, data.x, weight / weight.sum())

    offsets = smoothing_offsets(data, sparse)
    if len(weight) > LARGE and not sparse:
        # Two points in each turn of the loop, as XLA gives one sort only one core.
        _, (losses, values) = lax.scan(value_at, None, offsets, unroll=2)
        # Made to wait for the values, the influences reuse their memory.
        influence = _influence_by_columns(step_score, beta + 0 * values[0], data, weight)
    else:
        total, (losses, values) = lax.scan(add_point, jnp.zeros_like(data.x), offsets)
        influence = total / len(offsets)
    slope = slope_between(offsets, values)
    return Score(losses.mean(), values.mean(axis=0), (slope + slope.T) / 2, influence)


def _influence_by_columns(
    step_score: StepScore, beta: Array, data: Smoothed, weight: Array
) -> Array:
    """The unsmoothed influences. A covariate at a time, the running sums take little memory."""
    residual = residuals(beta, data, weight)
    ranking = rank(residual)
    order = ranking.order
    residual, event, w = residual[order], data.event[order], weight[order] / weight.sum()

    def fill(k: Array, influence: Array) -> Array:
        own = step_score(ranking, residual, event, data.x[order, k][:, None], w)[2]
        return influence.at[:, k].set(ranking.unsort(own[:, 0]))

    # Every entry is overwritten. XLA would lay out zeros long before they are needed.
    return lax.fori_loop(0, len(beta), fill, jnp.broadcast_to(beta, data.x.shape))
