r"""The sorted path: induced smoothing in O(N log N).

Induced smoothing is the mean of the unsmoothed score over :math:`N(\beta, H)`. Here that mean is
taken at the 2p points :math:`\beta \pm \sqrt p L_k`, with :math:`H = LL^\top`, each for one sort;
the differences between opposite points give the slope.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.aft.kernel import Smoothed
from jaxsurv.core.equation import Score
from jaxsurv.numerics.implicit import refuse_derivatives
from jaxsurv.numerics.sorted_sums import Ranking, rank

# Of a ranking and the sorted residuals, events, covariates and weights: loss, score, influences.
StepScore = Callable[[Ranking, Array, Array, Array, Array], tuple[Any, Array, Array]]
# Above this many rows, smoothing the influences moves a standard error by about 3e-5 of itself.
LARGE = 2**17


def sigma_offsets(matrix: Array) -> Array:
    """The 2p points with mean 0 and covariance `matrix`; the second half mirrors the first."""
    reach = len(matrix) ** 0.5 * jnp.linalg.cholesky(matrix).T
    return jnp.concatenate([reach, -reach])


def slope_between(offsets: Array, values: Array) -> Array:
    """The slope of a function, from its values at opposite sigma points."""
    p = offsets.shape[1]
    return lax.linalg.triangular_solve(2 * offsets[:p], values[:p] - values[p:], left_side=True).T


def sort_rows(
    beta: Array, data: Smoothed, weight: Array
) -> tuple[Ranking, Array, Array, Array, Array]:
    """The arguments of a `StepScore` at `beta`."""
    residual = _residuals(beta, data, weight)
    ranking = rank(residual)
    rows = jnp.column_stack([residual, data.event, weight / weight.sum(), data.x])[ranking.order]
    return ranking, rows[:, 0], rows[:, 1], rows[:, 3:], rows[:, 2]


def _residuals(beta: Array, data: Smoothed, weight: Array) -> Array:
    # Padding may lie anywhere, and must not stretch the range that sets the tolerance for ties.
    return jnp.where(weight == 0, 0, data.log_time - data.x @ beta)


def sorted_score(
    step_score: StepScore,
    beta: Array,
    data: Smoothed,
    weight: Array,
    step_value: Callable[..., tuple[Array, Array]] | None = None,
) -> Score:
    """Smooth a step function over the sigma points.

    Given a `step_value`, which is quicker, a large sample takes its influences from the centre.
    """
    reason = "the sorted path is a step function: differentiate with algorithm='pairs'"
    beta, data, weight = refuse_derivatives(reason, (beta, data, weight))

    def add_point(total: Array, offset: Array) -> tuple[Array, Any]:
        ranking, *rows = sort_rows(beta + offset, data, weight)
        loss, value, influence = step_score(ranking, *rows)
        return total.at[ranking.order].add(influence, unique_indices=True), (loss, value)

    def value_at(_: None, offset: Array) -> tuple[None, Any]:
        assert step_value
        residual = _residuals(beta + offset, data, weight)
        return None, step_value(residual, data.event, data.x, weight / weight.sum())

    offsets = sigma_offsets(data.smoothing.matrix)
    if step_value and len(weight) > LARGE:
        # Two points in each turn of the loop, as XLA gives one sort only one core.
        _, (losses, values) = lax.scan(value_at, None, offsets, unroll=2)
        # Made to wait for the values, the influences reuse their memory.
        influence = _influence_by_columns(step_score, beta + 0 * values[0], data, weight)
    else:
        total, (losses, values) = lax.scan(add_point, jnp.zeros_like(data.x), offsets)
        influence = total / len(offsets)
    slope = slope_between(offsets, values)
    if losses is None:
        return Score(None, values.mean(axis=0), slope, influence)
    return Score(losses.mean(), values.mean(axis=0), (slope + slope.T) / 2, influence)


def _influence_by_columns(
    step_score: StepScore, beta: Array, data: Smoothed, weight: Array
) -> Array:
    """The unsmoothed influences. A covariate at a time, the running sums take little memory."""
    residual = _residuals(beta, data, weight)
    ranking = rank(residual)
    order = ranking.order
    residual, event, w = residual[order], data.event[order], weight[order] / weight.sum()

    def fill(k: Array, influence: Array) -> Array:
        own = step_score(ranking, residual, event, data.x[order, k][:, None], w)[2]
        return influence.at[:, k].set(ranking.unsort(own[:, 0]))

    # Every entry is overwritten. XLA would lay out zeros long before they are needed.
    return lax.fori_loop(0, len(beta), fill, jnp.broadcast_to(beta, data.x.shape))
