r"""The sorted path: induced smoothing in O(N log N).

Induced smoothing is the mean of the unsmoothed score over :math:`N(\beta, H)`. Here that mean is
taken at the 2p points :math:`\beta \pm \sqrt p L_k`, with :math:`H = LL^\top`, each for one sort;
the differences between opposite points give the slope.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.aft.kernel import Smoothed
from jaxsurv.core.equation import Score
from jaxsurv.numerics.sorted_sums import Ranking, rank

# Of a ranking and the sorted residuals, events, covariates and weights: loss, score, influences.
StepScore = Callable[[Ranking, Array, Array, Array, Array], tuple[Any, Array, Array]]


def sort_rows(
    beta: Array, data: Smoothed, weight: Array
) -> tuple[Ranking, Array, Array, Array, Array]:
    """The arguments of a `StepScore` at `beta`."""
    # Padding may lie anywhere, and must not stretch the range that sets the tolerance for ties.
    residual = jnp.where(weight == 0, 0, data.log_time - data.x @ beta)
    ranking = rank(residual)
    rows = jnp.column_stack([residual, data.event, weight / weight.sum(), data.x])[ranking.order]
    return ranking, rows[:, 0], rows[:, 1], rows[:, 3:], rows[:, 2]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def sorted_score(step_score: StepScore, beta: Array, data: Smoothed, weight: Array) -> Score:
    """Smooth a step function over the sigma points."""
    p = len(beta)
    reach = p**0.5 * jnp.linalg.cholesky(data.smoothing.matrix).T

    def add_point(total: Array, offset: Array) -> tuple[Array, tuple[Any, Array]]:
        ranking, *rows = sort_rows(beta + offset, data, weight)
        loss, value, influence = step_score(ranking, *rows)
        return total.at[ranking.order].add(influence, unique_indices=True), (loss, value)

    offsets = jnp.concatenate([reach, -reach])
    total, (losses, values) = lax.scan(add_point, jnp.zeros_like(data.x), offsets)
    slope = jnp.linalg.solve(2 * reach, values[:p] - values[p:]).T
    if losses is None:
        return Score(None, values.mean(axis=0), slope, total / (2 * p))
    return Score(losses.mean(), values.mean(axis=0), (slope + slope.T) / 2, total / (2 * p))


@sorted_score.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError("the sorted path is a step function: differentiate with algorithm='pairs'")
