"""The public fit of a trend in gap times."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsurv.core.equation import Problem, Score
from jaxsurv.core.inference import Estimate, check_choice, check_count, check_variance, conclude
from jaxsurv.core.jackknife import jackknife
from jaxsurv.core.precision import working_dtype
from jaxsurv.core.resample import Progress, Refit, resample
from jaxsurv.core.root import Root
from jaxsurv.core.trend.kinks import Kinks, corrected_sandwich, standardise
from jaxsurv.core.trend.pairs import COMPARABILITY, GapPairs, Windows, trend_statistic, windows
from jaxsurv.core.trend.search import SearchAgain, equation, explore
from jaxsurv.core.trend.sweep import APART
from jaxsurv.numerics.compiling import quick_jit
from jaxsurv.numerics.implicit import implicit_root, refuse_derivatives
from jaxsurv.numerics.tuning import full_precision

METHODS = ("smooth", "exact")
VARIANCES = ("sandwich", "jackknife", "bootstrap", "multiplier", "binomial")

# Sorting takes most of a large fit, so even there quick compiling wins.
_jit = partial(quick_jit, up_to=2**21)


@full_precision()
def fit_gap_trend(
    pairs: GapPairs,
    *,
    comparability: str = "weak",
    method: str = "smooth",
    variance: str = "sandwich",
    n_resamples: int = 200,
    key: Array | None = None,
    n_clusters: int | None = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
    dtype: DTypeLike | None = None,
) -> Estimate:
    """Fit a trend to pairs of gaps: `jaxsurv.gap_trend` without the data frame.

    It works under ``jit`` and ``vmap``, except for ``method="exact"`` with several covariates,
    which calls HiGHS. A smooth fit and its sandwich have derivatives in the gaps, the follow-up,
    the covariates and the weights, by the implicit function theorem.

    Parameters
    ----------
    pairs : GapPairs
    comparability, method, variance, n_resamples
        As in `jaxsurv.gap_trend`.
    key, chunk_size, progress, dtype
        As in `estimate`.
    n_clusters : int, optional
        The subjects' numbers are below this; by default, below the number of pairs.

    Returns
    -------
    Estimate
        Its `details` hold ``df``, the degrees of freedom for t limits; the ``smoothing`` matrix;
        the unsmoothed ``loss``; the counts ``n_comparable`` of pairs and ``n_subjects_used``;
        ``test_z`` for each covariate, with the counts ``test_pairs`` and ``test_subjects``; the
        next lowest minimum ``rival`` or NaN, and ``rival_z``, by how many standard errors the
        objective is higher there; and ``firm``, whether the minimum outlasts any one subject.

    Examples
    --------
    >>> with jax.enable_x64(True):
    ...     earlier, later = jnp.exp(jax.random.normal(jax.random.key(0), (2, 128)))
    ...     endless = jnp.full(128, jnp.inf)
    ...     fit = fit_gap_trend(GapPairs(earlier, 2 * later, endless, jnp.ones((128, 1))))
    ...     print(fit.converged, abs(fit.coef - jnp.log(2)) < 3 * jnp.sqrt(jnp.diag(fit.cov)))
    True [ True]
    """
    dtype = working_dtype(dtype)
    check_options(comparability, method, variance)
    check_variance(variance, VARIANCES, n_resamples, key, chunk_size)
    slots = len(pairs.earlier) if n_clusters is None else n_clusters
    check_count("n_clusters" if n_clusters is not None else "the number of pairs", slots, 1, 2**31)
    strong, exact = comparability == "strong", method == "exact"
    if exact:
        reason = "the exact objective is piecewise linear: differentiate with method='smooth'"
        pairs = refuse_derivatives(reason, pairs)

    logged, problem, basis, coef, steps = _search(pairs, strong, exact, slots, dtype)
    refit: Refit = SearchAgain(smooth=not exact)
    if exact and len(coef) > 1:
        if isinstance(coef, jax.core.Tracer):
            raise TypeError("method='exact' with several covariates cannot run under jit or vmap")
        from jaxsurv.core.trend.exact import ExactAgain, solve_exact  # HiGHS is slow to import

        vertex, programs = solve_exact(*jax.device_get((problem, problem.weight)))
        coef, steps, refit = jnp.asarray(vertex, dtype), jnp.int32(programs), ExactAgain()
    root, details = _assess(logged, problem, basis, coef, steps, exact)
    # The jackknife of an exact fit would fail, as that of a median does..
    smooth = SearchAgain(smooth=True)
    root, refits = jackknife(problem, root, smooth, variance, n_resamples, chunk_size, progress)
    draws = resample(problem, root, refit, variance, n_resamples, key, chunk_size, progress)
    return conclude(root, draws, basis)._replace(details=details | refits)


def check_options(comparability: str, method: str, variance: str) -> None:
    """Refuse a choice that is unknown."""
    check_choice("comparability", comparability, COMPARABILITY)
    check_choice("method", method, METHODS)
    check_choice("variance", variance, VARIANCES)


@partial(_jit, static_argnums=2)
def pose(pairs: GapPairs, strong: bool, slots: int) -> tuple[Problem, Array]:
    """The smoothed objective with its basis, for score tests."""
    _, weight, (kinks, basis, _) = _arrange(pairs, strong, slots, float)
    return Problem(_score, kinks, weight, jnp.arange(slots)), basis


def _score(coef: Array, kinks: Kinks, weight: Array) -> Score:
    return kinks.score(coef, weight)


def _arrange(
    pairs: GapPairs, strong: bool, slots: int, dtype: Any
) -> tuple[Windows, Array, tuple[Kinks, Array, Array]]:
    """The pairs' windows; 1 for each subject within which a term varies; and `standardise`."""
    logged = windows(pairs, strong, slots, dtype)
    informative = (logged.change != 0).any(axis=1)
    weight = jnp.zeros(slots, dtype).at[logged.subject].max(informative.astype(dtype))
    return logged, weight, standardise(logged, weight.sum())


@partial(_jit, static_argnums=(2, 3, 4))
def _search(
    pairs: GapPairs, strong: bool, exact: bool, slots: int, dtype: Any
) -> tuple[Windows, Problem, Array, Array, Array]:
    """The problem, whose rows are subjects; its basis; and its lowest minimum, with the steps."""
    logged, weight, (kinks, basis, least_squares) = _arrange(pairs, strong, slots, dtype)
    found = explore(*lax.stop_gradient((kinks, weight, least_squares)))
    problem = Problem(equation, found._replace(kinks=kinks), weight, jnp.arange(slots))
    if exact and found.line is not None:
        return logged, problem, basis, found.line.lowest(weight)[None], jnp.int32(1)
    coef = implicit_root(lambda coef: kinks.score(coef, weight).value, found.minima.coef[0])
    return logged, problem, basis, coef, found.minima.steps[0]


@_jit
def _assess(
    pairs: Windows, problem: Problem, basis: Array, coef: Array, steps: Array, exact: bool
) -> tuple[Root, dict[str, Array]]:
    kinks, _, minima = problem.data
    # The exact minimum may lie in the valley that smoothing has made the second lowest.
    distance = jnp.linalg.norm(minima.coef - lax.stop_gradient(coef)[None, :], axis=1)
    own, rival = jnp.where(distance[1] < distance[0], minima.coef[::-1], minima.coef)
    # An exact estimate is no root of the smooth equation, so it borrows the sandwich of its valley.
    borrows = exact & (jnp.nanmin(distance) < APART)
    sandwich, firm = corrected_sandwich(kinks, jnp.where(borrows, own, coef), problem.weight)
    df, slots = problem.weight.sum() - len(coef), len(problem.weight)
    converged = (df > 0) & jnp.isfinite(coef + sandwich.se).all() & (sandwich.se > 0).all()
    root = Root(coef, converged, steps, sandwich)

    pairs, kinks, basis, coef = lax.stop_gradient((pairs, kinks, basis, coef))
    excess = kinks.smoothed(rival)[0] - kinks.smoothed(coef)[0]
    excess = jax.ops.segment_sum(excess, kinks.subject, slots)
    comparable, tested = pairs.comparable(basis @ coef), pairs.comparable(jnp.zeros_like(coef))
    return root, {
        "df": df,
        "smoothing": basis @ basis.T,
        "loss": pairs.loss(basis @ coef),
        "n_comparable": comparable.sum(),
        "n_subjects_used": pairs.count_subjects(comparable, slots),
        "test_z": trend_statistic(pairs, slots),
        "test_pairs": tested.sum(),
        "test_subjects": pairs.count_subjects(tested, slots),
        "rival": basis @ rival,
        "rival_z": excess.sum() / jnp.linalg.norm(excess),
        "firm": firm,
    }
