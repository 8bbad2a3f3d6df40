"""From an equation to an estimate with its variance: the road that every model takes."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsurv.core.equation import Autodiff, Problem
from jaxsurv.core.jackknife import jackknife
from jaxsurv.core.precision import working_dtype
from jaxsurv.core.resample import (
    REFITTING,
    RESAMPLING,
    Progress,
    SolveAgain,
    covariance_of,
    resample,
)
from jaxsurv.core.root import Root, find_root
from jaxsurv.core.sample import weights_and_clusters
from jaxsurv.numerics.compiling import quick_jit
from jaxsurv.numerics.implicit import differentiable_if
from jaxsurv.numerics.solvers import Solver, as_solver
from jaxsurv.numerics.tuning import full_precision

MAX_RESAMPLES = 1_000_000


class Fit(NamedTuple):
    """Coefficients with their sandwich covariance. Trust neither unless `converged`."""

    coef: Array
    cov: Array
    converged: Array
    iterations: Array


class Estimate(NamedTuple):
    """A `Fit` with all that inference has found on the way.

    Attributes
    ----------
    coef, cov, converged, iterations
        As in `Fit`; `cov` is by the variance asked for.
    influence : (m, p) array
        Row `i` is the effect of cluster `i` on the coefficients; zeros for unused numbers.
    draws : (n_resamples, p) array
        The resampled coefficients, NaN where a draw failed; no rows without resampling.
    details : dict
        What the model has to add.
    """

    coef: Array
    cov: Array
    converged: Array
    iterations: Array
    influence: Array
    draws: Array
    details: dict[str, Array]

    @property
    def n_failed(self) -> Array:
        """How many draws failed, and were left out of `cov`."""
        return (~jnp.isfinite(self.draws).all(axis=-1)).sum(axis=-1)


@full_precision()
def estimate(
    start: ArrayLike,
    data: Any,
    *,
    loss: Callable[[Array, Any, Array], Array] | None = None,
    equation: Callable[[Array, Any, Array], Array] | None = None,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    solver: Any = "newton",
    variance: str = "sandwich",
    n_resamples: int = 200,
    key: Array | None = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
    dtype: DTypeLike | None = None,
) -> Estimate:
    """Minimise your own loss, or solve your own estimating equation, and infer its variance.

    It works under ``jit`` and ``vmap``. The coefficients and the sandwich have derivatives in the
    data, the weights and whatever the function closes over. Those of draws, and of a fit that has
    not converged, are NaN. A fit needs more clusters than parameters.

    Parameters
    ----------
    start : (p,) array
        Where the search begins.
    data : pytree
        Passed to the function. Unless `weights` or `cluster` is given, the length of its arrays is
        taken for the number of rows.
    loss, equation : callable
        One of the two: a smooth function of ``(parameters, data, weights)`` that returns a scalar
        to minimise, or a ``(p,)`` vector to make 0. A weight must act as a count of its row, since
        all variances come from changing the weights.
    weights, cluster : (m,) arrays, optional
        As in `Sample`. If `data` is a `Sample`, or another of the core's, they default to its own.
        The function then finds weights of 1 in the data, so that none counts twice.
    solver : str, optax optimiser, `Newton` or `Optax`
        "newton", "lbfgs" or "adam" by name.
    variance : str
        "sandwich", "jackknife", "bootstrap", "multiplier", "binomial", "perturbation" or
        "score-bootstrap".
    n_resamples, key
        The number of draws and their random key, for a variance that resamples. The jackknife
        needs no key, and solves again without each of at most `n_resamples` clusters.
    chunk_size : int, optional
        The most draws to compute at once. It does not change them.
    progress : callable, optional
        Told how many draws each chunk has added. Not for use under ``jit`` or ``vmap``.
    dtype : optional
        "float32" allows single precision; otherwise JAX's 64-bit mode must be on.

    Examples
    --------
    >>> def squares(mean, y, weights):
    ...     return weights @ (y - mean[0]) ** 2
    >>> with jax.enable_x64(True):
    ...     fit = estimate([0.0], jnp.array([1.0, 2.0, 6.0]), loss=squares)
    ...     print(fit.coef.round(3), fit.cov.round(3))
    [3.] [[1.556]]
    """
    dtype, solver = working_dtype(dtype), as_solver(solver)
    check_variance(variance, ("sandwich", *REFITTING), n_resamples, key, chunk_size)
    function = loss or equation
    if function is None or (loss and equation):
        raise ValueError("give either loss= or equation=")
    start = jnp.asarray(start, dtype)
    if start.ndim != 1:
        raise ValueError(f"start must be a vector, not of shape {start.shape}")
    data, weights, cluster = _with_own_weights(data, weights, cluster)
    per_row = [jnp.asarray(array) for array in (weights, cluster) if array is not None]
    rows = _count_rows(per_row[:1] or data)
    weights, cluster = weights_and_clusters(rows, weights, cluster, dtype)
    autodiff = Autodiff.of(function, loss is not None, start, data, weights)

    problem = Problem(autodiff, data, weights, cluster)
    root = _find_informative_root(problem, start, solver)
    refit = SolveAgain(solver)
    root, details = jackknife(problem, root, refit, variance, n_resamples, chunk_size, progress)
    draws = resample(problem, root, refit, variance, n_resamples, key, chunk_size, progress)
    return conclude(root, draws)._replace(details=details)


@quick_jit
def conclude(root: Root, draws: Array | None = None, basis: Array | None = None) -> Estimate:
    """Gather the results, turning coefficients `c` that were solved for into ``basis @ c``."""
    basis = jnp.eye(len(root.coef), dtype=root.coef.dtype) if basis is None else basis
    # A caller of `grad` seldom sees the flag, and away from a root the derivatives mean nothing.
    coef = differentiable_if(root.converged, basis @ root.coef)
    influence = differentiable_if(root.converged, root.sandwich.influence @ basis.T)
    if draws is None:
        cov, draws = influence.T @ influence, influence[:0]
    else:
        # Draws are not differentiated. Adding this 0 makes their derivatives NaN, not 0.
        zero = differentiable_if(False, coef) - lax.stop_gradient(coef)
        draws = draws @ basis.T + zero[None, :]
        cov = covariance_of(draws)
    return Estimate(coef, cov, root.converged, root.iterations, influence, draws, {})


def check_variance(
    variance: str, allowed: Sequence[str], n_resamples: int, key: Any, chunk_size: int | None
) -> None:
    """Refuse a variance that is unknown or lacks what it needs."""
    check_choice("variance", variance, allowed)
    if variance not in REFITTING:
        return
    if key is None and variance in RESAMPLING:
        raise ValueError(f"variance={variance!r} draws random numbers: pass key=jax.random.key(0)")
    check_count("n_resamples", n_resamples, least=2)
    if chunk_size is not None:
        check_count("chunk_size", chunk_size, least=1)


def check_count(name: str, value: Any, least: int, most: int = MAX_RESAMPLES) -> None:
    """Refuse a number of draws that is no whole number in range."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}")


def check_choice(name: str, value: Any, allowed: Sequence[str]) -> None:
    """Refuse an option's value, with the ones it may take."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")


def _with_own_weights(data: Any, weights: Any, cluster: Any) -> tuple[Any, Any, Any]:
    """Take the weights and clusters that the caller has not given from a sample of the core's."""

    def is_sample(part: Any) -> bool:
        ours = any(kind.__module__.startswith("jaxsurv.") for kind in type(part).__mro__)
        return ours and "weight" in getattr(part, "_fields", ())

    if is_sample(data):
        if weights is None and data.weight is not None:
            data, weights = data._replace(weight=jnp.ones_like(data.weight)), data.weight
        return data, weights, getattr(data, "cluster", None) if cluster is None else cluster
    for part in filter(is_sample, jax.tree.leaves(data, is_leaf=is_sample)):
        for name, field, given in ("weights", "weight", weights), ("cluster", "cluster", cluster):
            if given is None and getattr(part, field, None) is not None:
                raise ValueError(
                    f"a {type(part).__name__} within the data has its own {field}, which would be "
                    f"ignored: pass it as {name}="
                )
    return data, weights, cluster


def _count_rows(arrays: Any) -> int:
    lengths = {len(array) for array in jax.tree.leaves(arrays) if jnp.ndim(array)}
    if len(lengths) != 1:
        raise ValueError(
            f"cannot tell the number of rows from arrays of lengths {sorted(lengths)}: "
            "pass weights with one entry for each row"
        )
    return lengths.pop()


@partial(jax.jit, static_argnames="solver")
def _find_informative_root(problem: Problem, start: Array, solver: Solver) -> Root:
    """Refuse a sandwich that is singular by design: of too few clusters, or of unused weights."""
    root = find_root(problem, start, solver)
    informative = (root.sandwich.terms != 0).any(axis=1).sum() > len(start)
    return root._replace(converged=root.converged & informative)
