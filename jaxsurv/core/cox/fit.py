"""The public fit of the Cox model."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsurv.core.cox.equation import TIES, CoxData, CoxEquation
from jaxsurv.core.equation import Problem, Root, linearise
from jaxsurv.core.hypotheses import Solved
from jaxsurv.core.inference import Estimate, check_variance, conclude
from jaxsurv.core.jackknife import jackknife
from jaxsurv.core.resample import resample
from jaxsurv.core.resampling import Progress, SolveAgain
from jaxsurv.core.sample import Sample, complete, in_risk_sets, whiten, working_dtype
from jaxsurv.numerics.implicit import differentiable_if, implicit_root, without_derivatives
from jaxsurv.numerics.risk_sets import RiskSets, risk_sets
from jaxsurv.numerics.solvers import Local, Newton
from jaxsurv.numerics.tuning import full_precision, quick_jit
from jaxsurv.options import REFITTING, check_choice

VARIANCES = ("model", "sandwich", *REFITTING)
# The tolerance is on whitened coefficients, and the solver's closing step squares it.
SOLVER = Newton(tolerance=1e-6, max_steps=50)


class CoxSample(NamedTuple):
    """A pytree of `m` rows with `p` covariates, each at risk until its time.

    A row of weight 0 changes nothing, so samples of unequal size can be padded and stacked.

    Attributes
    ----------
    time : (m,) array
        When each row stops. Only the order matters, and only equal times are tied.
    event, x, weight, cluster
        As in `Sample`.
    start : (m,) array, optional
        A row is at risk after its start.
    stratum : (m,) integer array, optional
        Rows are compared only with those of their own stratum.
    """

    time: Array
    event: Array
    x: Array
    weight: Array | None = None
    cluster: Array | None = None
    start: Array | None = None
    stratum: Array | None = None


@full_precision()
def fit_cox(
    sample: CoxSample,
    *,
    ties: str = "efron",
    variance: str = "sandwich",
    n_resamples: int = 200,
    key: Array | None = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
    dtype: DTypeLike | None = None,
) -> Estimate:
    """Fit the Cox model to arrays: `jaxsurv.cox` without the data frame.

    It works under ``jit`` and ``vmap``, and has derivatives in the covariates and the weights.
    It refuses those in the times. An infinite estimate or invalid input gives
    ``converged = False``.

    Parameters
    ----------
    sample : CoxSample
    ties, variance, n_resamples
        As in `jaxsurv.cox`, but the default variance is "sandwich" whatever the data.
    key, chunk_size, progress, dtype
        As in `estimate`.

    Returns
    -------
    Estimate
        Its `details` hold the partial ``log_likelihood``.

    Examples
    --------
    >>> with jax.enable_x64(True):
    ...     time, x = jnp.array([1.0, 2.0, 3.0, 4.0]), jnp.array([[1.0], [0.0], [1.0], [0.0]])
    ...     print(fit_cox(CoxSample(time, jnp.ones(4), x)).coef.round(3))
    [0.941]
    """
    dtype = working_dtype(dtype)
    check_choice("ties", ties, TIES)
    check_variance(variance, VARIANCES, n_resamples, key, chunk_size)
    if not isinstance(sample, CoxSample):
        raise TypeError(f"the sample must be a CoxSample, not {type(sample).__name__}")
    sets = risk_sets(sample.time, sample.start, sample.stratum)
    problem, root, basis, model_cov, maximum = _solve(sample, sets, CoxEquation(ties), dtype)
    refit = SolveAgain(SOLVER)
    root, refits = jackknife(problem, root, refit, variance, n_resamples, chunk_size, progress)
    draws = resample(problem, root, refit, variance, n_resamples, key, chunk_size, progress)
    found = conclude(root, draws, basis)._replace(details={"log_likelihood": maximum} | refits)
    return found._replace(cov=model_cov) if variance == "model" else found


def solved_cox(sample: CoxSample, ties: str) -> Solved:
    """The partial likelihood with its maximum, for score tests."""
    sets = risk_sets(sample.time, sample.start, sample.stratum)
    return Solved.at(*_solve(sample, sets, CoxEquation(ties), working_dtype(None))[:3])


def pose(
    sample: CoxSample, sets: RiskSets, equation: CoxEquation, dtype: DTypeLike
) -> tuple[Problem, Array]:
    """The problem in whitened covariates, and the basis that turns its root into the caller's."""
    time, event, x, weight, cluster = complete(Sample._make(sample[:5]), dtype)
    assert weight is not None
    assert cluster is not None
    # Traced code cannot raise, so a time that is undefined or before its start spoils the result.
    invalid = jnp.isnan(in_risk_sets((time, sample.start))[0])
    if sets.start is not None:
        invalid |= sets.start >= sets.stop
    weight = jnp.where(invalid & (weight != 0), jnp.nan, weight)
    if sets.stratum is not None:
        x = centre_strata(x, weight, sets.stratum[sets.stop])
    x, axes = whiten(x, weight)
    return Problem(equation, CoxData(sets, event, x), weight, cluster), axes.basis


def centre_strata(x: Array, weight: Array, stratum: Array) -> Array:
    """Subtract each stratum's mean, which its own baseline absorbs."""
    total = jax.ops.segment_sum(weight, stratum, len(x))
    mean = jax.ops.segment_sum(weight[:, None] * x, stratum, len(x))
    return x - lax.stop_gradient(mean / jnp.where(total > 0, total, 1)[:, None])[stratum]


def search(problem: Problem) -> Root:
    """Solve from 0. The residuals cost more than all the rest, so they wait for the root."""
    start = jnp.zeros_like(problem.data.x[0])

    def evaluate(coef: Array) -> Local:
        score = problem.score(coef)
        return Local(score.loss, score.value, score.slope, jnp.ones_like(coef))

    found = without_derivatives(lambda: SOLVER.solve(evaluate, start))
    coef = implicit_root(lambda coef: problem.score(coef).value, found.x)
    return Root(coef, found.converged, found.steps, linearise(problem, coef).extra)


def log_likelihood(problem: Problem, coef: Array) -> Array:
    """The log partial likelihood."""
    return -jnp.asarray(problem.score(coef).loss)


@partial(quick_jit, static_argnums=(2, 3))
def _solve(
    sample: CoxSample, sets: RiskSets, equation: CoxEquation, dtype: DTypeLike
) -> tuple[Problem, Root, Array, Array, Array]:
    problem, basis = pose(sample, sets, equation, dtype)
    root = search(problem)
    model_cov = differentiable_if(root.converged, basis @ root.sandwich.bread @ basis.T)
    return problem, root, basis, model_cov, log_likelihood(problem, root.coef)
