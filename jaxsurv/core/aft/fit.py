"""The public fits of the rank AFT family."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from numpy.typing import NDArray

from jaxsurv.core.aft.equation import RankEquation, Repeats
from jaxsurv.core.aft.g_rho import martingale_terms
from jaxsurv.core.aft.methods import Exact, GehanByPairs, LeastSquares
from jaxsurv.core.aft.sigma_points import sort_rows
from jaxsurv.core.aft.smooth import NewtonOnSteps, fit_smooth, for_algorithm, rank_null_score
from jaxsurv.core.equation import Problem, Root
from jaxsurv.core.hypotheses import _SOLVER, NullScore, Solved
from jaxsurv.core.inference import Estimate, Fit, check_variance, conclude
from jaxsurv.core.jackknife import jackknife
from jaxsurv.core.resample import resample
from jaxsurv.core.resampling import Progress, Refit, SolveAgain
from jaxsurv.core.sample import Sample, working_dtype
from jaxsurv.numerics.solvers import Newton, as_solver
from jaxsurv.numerics.tuning import full_precision
from jaxsurv.options import check_aft_options, rho_of, smoothing_name


def fit_gehan(
    sample: Sample,
    smoothing: ArrayLike | str | None = None,
    *,
    algorithm: str = "pairs",
    solver: Any = "newton",
    dtype: DTypeLike | None = None,
) -> Fit:
    """Minimise `gehan_loss`, and give the cluster sandwich.

    It works under ``jit`` and ``vmap``. The coefficients and their covariance have derivatives of
    any order in the times, the covariates, the weights and `smoothing`, by the implicit function
    theorem. Where the estimate is infinite or the input invalid, they are NaN.

    Parameters
    ----------
    sample : Sample
    smoothing : (p, p) array or str, optional
        The matrix H; or "identity" or "heller". By default it is adaptive: the estimate's own
        covariance.
    algorithm, solver, dtype
        As in `fit_aft`.

    Examples
    --------
    >>> with jax.enable_x64(True):
    ...     x, noise = jax.random.normal(jax.random.key(0), (2, 200))
    ...     fit = fit_gehan(Sample(2 * x + noise, jnp.ones(200), x[:, None]))
    ...     print(fit.converged, abs(fit.coef - 2) < 3 * jnp.sqrt(jnp.diag(fit.cov)))
    True [ True]
    """
    found = fit_aft(sample, smoothing=smoothing, algorithm=algorithm, solver=solver, dtype=dtype)
    return Fit(found.coef, found.cov, found.converged, found.iterations)


@full_precision()
def fit_aft(
    sample: Sample,
    *,
    method: str = "smooth",
    rank_weight: str = "gehan",
    rho: float | None = None,
    smoothing: ArrayLike | str | None = None,
    working_correlation: str = "independence",
    variance: str | None = None,
    n_resamples: int = 200,
    key: Array | None = None,
    algorithm: str = "pairs",
    solver: Any = "newton",
    chunk_size: int | None = None,
    progress: Progress | None = None,
    dtype: DTypeLike | None = None,
    _repeats: Repeats | None = None,
    _sparse: bool = False,
) -> Estimate:
    """Fit any model of the rank AFT family to arrays: `jaxsurv.aft` without the data frame.

    It works under ``jit`` and ``vmap``, except for ``method="exact"``, which calls HiGHS. Smooth
    fits by pairs have derivatives, as in `fit_gehan`.

    Parameters
    ----------
    sample : Sample
    method, rank_weight, rho, smoothing, working_correlation, variance, n_resamples, solver
        As in `jaxsurv.aft`. An exchangeable fit is NaN if weights differ within a cluster.
    key, chunk_size, progress, dtype
        As in `estimate`.
    algorithm : str
        "pairs", O(N²) and exact, or "sorted", O(N log N) and meant for thousands of rows.

    Returns
    -------
    Estimate
        Its `details` hold the final ``smoothing`` matrix and ``bandwidth``; ``estimable``, false
        where the estimate is infinite; and each term's ``coarseness``, above 1 where times are
        tied so heavily that their grid is wider than the bandwidth. An exact fit adds its ``loss``
        and duality ``gap``, and least squares the working ``correlation``. Those that iterate add
        ``cycled`` and ``spread``, the cycle's width; the exact ones also ``imbalance``, the Newton
        step that their score leaves. Both are in standard errors.
    """
    dtype, kind = working_dtype(dtype), smoothing_name(smoothing)
    variance = check_aft_options(
        method, rank_weight, kind, working_correlation, variance, algorithm
    )
    check_variance(variance, [variance], n_resamples, key, chunk_size)
    matrix = _as_matrix(smoothing, sample, dtype) if kind == "matrix" else None
    equation = RankEquation(rho_of(rank_weight, rho), algorithm, _sparse)
    solver = for_algorithm(as_solver(solver), algorithm, len(sample.x))

    problem, root, basis, details = fit_smooth(
        sample, matrix, _repeats, kind, equation, solver, dtype
    )
    convex_pairs = equation.rho is None and algorithm == "pairs"
    refit: Refit = GehanByPairs(solver) if convex_pairs else SolveAgain(solver)
    # The jackknife of an exact fit would fail, as that of a median does: it takes the smooth one.
    without_one = refit if algorithm == "pairs" else SolveAgain(NewtonOnSteps(solver.tolerance, 10))
    if method == "least-squares":
        refit = without_one = LeastSquares(working_correlation == "exchangeable")
        root, more = refit.find_root(problem, root)
        details = details | more
    root, refits = jackknife(
        problem, root, without_one, variance, n_resamples, chunk_size, progress
    )
    if method == "exact":
        refit = Exact(equation.rho)
        root, more = refit.find_root(problem, root)
        details = details | more
    if variance == "martingale":
        root = _with_martingale_terms(problem, root)
    draws = resample(problem, root, refit, variance, n_resamples, key, chunk_size, progress)
    return conclude(root, draws, basis)._replace(details=details | refits)


def aft_null_score(
    sample: Sample,
    held: NDArray,
    smoothing: Any,
    equation: RankEquation,
    repeats: Repeats | None,
) -> NullScore:
    """The smoothed rank equation, where the `held` coefficients are 0."""
    dtype, kind = working_dtype(None), smoothing_name(smoothing)
    matrix = _as_matrix(smoothing, sample, dtype) if kind == "matrix" else None
    solver = for_algorithm(Newton(), equation.algorithm, len(sample.x))
    again = _SOLVER if equation.algorithm == "pairs" else NewtonOnSteps(solver.tolerance, 40)
    problem, root, basis, _ = fit_smooth(sample, matrix, repeats, kind, equation, solver, dtype)
    return rank_null_score(Solved.at(problem, root, basis), held, again)


def _as_matrix(smoothing: Any, sample: Sample, dtype: DTypeLike) -> Array:
    matrix, p = jnp.asarray(smoothing, dtype), jnp.shape(sample.x)[-1]
    if matrix.shape != (p, p):
        raise ValueError(f"a smoothing matrix must have shape ({p}, {p}), not {matrix.shape}")
    return matrix


@jax.jit
def _with_martingale_terms(problem: Problem, root: Root) -> Root:
    assert isinstance(problem.equation, RankEquation)
    ranking, _, event, x, w = sort_rows(root.coef, problem.data.rows, problem.weight)
    terms = ranking.unsort(martingale_terms(ranking, event, x, w, problem.equation.rho))
    return root._replace(sandwich=root.sandwich._replace(terms=problem.by_cluster(terms)))
