r"""Supremum tests of the two models.

A rank model gives a log-rank score, summed over the residuals up to t:

.. math:: S(t) = \sum_{e \le t} w_e \{Z_e - \bar Z(e)\} / \sqrt{\sum w}

"ph" and "po" fail by an effect that changes with time, which their residuals hardly show. Their
score is summed over time instead, with Λ and h₂ as in `terminal.py`; for "ph" it is Cox's:

.. math:: S(t) = \sum_i w_i Z_i [N_i(t) - \Lambda\{h_2(t \wedge X_i) - \eta^\top Z_i\}]
          / \sqrt{\sum w}

If the model holds, S wanders about 0. With a G of mean 0 and variance 1 for each subject, a null
path is

.. math:: \sum_i G_i \{\partial S(t) / \partial \log w_i + D(t) \psi_i\}

where ψ is the subject's influence on the coefficients, and D the slope of S in them. A rank score
is a step function, whose D is taken between sigma points: the paper's difference at each perturbed
root would add its jumps to the path. Under the weights 1 + G an estimated h₂ moves the artificial
censoring too, so G is exponential. The covariates are whitened, so that the norm of S depends on
no units.

Hsieh, Ding and Wang (2011), section 4.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxsurv.core.aft.kernel import with_ones
from jaxsurv.core.aft.sigma_points import sigma_offsets, slope_between
from jaxsurv.core.histories import Histories, Subjects, prepare
from jaxsurv.core.null_paths import null_paths, supremum_test
from jaxsurv.core.recurrent.exits import TIE, Models
from jaxsurv.core.recurrent.recurrences import common_limits, recurrences
from jaxsurv.core.recurrent.terminal import Transformation, scale_of, transformation_data, unit_of
from jaxsurv.numerics.batching import map_passes
from jaxsurv.numerics.compiling import quick_jit
from jaxsurv.numerics.tuning import tuning

GRID = 200
OVER_TIME = ("ph", "po")


class ScoreCheck(NamedTuple):
    """The path of a score and its null distribution: signed for one covariate, else as norms."""

    grid: Array  # (g,) ascending residuals or times, in the user's unit of time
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


class _Path(NamedTuple):
    """A fitted model's score at `g` points."""

    grid: Array  # (g,)
    observed: Array  # (g, p)
    change: Callable[[Array, Array], Array]  # of it, for a step in the coefficients and the weights
    events: Array


@partial(quick_jit, static_argnames=("model", "n_resamples"))
def check_terminal(
    histories: Histories, model: str, eta: Array, influence: Array, key: Array, n_resamples: int
) -> ScoreCheck:
    """Test the terminal model, given its coefficients and their (n, p) influences."""
    subjects, axes = prepare(histories).whitened()
    to_whitened = axes.inverse / unit_of(model, subjects)
    eta, influence = _whitened(eta, influence, to_whitened)

    def process(eta: Array) -> _Process:
        residual = scale_of(model, subjects.exit) - subjects.x @ eta
        return _Process(residual - TIE, jnp.arange(len(residual)), subjects.terminal, residual)

    if model in OVER_TIME:
        path = _over_time(model, subjects, eta)
    else:
        path = _along_residuals(process, subjects, eta, influence)
    found = _test(path, subjects.weight, influence, key, n_resamples)
    return found._replace(grid=_in_user_units(found.grid, subjects.time_unit, model))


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
    to_whitened = block_diag(*(axes.inverse / unit_of(model, subjects) for model in models[:2]))
    coef, influence = _whitened(coef, influence, to_whitened)

    @jax.jit
    def process(coef: Array, weight_of_h2: Array = weight) -> _Process:
        beta, eta = jnp.split(coef, 2)
        data = recurrences(models, subjects._replace(weight=weight_of_h2), eta)
        residual = data.time - (x @ beta)[subjects.subject] - TIE
        limit = common_limits(beta, data, weight)
        counted = subjects.event * (residual <= limit[subjects.subject])
        return _Process(residual, subjects.subject, counted, limit)

    path = fixed_h2 = _along_residuals(process, subjects, coef, influence)

    def with_moving_h2(step: Array, extra: Array) -> Array:
        moved = _score(process(coef, weight + extra), x, weight, fixed_h2.grid)
        return fixed_h2.change(step, extra) + moved - fixed_h2.observed

    if models.terminal in OVER_TIME:
        path = path._replace(change=with_moving_h2)
    found = _test(path, weight, influence, key, n_resamples)
    return found._replace(grid=_in_user_units(found.grid, subjects.time_unit, models.event))


def _whitened(coef: Array, influence: Array, change: Array) -> tuple[Array, Array]:
    """A fit in other coordinates. One that has failed gets NaN influences, and so no p-value."""
    return change @ coef, jnp.where(jnp.isfinite(coef).all(), influence @ change.T, jnp.nan)


def _along_residuals(
    process_at: Callable[[Array], _Process], subjects: Subjects, coef: Array, influence: Array
) -> _Path:
    x, weight, fitted = subjects.x, subjects.weight, process_at(coef)
    live = (fitted.counted * weight[fitted.subject]) > 0
    grid = _quantiles(fitted.residual, live)
    observed, by_weight = jax.linearize(lambda weight: _score(fitted, x, weight, grid), weight)

    def score_at(offset: Array) -> Array:
        return _score(process_at(coef + offset), x, weight, grid).ravel()

    offsets = sigma_offsets(influence.T @ influence, directions=32)
    slope = slope_between(offsets, map_passes(score_at, offsets))

    def change(step: Array, extra: Array) -> Array:
        return by_weight(extra) + (slope @ step).reshape(observed.shape)

    return _Path(grid, observed, change, live.sum())


def _over_time(model: str, subjects: Subjects, eta: Array) -> _Path:
    data, live = transformation_data(subjects), subjects.terminal * subjects.weight > 0
    grid = _quantiles(subjects.exit, live)
    now = jnp.searchsorted(data.sets.time, grid) - 1
    gone = subjects.exit[None, :] < grid[:, None]

    def score(eta: Array, weight: Array) -> Array:
        baseline = Transformation(model).baseline(eta, data, weight)
        level = jnp.where(gone, baseline[data.sets.stop][None, :], baseline[now][:, None])
        expected = level * jnp.exp(data.x @ eta)[None, :]
        expected = jnp.log1p(expected) if model == "po" else expected
        return (gone * subjects.terminal[None, :] - expected) @ (weight[:, None] * subjects.x)

    return _Path(grid, *jax.linearize(score, eta, subjects.weight), live.sum())


def _quantiles(values: Array, live: Array) -> Array:
    """Points just past the `live` values, so that rounding cannot drop an event from a path."""
    ascending = jnp.sort(jnp.where(live, values, jnp.inf))
    return ascending[(jnp.arange(1, GRID + 1) * live.sum() - 1) // GRID] + TIE


def _test(path: _Path, weight: Array, influence: Array, key: Array, n_resamples: int) -> ScoreCheck:
    position = jnp.cumsum(weight > 0) - 1

    def null_path(exponential: Array) -> Array:
        g = exponential[position] - 1
        return path.change(g @ influence, weight * g)

    at_once = 64 if tuning().parallel else 1
    draw = jax.random.exponential
    null = null_paths(null_path, key, n_resamples, len(weight), draw=draw, chunk_size=at_once)
    paths = jnp.concatenate([path.observed[None], null])
    paths = paths[..., 0] if paths.shape[-1] == 1 else jnp.linalg.norm(paths, axis=-1)
    paths /= jnp.sqrt(weight.sum())
    statistic, p_value = supremum_test(paths[0], paths[1:])
    testable = jnp.isfinite(influence).all() & (path.events > 0)
    p_value = jnp.where(testable, p_value, jnp.nan)
    return ScoreCheck(path.grid, paths[0], paths[1:], statistic, p_value, path.events)


def _score(process: _Process, x: Array, weight: Array, grid: Array) -> Array:
    """(g, p) The score up to each point of the grid."""
    order = jnp.argsort(process.limit)
    sums = lax.cumsum(with_ones(weight, x)[order], reverse=True)
    sums = sums.at[jnp.searchsorted(process.limit[order], process.residual)].get(mode="clip")
    mean = sums[:, 1:] / jnp.where(sums[:, :1] > 0, sums[:, :1], 1)
    terms = (weight[process.subject] * process.counted)[:, None] * (x[process.subject] - mean)
    cell = jnp.searchsorted(grid, process.residual)  # past the last point, it counts nowhere
    return jax.ops.segment_sum(terms, cell, len(grid)).cumsum(axis=0)


def _in_user_units(point: Array, unit: Array, model: str) -> Array:
    return point + jnp.log(unit) if model == "aft" else point * unit
