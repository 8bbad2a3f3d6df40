r"""Supremum tests of the two models.

Either model gives a log-rank score, summed over the residuals up to t:

.. math:: S(t) = \sum_{e \le t} w_e \{Z_e - \bar Z(e)\} / \sqrt{\sum w}

If the model holds, it wanders about 0. With a G of mean 0 and variance 1 for each subject, a null
path is

.. math:: \sum_i G_i \, \partial S(t) / \partial \log w_i + S(t; \theta^*) - S(t; \hat\theta)

where θ* is the root that the same G gives, to first order: the estimate plus G times the
influences. An estimated h₂ moves too, under the weights 1 + G, which are exponential so as to be
positive. The covariates are whitened, so that the norm of S depends on no units.

Hsieh, Ding and Wang (2011), section 4.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.aft.kernel import with_ones
from jaxsurv.core.null_paths import null_paths, supremum_test
from jaxsurv.core.recurrent.exits import TIE, Models, find_exits
from jaxsurv.core.recurrent.histories import Histories, prepare
from jaxsurv.core.recurrent.recurrences import common_limits, recurrences
from jaxsurv.numerics.compiling import quick_jit

GRID = 200


class ScoreCheck(NamedTuple):
    """The path of a score and its null distribution: signed for one covariate, else as norms."""

    grid: Array  # (g,) ascending residuals, in the user's unit of time
    observed: Array  # (g,)
    null: Array  # (n_resamples, g)
    statistic: Array
    p_value: Array
    events: Array  # how many entered


class _Process(NamedTuple):
    """Events at their residuals, among subjects that are at risk up to theirs."""

    residual: Array  # (e,)
    subject: Array  # (e,)
    counted: Array  # (e,) 1 or 0
    limit: Array  # (n,)


@partial(quick_jit, static_argnames=("model", "n_resamples"))
def check_terminal(
    histories: Histories, model: str, eta: Array, influence: Array, key: Array, n_resamples: int
) -> ScoreCheck:
    """Test the terminal model, given its coefficients and their (n, p) influences."""
    subjects, axes = prepare(histories).whitened()
    x = subjects.x

    def process(eta: Array, weight: Array) -> _Process:
        eta = axes.inverse @ eta / subjects.unit_of(model)
        residual = find_exits(Models("aft", model), subjects, eta, weight).residual
        return _Process(residual - TIE, jnp.arange(len(x)), subjects.terminal, residual)

    found = _check(process, eta, influence, x, subjects.weight, key, n_resamples)
    return found._replace(grid=_in_user_units(found.grid, subjects.unit, model))


@partial(quick_jit, static_argnames=("models", "n_resamples"))
def check_recurrences(
    histories: Histories,
    models: Models,
    coef: Array,
    influence: Array,
    key: Array,
    n_resamples: int,
) -> ScoreCheck:
    """Test the recurrence model, given (β, η) and their (n, 2p) influences."""
    subjects, axes = prepare(histories).whitened()
    x, weight = subjects.x, subjects.weight

    def process(coef: Array, changed: Array) -> _Process:
        beta, eta = (
            axes.inverse @ part / subjects.unit_of(model)
            for part, model in zip(jnp.split(coef, 2), models[:2], strict=True)
        )
        data = recurrences(models, subjects._replace(weight=changed), eta)
        residual = data.time - (x @ beta)[subjects.subject] - TIE
        limit = common_limits(beta, data, weight)
        counted = subjects.real * (residual <= limit[subjects.subject])
        return _Process(residual, subjects.subject, counted, limit)

    found = _check(process, coef, influence, x, weight, key, n_resamples)
    return found._replace(grid=_in_user_units(found.grid, subjects.unit, models.event))


def _check(
    process_at: Callable[[Array, Array], _Process],
    coef: Array,
    influence: Array,
    x: Array,
    weight: Array,
    key: Array,
    n_resamples: int,
) -> ScoreCheck:
    process_at = jax.jit(process_at)
    fitted = process_at(coef, weight)
    live = (fitted.counted * weight[fitted.subject]) > 0
    ascending = jnp.sort(jnp.where(live, fitted.residual, jnp.inf))
    # Just past each residual, so that rounding cannot drop an event from the path.
    grid = ascending[(jnp.arange(1, GRID + 1) * live.sum() - 1) // GRID] + TIE
    observed, by_weight = jax.linearize(lambda weight: _score(fitted, x, weight, grid), weight)
    position = jnp.cumsum(weight > 0) - 1

    def null_path(exponential: Array) -> Array:
        g = exponential[position] - 1
        moved = _score(process_at(coef + g @ influence, weight * (1 + g)), x, weight, grid)
        return by_weight(weight * g) + moved - observed

    # In a batch, "po" would solve for h₂ at every exit, and not only at the deaths.
    null = null_paths(
        null_path, key, n_resamples, len(x), draw=jax.random.exponential, chunk_size=1
    )
    paths = jnp.concatenate([observed[None], null])
    paths = paths[..., 0] if x.shape[1] == 1 else jnp.linalg.norm(paths, axis=-1)
    paths /= jnp.sqrt(weight.sum())
    statistic, p_value = supremum_test(paths[0], paths[1:])
    testable = jnp.isfinite(influence @ coef).all() & live.any()
    p_value = jnp.where(testable, p_value, jnp.nan)
    return ScoreCheck(grid, paths[0], paths[1:], statistic, p_value, live.sum())


def _score(process: _Process, x: Array, weight: Array, grid: Array) -> Array:
    """(g, p) The score up to each point of the grid."""
    order = jnp.argsort(process.limit)
    sums = lax.cumsum(with_ones(weight, x)[order], reverse=True)
    sums = sums.at[jnp.searchsorted(process.limit[order], process.residual)].get(mode="clip")
    mean = sums[:, 1:] / jnp.where(sums[:, :1] > 0, sums[:, :1], 1)
    terms = (weight[process.subject] * process.counted)[:, None] * (x[process.subject] - mean)
    cell = jnp.searchsorted(grid, process.residual)  # past the last point, it counts nowhere
    return jax.ops.segment_sum(terms, cell, len(grid)).cumsum(axis=0)


def _in_user_units(residual: Array, unit: Array, model: str) -> Array:
    return {"aft": residual + jnp.log(unit), "shift": residual * unit}.get(model, residual)
