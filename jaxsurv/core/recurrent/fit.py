"""The public fit of recurrent events under dependent censoring."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from numpy.typing import NDArray

from jaxsurv.core.aft.methods import Exact
from jaxsurv.core.aft.options import RHO
from jaxsurv.core.aft.smooth import rank_null_score
from jaxsurv.core.equation import Problem
from jaxsurv.core.histories import Histories, prepare
from jaxsurv.core.inference import Estimate, check_choice, check_variance, conclude
from jaxsurv.core.jackknife import jackknife
from jaxsurv.core.null_score import NullScore, Solved
from jaxsurv.core.precision import working_dtype
from jaxsurv.core.recurrent.exits import Models
from jaxsurv.core.recurrent.logrank import Bisection
from jaxsurv.core.recurrent.recurrences import censored_share
from jaxsurv.core.recurrent.smooth import AfterTerminal, InTurn, fit_smooth, split
from jaxsurv.core.recurrent.terminal import TERMINAL_MODELS, fit_terminal, unit_of
from jaxsurv.core.resample import Progress, resample
from jaxsurv.core.root import Root, corrected_cov
from jaxsurv.numerics.compiling import quick_jit

# The values of each option, the default first.
ALLOWED = {
    "event_model": ("aft", "shift"),
    "terminal_model": TERMINAL_MODELS,
    "terminal_rank_weight": ("logrank", "gehan"),
    "kernel": ("logrank-gehan", "gehan", "logrank"),
    "method": ("smooth", "exact"),
    "variance": ("sandwich", "jackknife", "perturbation", "bootstrap", "multiplier"),
}


def check_options(**options: str) -> None:
    """Refuse a value that its option does not take."""
    for name, value in options.items():
        check_choice(name, value, ALLOWED[name])


def fit_recurrent_aft(
    histories: Histories,
    *,
    event_model: str = "aft",
    terminal_model: str = "aft",
    terminal_rank_weight: str = "logrank",
    kernel: str = "logrank-gehan",
    method: str = "smooth",
    variance: str = "sandwich",
    n_resamples: int = 200,
    key: Array | None = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> Estimate:
    """Fit recurrences and the terminal event to arrays: `jaxsurv.recurrent_aft` without the frame.

    With ``method="smooth"`` it works under ``jit`` and ``vmap``, and the coefficients have
    derivatives in the times, the covariates and the weights. Under "ph" and "po" it refuses those
    in the exits. JAX's 64-bit mode must be on.

    Parameters
    ----------
    histories : Histories
    event_model, terminal_model, terminal_rank_weight, kernel, method, variance, n_resamples
        As in `jaxsurv.recurrent_aft`.
    key, chunk_size, progress
        As in `estimate`.

    Returns
    -------
    Estimate
        Of 2p coefficients: β of the recurrences, and then η of the terminal event. Its `details`
        hold the share of ``artificial_censoring``; ``terminal_converged``; and ``estimable`` and
        ``terminal_estimable``, false where the estimate of that model is infinite.
    """
    working_dtype(None)
    check_options(
        event_model=event_model,
        terminal_model=terminal_model,
        terminal_rank_weight=terminal_rank_weight,
        kernel=kernel,
        method=method,
    )
    check_variance(variance, ALLOWED["variance"], n_resamples, key, chunk_size)
    models, subjects = Models(event_model, terminal_model), prepare(histories)
    terminal = fit_terminal(subjects, terminal_model, terminal_rank_weight)
    problem, root = fit_smooth(subjects, terminal, models, kernel)
    refit = InTurn(recurrences=Bisection()) if kernel == "logrank" else InTurn()
    root, refits = jackknife(problem, root, refit, variance, n_resamples, chunk_size, progress)
    if exact := method == "exact":
        refit, root = _fit_exact(problem, root, kernel, RHO[terminal_rank_weight])
    draws = resample(problem, root, refit, variance, n_resamples, key, chunk_size, progress)
    basis, details = _finish(problem, root, terminal.basis, kernel, exact)
    details["terminal_converged"] = terminal.root.converged
    found = conclude(root, draws, basis)._replace(details=details | refits)
    return found._replace(cov=corrected_cov(found.influence)) if variance == "sandwich" else found


def recurrent_null_score(
    histories: Histories, held: NDArray, models: Models, rank_weight: str, kernel: str
) -> NullScore:
    """The smoothed equation of β or of η, where those of its coefficients that are `held` are 0.

    The 2p flags, for β and then η, must all lie in one of the two models.
    """
    subjects, (in_beta, in_eta) = prepare(histories), held.reshape(2, -1)
    terminal = fit_terminal(subjects, models.terminal, rank_weight)
    if in_eta.any():
        fit = Solved.at(terminal.problem, terminal.root, terminal.basis)
        ranks = models.terminal in ("aft", "shift")
        return rank_null_score(fit, in_eta) if ranks else fit.null_score(in_eta)
    problem, root = fit_smooth(subjects, terminal, models, kernel)
    data = problem.data, terminal.root
    problem = replace(problem, equation=AfterTerminal(problem.equation), data=data)
    return Solved.at(problem, split(root)[0], terminal.basis).null_score(in_beta)


def _fit_exact(
    problem: Problem, smooth: Root, kernel: str, rho: float | None
) -> tuple[InTurn, Root]:
    """Go on from the smooth root, whose sandwich stays: a step function has no slope."""
    from jaxsurv.core.recurrent.exact import ExactKernel  # HiGHS is slow to import

    if isinstance(smooth.coef, jax.core.Tracer):
        raise TypeError("method='exact' calls HiGHS, so it cannot run under jit, vmap or grad")
    second = Bisection(smooth=False) if kernel == "logrank" else ExactKernel(kernel)
    refit = InTurn(recurrences=second, on_host=True)
    if problem.data.exits.knots is None:
        refit = replace(refit, terminal=Exact(rho))
    problem, smooth = jax.device_get((problem, smooth))
    coef = refit(problem, smooth, problem.weight, 0 * smooth.coef)
    return refit, smooth._replace(coef=coef, converged=jnp.isfinite(coef).all())


@partial(quick_jit, static_argnames=("kernel", "exact"))
def _finish(
    problem: Problem, root: Root, basis: Array, kernel: str, exact: bool
) -> tuple[Array, dict[str, Array]]:
    """The way back to the user's covariates and unit of time, and the details."""
    data, (beta, eta) = problem.data, split(root)
    units = (unit_of(model, data.subjects) for model in data.exits.models[:2])
    if exact:
        data = data.given(eta.coef, problem.weight, steps=True)
    share = censored_share(beta.coef, data, problem.weight, kernel)
    details = data.subjects.estimable(problem.weight) | {"artificial_censoring": share}
    return block_diag(*(unit * basis for unit in units)), jax.lax.stop_gradient(details)
