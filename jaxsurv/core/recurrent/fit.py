r"""Recurrent events whose follow-up may end in a related terminal event.

.. math:: h_1(T_k) = \beta^\top Z + \varepsilon_k, \qquad h_2(D) = \eta^\top Z + \xi

The recurrences :math:`T_k` count from the origin, and may depend on the death D in any way. η is
estimated first (`terminal.py`). Given η, the recurrences are censored artificially so that subjects
become comparable, and β solves a rank equation (`kernels.py`). This file joins the two steps, and
gives their joint variance. The tests and the choice of the models are in `checks.py`.

Hsieh, Ding and Wang (2011), "Regression analysis for recurrent events data under dependent
censoring", Biometrics.
"""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from numpy.typing import NDArray

from jaxsurv.core.aft import ties
from jaxsurv.core.aft.adaptive import find_adaptive_root, smoothed_by
from jaxsurv.core.aft.methods import Exact
from jaxsurv.core.aft.smooth import rank_null_score
from jaxsurv.core.equation import Equation, Problem, Score
from jaxsurv.core.histories import Histories, Subjects, prepare
from jaxsurv.core.inference import Estimate, check_variance, conclude
from jaxsurv.core.jackknife import jackknife
from jaxsurv.core.null_score import NullScore, Solved
from jaxsurv.core.precision import working_dtype
from jaxsurv.core.recurrent.kernels import (
    ExactPairRefit,
    LogrankKernel,
    LogrankRefit,
    PairKernel,
    Recurrences,
    censored_share,
    find_logrank_root,
    secant,
)
from jaxsurv.core.recurrent.terminal import (
    TRANSFORMATION_MODELS,
    Models,
    TerminalFit,
    fit_terminal,
    unit_of,
)
from jaxsurv.core.resample import Progress, Refit, SolveAgain, resample
from jaxsurv.core.root import Root, Sandwich, corrected_cov
from jaxsurv.core.standardise import Axes
from jaxsurv.numerics.compiling import quick_jit
from jaxsurv.numerics.inverse import inverse
from jaxsurv.numerics.solvers import Newton
from jaxsurv.options import (
    EVENT_MODELS,
    KERNELS,
    METHODS,
    RECURRENT_VARIANCES,
    TERMINAL_MODELS,
    TERMINAL_RANK_WEIGHTS,
    check_choice,
    rho_of,
)

# Pairs are smoothed over half a standard error. They are so many that this gives a steady slope.
_SHARE_OF_COVARIANCE = 0.25
_TOLERANCE = 1e-4  # in standard errors, of the adaptive smoothing
_BY_NEWTON = SolveAgain(Newton())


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
    check_choice("event_model", event_model, EVENT_MODELS)
    check_choice("terminal_model", terminal_model, TERMINAL_MODELS)
    check_choice("terminal_rank_weight", terminal_rank_weight, TERMINAL_RANK_WEIGHTS)
    check_choice("kernel", kernel, KERNELS)
    check_choice("method", method, METHODS)
    check_variance(variance, RECURRENT_VARIANCES, n_resamples, key, chunk_size)
    models, subjects = Models(event_model, terminal_model), prepare(histories)
    terminal = fit_terminal(subjects, terminal_model, terminal_rank_weight)
    problem, root = _fit_smooth(subjects, terminal, models, kernel)
    refit = JointRefit(recurrences=LogrankRefit()) if kernel == "logrank" else JointRefit()
    root, refits = jackknife(problem, root, refit, variance, n_resamples, chunk_size, progress)
    if exact := method == "exact":
        refit, root = _fit_exact(problem, root, kernel, terminal_rank_weight)
    draws = resample(problem, root, refit, variance, n_resamples, key, chunk_size, progress)
    basis, details = _basis_and_details(problem, root, terminal.basis, kernel, exact)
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
        ranks = models.terminal not in TRANSFORMATION_MODELS
        return rank_null_score(fit, in_eta) if ranks else fit.null_score(in_eta)
    problem, root = _fit_smooth(subjects, terminal, models, kernel)
    data = problem.data, terminal.root
    problem = replace(problem, equation=_AllowingForTerminal(problem.equation), data=data)
    return Solved.at(problem, _split(root)[0], terminal.basis).null_score(in_beta)


@partial(quick_jit, static_argnames=("models", "kernel"))
def _fit_smooth(
    subjects: Subjects, terminal: TerminalFit, models: Models, kernel: str
) -> tuple[Problem, Root]:
    """Return the problem of β under its final smoothing, and the joint root (β, η), whitened."""
    x, weight, eta = terminal.x, subjects.weight, terminal.root.coef
    subjects, eye = subjects._replace(x=x), jnp.eye(len(eta))
    data = Recurrences.of(models, subjects, eta)._replace(terminal=terminal.problem)
    pairs = PairKernel("gehan" if kernel == "gehan" else "logrank-gehan")
    problem = Problem(pairs, data, weight, terminal.problem.cluster)

    # The smoothing starts from the variance of a mean, and has a floor where times are tied.
    w = weight[subjects.subject] * subjects.event
    deviation = data.time - w @ data.time / w.sum()
    problem = smoothed_by(problem, eye * (w @ deviation**2) / (w.sum() * (weight > 0).sum()))
    axes = Axes(terminal.basis, inverse(terminal.basis))
    floor = ties.least_bandwidth_squared(data.time, subjects.event, w)
    floor /= ties.typical_difference_squared(x @ axes.inverse, weight)
    widen = partial(ties.with_floor, floor=floor, axes=axes, share=_SHARE_OF_COVARIANCE)

    start = jnp.where(
        terminal.root.converged & problem.is_estimable(weight), jnp.zeros_like(eta), jnp.nan
    )
    problem, root = find_adaptive_root(problem, start, Newton(), _TOLERANCE, widen)
    if kernel == "logrank":
        problem, root = find_logrank_root(problem, root)
    return problem, _joint_root(problem, root, terminal.root)


def _fit_exact(problem: Problem, smooth: Root, kernel: str, rank_weight: str) -> tuple[Refit, Root]:
    """Go on from the smooth root, whose sandwich stays: a step function has no slope."""
    if isinstance(smooth.coef, jax.core.Tracer):
        raise TypeError("method='exact' calls HiGHS, so it cannot run under jit, vmap or grad")
    of_beta = LogrankRefit(smooth=False) if kernel == "logrank" else ExactPairRefit(kernel)
    refit = JointRefit(recurrences=of_beta, on_host=True)
    if problem.data.exits.knots is None:
        refit = replace(refit, terminal=Exact(rho_of(rank_weight, None)))
    problem, smooth = jax.device_get((problem, smooth))
    coef = refit(problem, smooth, problem.weight, jnp.zeros_like(smooth.coef))
    return refit, smooth._replace(coef=coef, converged=jnp.isfinite(coef).all())


@partial(quick_jit, static_argnames=("kernel", "exact"))
def _basis_and_details(
    problem: Problem, root: Root, basis: Array, kernel: str, exact: bool
) -> tuple[Array, dict[str, Array]]:
    """Return the basis that restores the user's covariates and unit of time, and the details."""
    data, (beta, eta) = problem.data, _split(root)
    units = (unit_of(model, data.subjects) for model in data.exits.models)
    if exact:
        data = data.given(eta.coef, problem.weight, steps=True)
    share = censored_share(beta.coef, data, problem.weight, kernel)
    details = data.subjects.estimable(problem.weight) | {"artificial_censoring": share}
    return block_diag(*(unit * basis for unit in units)), jax.lax.stop_gradient(details)


# The two equations together.


def _joint_root(problem: Problem, beta: Root, eta: Root) -> Root:
    r"""Stack the roots, with the sandwich of both (Hsieh, Ding and Wang, equation 13).

    With the slopes :math:`A_\beta` and :math:`A_\eta` of the two equations, and the slope B of the
    first in η, the joint slope is :math:`[[A_\beta, B], [0, A_\eta]]`.
    """
    by_eta, through_baseline = _effect_of_terminal(problem, beta.coef, eta)
    first, second = beta.sandwich.bread, eta.sandwich.bread
    bread = jnp.block([[first, -first @ by_eta @ second], [jnp.zeros_like(first), second]])
    terms = beta.sandwich.terms + through_baseline
    sandwich = Sandwich(bread, jnp.hstack([terms, eta.sandwich.terms]))
    converged = beta.converged & eta.converged & (sandwich.se > 0).all()
    coef = jnp.concatenate([beta.coef, eta.coef])
    return Root(coef, converged, beta.iterations + eta.iterations, sandwich)


def _effect_of_terminal(problem: Problem, beta: Array, eta: Root) -> tuple[Array, Array]:
    """The slope of β's equation in η, and each subject's influence on it through h₂."""

    def value(eta: Array, weight: Array) -> Array:
        given = replace(problem, data=problem.data.given(eta, weight))
        return given.value(beta, problem.weight)

    by_eta, by_weight = jax.jacrev(value, (0, 1))(eta.coef, problem.weight)
    if isinstance(problem.equation, LogrankKernel):
        by_eta = secant(lambda coef: value(coef, problem.weight), eta.coef, eta)
    return by_eta, by_weight.T * problem.weight[:, None]


@dataclass(frozen=True)
class _AllowingForTerminal:
    """The `Equation` of β, with influences that allow for the fit of the terminal model."""

    kernel: Equation

    def __call__(self, beta: Array, data: tuple[Recurrences, Root], weight: Array) -> Score:
        rows, eta = data
        problem = Problem(self.kernel, rows, weight, jnp.arange(len(weight)))
        score = problem.score(beta)
        by_eta, through_baseline = _effect_of_terminal(problem, beta, eta)
        through_eta = eta.sandwich.influence @ by_eta.T
        return score._replace(influence=score.influence + through_baseline + through_eta)


def _split(joint: Root) -> tuple[Root, Root]:
    """β and η, each with its own rows of the joint sandwich."""
    p, (bread, terms) = len(joint.coef) // 2, joint.sandwich
    beta, eta = (
        joint._replace(coef=joint.coef[part], sandwich=Sandwich(bread[part], terms))
        for part in (slice(p), slice(p, None))
    )
    return beta, eta


@dataclass(frozen=True)
class JointRefit:
    """The `Refit` of the joint root: η first, and then β for that η."""

    terminal: Refit = _BY_NEWTON
    recurrences: Refit = _BY_NEWTON
    on_host: bool = False  # for exact fits, which call HiGHS and take an estimated h₂ in steps

    def __call__(self, problem: Problem, root: Root, weight: Array, target: Array) -> Array:
        (beta, eta), p = _split(root), len(target) // 2
        new_eta = self.terminal(problem.data.terminal, eta, weight, target[p:])
        data = _given(problem.data, new_eta, weight, self.on_host)
        new_beta = self.recurrences(replace(problem, data=data), beta, weight, target[:p])
        both = jnp.concatenate([new_beta, new_eta])
        return jnp.where(jnp.isfinite(both).all(), both, jnp.nan)


_given = quick_jit(Recurrences.given, static_argnames="steps")


from jaxsurv import options  # noqa: E402  # moved

ALLOWED = {
    "event_model": options.EVENT_MODELS,
    "terminal_model": options.TERMINAL_MODELS,
    "terminal_rank_weight": options.TERMINAL_RANK_WEIGHTS,
    "kernel": options.KERNELS,
    "method": options.METHODS,
    "variance": options.RECURRENT_VARIANCES,
}  # moved


def check_options(**options: str) -> None:  # moved
    """Refuse a value that its option does not take."""
    for name, value in options.items():
        check_choice(name, value, ALLOWED[name])
