r"""The sorted path: induced smoothing in O(N log N).

Induced smoothing is the mean of the unsmoothed score over :math:`N(\beta, H)`. Here that mean is
taken at a few points with the covariance H, each for one sort; the differences between opposite
points give the slope.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.aft.kernel import Smoothed
from jaxsurv.core.equation import Score
from jaxsurv.core.smoothing import sigma_offsets as sigma_offsets  # moved
from jaxsurv.core.smoothing import slope_between as slope_between  # moved
from jaxsurv.numerics.implicit import refuse_derivatives
from jaxsurv.numerics.risk_sets import Ranking, rank

# Of a ranking and the sorted residuals, events, covariates and weights: loss, score, influences.
StepScore = Callable[[Ranking, Array, Array, Array, Array], tuple[Array, Array, Array]]
STEP_FUNCTION = "the sorted path is a step function: differentiate with algorithm='pairs'"
# Above this many rows, smoothing the influences moves a standard error by about 3e-5 of itself.
LARGE = 2**17
# The score of a term that rests on a few events bends within a standard error, so that it takes
# this many directions, and at least 2p, to find its mean.
SPARSE_DIRECTIONS = 64


def smoothing_offsets(data: Smoothed, sparse: bool) -> Array:
    """The points that stand for the smoothing: 2p of them, or more if a term is `sparse`."""
    matrix = data.smoothing.matrix
    return sigma_offsets(matrix, max(SPARSE_DIRECTIONS, 2 * len(matrix)) if sparse else 0)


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
