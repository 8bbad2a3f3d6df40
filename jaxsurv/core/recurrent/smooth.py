"""The smoothed estimate of β for a fitted terminal model, and the sandwich of both."""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.aft import ties
from jaxsurv.core.aft.adaptive import find_adaptive_root, smoothed_by
from jaxsurv.core.equation import Equation, Problem, Score
from jaxsurv.core.histories import Subjects
from jaxsurv.core.recurrent.exits import Models
from jaxsurv.core.recurrent.kernels import PairKernel
from jaxsurv.core.recurrent.logrank import LogrankKernel, find_logrank_root, secant
from jaxsurv.core.recurrent.recurrences import Recurrences, recurrences
from jaxsurv.core.recurrent.terminal import Terminal
from jaxsurv.core.resample import Refit, SolveAgain
from jaxsurv.core.root import Root, Sandwich
from jaxsurv.core.standardise import Axes
from jaxsurv.numerics.compiling import quick_jit
from jaxsurv.numerics.inverse import inverse
from jaxsurv.numerics.solvers import Newton

# Pairs are smoothed over half a standard error. They are so many that this gives a steady slope.
_SHARE_OF_COVARIANCE = 0.25
_TOLERANCE = 1e-4  # in standard errors, of the adaptive rounds
_AGAIN = SolveAgain(Newton())


@partial(quick_jit, static_argnames=("models", "kernel"))
def fit_smooth(
    subjects: Subjects, terminal: Terminal, models: Models, kernel: str
) -> tuple[Problem, Root]:
    """The problem of β under its final smoothing, and the joint root (β, η), whitened."""
    x, weight, eta = terminal.x, subjects.weight, terminal.root.coef
    subjects, eye = subjects._replace(x=x), jnp.eye(len(eta))
    data = recurrences(models, subjects, eta)._replace(terminal=terminal.problem)
    pairs = PairKernel("gehan" if kernel == "gehan" else "logrank-gehan")
    problem = Problem(pairs, data, weight, terminal.problem.cluster)

    w = weight[subjects.subject] * subjects.event
    spread = data.time - w @ data.time / w.sum()
    problem = smoothed_by(problem, eye * (w @ spread**2) / (w.sum() * (weight > 0).sum()))
    axes = Axes(terminal.basis, inverse(terminal.basis))
    floor = ties.least_bandwidth_squared(data.time, subjects.event, w)
    floor /= ties.typical_difference_squared(x @ axes.inverse, weight)
    widen = partial(ties.with_floor, floor=floor, axes=axes, share=_SHARE_OF_COVARIANCE)

    start = jnp.where(terminal.root.converged & problem.is_estimable(weight), 0 * eta, jnp.nan)
    problem, root = find_adaptive_root(problem, start, Newton(), _TOLERANCE, widen)
    if kernel == "logrank":
        problem, root = find_logrank_root(problem, root)
    return problem, _stack(problem, root, terminal.root)


def _dependence(problem: Problem, beta: Array, eta: Root) -> tuple[Array, Array]:
    """The slope of β's equation in η, and each subject's influence on it through h₂."""

    def value(eta: Array, weight: Array) -> Array:
        given = replace(problem, data=problem.data.given(eta, weight))
        return given.value(beta, problem.weight)

    by_eta, by_weight = jax.jacrev(value, (0, 1))(eta.coef, problem.weight)
    if isinstance(problem.equation, LogrankKernel):
        by_eta = secant(lambda coef: value(coef, problem.weight), eta.coef, eta)
    return by_eta, by_weight.T * problem.weight[:, None]


@dataclass(frozen=True)
class AfterTerminal:
    """The `Equation` of β, with influences that allow for the fit of the terminal model."""

    kernel: Equation

    def __call__(self, beta: Array, data: tuple[Recurrences, Root], weight: Array) -> Score:
        rows, eta = data
        problem = Problem(self.kernel, rows, weight, jnp.arange(len(weight)))
        score, (by_eta, through_baseline) = problem.score(beta), _dependence(problem, beta, eta)
        through_eta = eta.sandwich.influence @ by_eta.T
        return score._replace(influence=score.influence + through_baseline + through_eta)


def _stack(problem: Problem, beta: Root, eta: Root) -> Root:
    """The root of both equations. That of β moves with η, and with the estimate of h₂."""
    by_eta, through_baseline = _dependence(problem, beta.coef, eta)
    first, second = beta.sandwich.bread, eta.sandwich.bread
    bread = jnp.block([[first, -first @ by_eta @ second], [jnp.zeros_like(first), second]])
    terms = beta.sandwich.terms + through_baseline
    sandwich = Sandwich(bread, jnp.hstack([terms, eta.sandwich.terms]))
    converged = beta.converged & eta.converged & (sandwich.se > 0).all()
    coef = jnp.concatenate([beta.coef, eta.coef])
    return Root(coef, converged, beta.iterations + eta.iterations, sandwich)


def split(joint: Root) -> tuple[Root, Root]:
    """β and η, each with its own rows of the joint sandwich."""
    p, (bread, terms) = len(joint.coef) // 2, joint.sandwich
    beta, eta = (
        joint._replace(coef=joint.coef[part], sandwich=Sandwich(bread[part], terms))
        for part in (slice(p), slice(p, None))
    )
    return beta, eta


@dataclass(frozen=True)
class InTurn:
    """The `Refit` of the joint root: η first, and then β for that η."""

    terminal: Refit = _AGAIN
    recurrences: Refit = _AGAIN
    on_host: bool = False  # for exact fits, which call HiGHS and take an estimated h₂ in steps

    def __call__(self, problem: Problem, root: Root, weight: Array, target: Array) -> Array:
        (beta, eta), p = split(root), len(target) // 2
        new_eta = self.terminal(problem.data.terminal, eta, weight, target[p:])
        data = _given(problem.data, new_eta, weight, self.on_host)
        new_beta = self.recurrences(replace(problem, data=data), beta, weight, target[:p])
        both = jnp.concatenate([new_beta, new_eta])
        return jnp.where(jnp.isfinite(both).all(), both, jnp.nan)


@partial(quick_jit, static_argnames="steps")
def _given(data: Recurrences, eta: Array, weight: Array, steps: bool) -> Recurrences:
    return data.given(eta, weight, steps=steps)
