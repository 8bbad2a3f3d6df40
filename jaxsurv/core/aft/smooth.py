"""The smoothed rank estimate, under any smoothing."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from numpy.typing import NDArray

from jaxsurv.core.aft import ties
from jaxsurv.core.aft.adaptive import find_adaptive_root, smoothed_by
from jaxsurv.core.aft.equation import RankData, RankEquation, Repeats
from jaxsurv.core.aft.kernel import Smoothed
from jaxsurv.core.equation import Problem, Root, find_root
from jaxsurv.core.hypotheses import _SOLVER, NullScore, Solved
from jaxsurv.core.sample import Sample, centre, complete, whiten
from jaxsurv.core.smoothing import Smoothing
from jaxsurv.numerics.solvers import Evaluate, Newton, Solution, Solver, inverse
from jaxsurv.numerics.tuning import quick_jit

# Held coefficients keep this share of their smoothing, so that ties are treated as in the fit.
_SHARE_WHEN_HELD = 0.01


class SmoothFit(NamedTuple):
    """A rank problem and its root in whitened coordinates, with the way back."""

    problem: Problem
    root: Root
    basis: Array  # the user's coefficients are basis @ root.coef
    details: dict[str, Array]


def for_algorithm(solver: Solver, algorithm: str, rows: int) -> Solver:
    """The sorted path's score is a step function, so it allows no fine tolerance."""
    if algorithm == "pairs":
        return solver
    return replace(solver, tolerance=max(solver.tolerance, 2e-3, 10 / rows))


@dataclass(frozen=True)
class NewtonOnSteps(Newton):
    """For the sorted path under very unequal weights, whose score can jump across its root.

    A search that stalls there counts, if its next step is under a fifth of a standard error.
    """

    def solve(self, evaluate: Evaluate, start: Array) -> Solution:
        found = super().solve(evaluate, start)
        _, value, slope, scale, _ = found.local
        near = (jnp.abs(inverse(slope) @ value) < scale / 5).all()
        return found._replace(converged=found.converged | near)


@partial(quick_jit, static_argnames=("kind", "equation", "solver", "dtype", "share"))
def fit_smooth(
    sample: Sample,
    matrix: Any,
    repeats: Repeats | None,
    kind: str,
    equation: RankEquation,
    solver: Solver,
    dtype: DTypeLike,
    share: float | None = None,
) -> SmoothFit:
    """Solve `equation` under the smoothing `kind`: "adaptive", "identity", "heller" or "matrix".

    Adaptive smoothing takes this `share` of the covariance. By default Gehan's equation takes all
    of it, and the others a quarter. They smooth the numerator and the denominator of a risk set's
    mean apart, and a wide bandwidth then inflates the estimate where follow-up ends.
    """
    if share is None:
        share = 0.25 if equation.rho is not None and kind == "adaptive" else 1.0
    log_time, event, user_x, weight, cluster = complete(sample, dtype)
    assert weight is not None
    assert cluster is not None
    y, (x, axes) = centre(log_time, weight), whiten(user_x, weight)
    w, eye = weight / weight.sum(), jnp.eye(x.shape[1], dtype=dtype)
    least = ties.least_bandwidth_squared(y, event, weight)
    floor = least / ties.typical_difference_squared(user_x, weight)
    heavy = ties.are_heavy(least, y, event, weight)
    # Smoothing puts a tied row half at risk. To count the tied rows with equal covariates in full,
    # as is usual, then biases the risk set towards the larger group.
    tied = jnp.where(heavy, 0.5, 1).astype(dtype)
    rows = Smoothed(y, event, x, Smoothing(eye, jnp.zeros((), dtype), tied))
    if equation.algorithm == "sorted":
        data = RankData(rows, jitter=jnp.where(heavy, ties.jitter(least, weight), 0))
        widen, tolerance = (lambda cov: share * cov), solver.tolerance
    else:
        data = RankData(rows, repeats)
        widen = partial(ties.with_floor, floor=floor, axes=axes, share=share)
        tolerance = min(solver.tolerance, Newton().tolerance)
    problem = Problem(equation, data, weight, cluster)
    n = problem.active_clusters().sum().astype(dtype)
    problem = smoothed_by(problem, eye * (w @ y**2) / n)
    # Least squares on whitened covariates. A NaN start ends every solver at once.
    estimable = problem.is_estimable(weight) & (n > len(eye))
    start = jnp.where(estimable, (w * y) @ x, jnp.nan)

    if equation.rho is not None or kind == "heller":
        # Only Gehan's equation is monotone, so the others start from its root.
        gehan = replace(problem, equation=replace(equation, rho=None))
        if kind == "heller":
            gehan, first = find_adaptive_root(gehan, start, solver, tolerance, widen)
        else:
            gehan, first = lax.stop_gradient(find_adaptive_root(gehan, start, solver, 0.5, widen))
        problem = smoothed_by(problem, gehan.data.rows.smoothing.matrix)
        start = jnp.where(first.converged, first.coef, jnp.nan)

    if kind == "adaptive":
        problem, root = find_adaptive_root(problem, start, solver, tolerance, widen)
        coarseness = floor / ties.conditional_variance(root.sandwich.cov, axes)
    elif kind == "heller":
        bandwidth = _sd(y - x @ start, weight * event) * n**-0.26
        problem = smoothed_by(problem, 0 * eye, bandwidth)
        root = find_root(problem, start, solver)
        coarseness = jnp.full_like(floor, least / bandwidth**2)
    else:
        given = axes.matrix_to_whitened(eye / n if kind == "identity" else matrix.astype(dtype))
        problem = smoothed_by(problem, given)
        # Under a matrix that is not positive definite, some pairs would silently go unsmoothed.
        proper = kind == "identity" or jnp.isfinite(jnp.linalg.cholesky(given)).all()
        root = find_root(problem, jnp.where(proper, start, jnp.nan), solver)
        coarseness = floor / ties.conditional_variance(given, axes)

    smoothing = lax.stop_gradient(problem.data.rows.smoothing)
    details = {
        "smoothing": axes.matrix_to_user(smoothing.matrix),
        "bandwidth": smoothing.bandwidth,
        "coarseness": jnp.sqrt(lax.stop_gradient(coarseness)),
        "estimable": estimable,
    }
    return SmoothFit(problem, root, axes.basis, details)


def rank_null_score(fit: Solved, held: NDArray, solver: Solver = _SOLVER) -> NullScore:
    """A rank equation where the `held` coefficients are 0, smoothed as the smaller model would be.

    That model's H is the covariance of the other coefficients, given the held ones. The sorted
    path keeps the whole of H, as it takes its slope over that width.
    """
    problem = fit.problem
    matrix, bandwidth, _ = jax.device_get(problem.data.rows.smoothing)
    if getattr(problem.equation, "algorithm", None) == "pairs" and matrix.any():
        contrasts = fit.basis[held]
        across = contrasts @ matrix
        explained = across.T @ np.linalg.solve(across @ contrasts.T, across)
        problem = smoothed_by(problem, matrix - (1 - _SHARE_WHEN_HELD) * explained, bandwidth)
    return fit._replace(problem=problem).null_score(held, solver=solver)


def _sd(values: Array, weight: Array) -> Array:
    w = weight / weight.sum()
    return jnp.sqrt(w @ (values - w @ values) ** 2)
