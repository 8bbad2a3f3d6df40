r"""The model of the terminal event, :math:`h_2(D) = \eta^\top Z + \xi`.

"aft" and "shift" are rank fits on the log of time and on time. In "ph" and "po" the law of ξ is
known and h₂ is estimated.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.aft.equation import RankEquation
from jaxsurv.core.aft.options import RHO
from jaxsurv.core.aft.smooth import fit_smooth
from jaxsurv.core.cox.equation import CoxData, CoxEquation
from jaxsurv.core.equation import Autodiff, Problem, Score
from jaxsurv.core.histories import Subjects
from jaxsurv.core.recurrent.odds import baseline_odds
from jaxsurv.core.root import Root, find_root
from jaxsurv.core.sample import Sample, in_risk_sets, varies_in_every_direction
from jaxsurv.numerics.compiling import quick_jit
from jaxsurv.numerics.risk_sets import risk_sets
from jaxsurv.numerics.solvers import Newton

TERMINAL_MODELS = ("aft", "shift", "ph", "po")
# Deaths are often few, and smoothing over the whole covariance then inflates the estimate.
_SHARE_OF_COVARIANCE = 0.5


class Terminal(NamedTuple):
    """The fitted terminal model, in whitened coordinates."""

    problem: Problem
    root: Root
    x: Array  # (n, p) the whitened covariates
    basis: Array  # (p, p) coefficients of the user's covariates are basis @ whitened ones


def fit_terminal(subjects: Subjects, model: str, rank_weight: str) -> Terminal:
    """Estimate η; for a rank fit, under adaptive smoothing."""
    if model in ("ph", "po"):
        return _fit_transformation(subjects, model)
    sample = Sample(scale_of(model, subjects.exit), subjects.terminal, subjects.x, subjects.weight)
    equation = RankEquation(RHO[rank_weight], "pairs")
    settings = equation, Newton(), subjects.x.dtype, _SHARE_OF_COVARIANCE
    fit = fit_smooth(sample, None, None, "adaptive", *settings)
    return Terminal(fit.problem, fit.root, fit.problem.data.rows.x, fit.basis)


@dataclass(frozen=True)
class Transformation:
    r"""The `Equation` :math:`\sum_i w_i Z_i [\delta_i - \Lambda\{h_2(X_i) - \eta^\top Z_i\}]`.

    Λ, the cumulative hazard of ξ, is exp for "ph", which gives Cox's score with Breslow's ties,
    and :math:`\log(1 + e^u)` for "po". At each death h₂ steps up so far that the subjects at risk
    are expected to have that death. The data hold −Z, so that η has the sign of an AFT model's.

    References
    ----------
    Chen, Jin and Ying (2002), Biometrika 89, 659-668.
    """

    model: str

    def __call__(self, eta: Array, data: CoxData, weight: Array) -> Score:
        equation = CoxEquation("breslow") if self.model == "ph" else Autodiff(_odds_score, False)
        return equation(eta, data, weight)

    def baseline(self, eta: Array, data: CoxData, weight: Array) -> Array:
        """exp(h₂), the cumulative hazard or the odds, at each place of the risk sets."""
        if self.model == "po":
            return _odds(eta, data, weight)
        return CoxEquation("breslow").cumulative_hazard(eta, data, weight)

    @staticmethod
    def is_estimable(data: CoxData, weight: Array) -> Array:
        """Whether the covariates vary among the deaths."""
        return varies_in_every_direction(data.x, weight * data.event)


def deaths_by_place(data: CoxData, weight: Array) -> Array:
    """The weight of the deaths at each time, at the last of that time's places."""
    closing = data.sets.last == jnp.arange(len(weight))
    return jnp.where(closing, data.sets.stopping(weight * data.event), 0)


def transformation_data(subjects: Subjects) -> CoxData:
    """The data of a `Transformation`."""
    return CoxData(risk_sets(in_risk_sets(subjects.exit)), subjects.terminal, -subjects.x)


@partial(quick_jit, static_argnames="model")
def _fit_transformation(subjects: Subjects, model: str) -> Terminal:
    subjects, axes = subjects.whitened()
    x, data = subjects.x, transformation_data(subjects)
    problem = Problem(Transformation(model), data, subjects.weight, jnp.arange(len(x)))
    start = jnp.where(problem.is_estimable(subjects.weight), jnp.zeros_like(x[0]), jnp.nan)
    return Terminal(problem, find_root(problem, start, Newton()), x, axes.basis)


def _odds_score(eta: Array, data: CoxData, weight: Array) -> Array:
    expected = jnp.log1p(_odds(eta, data, weight)[data.sets.stop] * jnp.exp(data.x @ eta))
    return (weight * (expected - data.event)) @ data.x


def _odds(eta: Array, data: CoxData, weight: Array) -> Array:
    return baseline_odds(
        jnp.exp(data.x @ eta), weight, deaths_by_place(data, weight), data.sets.stop
    )


def scale_of(model: str, time: Array) -> Array:
    """The transformation h under which covariates shift times: the log, except in "shift"."""
    return time if model == "shift" else jnp.log(time)


def unit_of(model: str, subjects: Subjects) -> Array | float:
    """What turns a model's coefficients into those for the user's unit of time."""
    return subjects.time_unit if model == "shift" else 1.0
