r"""The joint frailty model of Huang and Wang (2004).

Given a frailty ν of any law, recurrences come at the rate :math:`\nu \lambda_0(t) e^{\gamma'Z}`,
and death has the hazard :math:`\nu h_0(t) e^{\alpha'Z}`. With F the shape of the cumulative rate,
a subject's count m gives :math:`m / F(X)`, whose mean is :math:`\nu \Lambda_0 e^{\gamma'Z}`. So γ
solves a Poisson score for that response, and α − γ Cox's score with it weighting the risk sets.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsurv.core.equation import Autodiff, Problem, Score
from jaxsurv.core.histories import Histories, Subjects, prepare
from jaxsurv.core.inference import Estimate, check_choice, check_variance, conclude
from jaxsurv.core.jackknife import jackknife
from jaxsurv.core.null_score import NullScore, Solved
from jaxsurv.core.precision import working_dtype
from jaxsurv.core.resample import Progress, SolveAgain, resample
from jaxsurv.core.root import Root, find_root
from jaxsurv.core.sample import in_risk_sets
from jaxsurv.numerics.compiling import quick_jit
from jaxsurv.numerics.risk_sets import RiskSets, risk_sets
from jaxsurv.numerics.solvers import Newton

TIES = ("breslow", "efron")
VARIANCES = ("bootstrap", "multiplier", "sandwich", "jackknife")


def fit_huang_wang(
    histories: Histories,
    *,
    ties: str = "breslow",
    variance: str = "sandwich",
    n_resamples: int = 200,
    key: Array | None = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> Estimate:
    """Fit the joint frailty model to arrays: `jaxsurv.huang_wang` without the frame.

    It works under ``jit`` and ``vmap``, and has derivatives in the covariates and the weights. It
    refuses those in the times.

    Parameters
    ----------
    histories : Histories
    ties, n_resamples
        As in `jaxsurv.huang_wang`.
    variance : {"sandwich", "jackknife", "bootstrap", "multiplier"}
        The default needs no key, as everywhere in the core. It is too small at 100 subjects, so
        `jaxsurv.huang_wang` has "bootstrap" for its default.
    key, chunk_size, progress
        As in `estimate`.

    Returns
    -------
    Estimate
        Of 2p coefficients: the log rate ratios γ, and then the log hazard ratios α. Its `details`
        hold ``estimable`` and ``terminal_estimable``, as in `fit_recurrent_aft`.
    """
    working_dtype(None)
    check_choice("ties", ties, TIES)
    check_variance(variance, VARIANCES, n_resamples, key, chunk_size)
    problem, root, basis, details = _fit(histories, float(ties == "efron"))
    refit = SolveAgain(Newton())
    root, refits = jackknife(problem, root, refit, variance, n_resamples, chunk_size, progress)
    draws = resample(problem, root, refit, variance, n_resamples, key, chunk_size, progress)
    return conclude(root, draws, basis)._replace(details=details | refits)


def huang_wang_null_score(histories: Histories, held: NDArray, ties: str) -> NullScore:
    """The equation where those of the 2p coefficients that are `held` are 0."""
    problem, root, basis, _ = _fit(histories, float(ties == "efron"))
    with_level = np.vstack([np.eye(1, len(root.coef)), basis])
    return Solved.at(problem, root, with_level).null_score(np.append(False, held))


class _Data(NamedTuple):
    subjects: Subjects  # with whitened covariates
    exits: RiskSets  # of the subjects
    times: RiskSets  # of the recurrences, and then the exits
    efron: Array  # 1 or 0


def _totals(data: _Data, weight: Array) -> Array:
    r"""(n,) :math:`m / F(X)`, with :math:`F(t) = \exp(-\sum_{s > t} d_s / R_s)`.

    At time s there are d recurrences, and the subjects still followed have had R so far. Efron's
    way lets the d enter one after another, so that R grows with each.
    """
    subjects, times, nobody = data.subjects, data.times, 0 * weight
    real, counts = subjects.event, subjects.counts
    arriving = jnp.concatenate([weight[subjects.subject] * real, nobody])
    d, tied = times.stopping(arriving), times.stopping((arriving > 0) * 1.0)
    so_far = times.at_risk(jnp.concatenate([0 * real, weight * counts]) - arriving) + d
    number, share = times.last - jnp.arange(len(d)), d / jnp.maximum(tied, 1)
    so_far = jnp.where(number < tied, so_far - data.efron * number * share, jnp.inf)
    total = times.cumulate(share / so_far)
    return counts * jnp.exp(total[-1] - total[times.stop[len(real) :]])


def _loss(coef: Array, data: _Data, weight: Array) -> Array:
    """Convex in (log Λ₀, γ, α − γ). Its two parts have no coefficient in common."""
    subjects, total = data.subjects, _totals(data, weight)
    rate, exponent = (subjects.x @ part for part in jnp.split(coef[1:], 2))
    log_mean = coef[0] + rate
    at_risk = data.exits.at_risk(weight * total * jnp.exp(exponent))[data.exits.stop]
    # Where nobody at risk has had a recurrence, a death says nothing.
    deaths = jnp.where(at_risk > 0, weight * subjects.terminal, 0)
    cox = deaths @ (jnp.log(jnp.where(at_risk > 0, at_risk, 1)) - exponent)
    followed = subjects.exit > 0  # otherwise a count of 0 says nothing of the rate
    return (weight * followed) @ (jnp.exp(log_mean) - total * log_mean) + cox


@dataclass(frozen=True)
class _Equation:
    def __call__(self, coef: Array, data: _Data, weight: Array) -> Score:
        return Autodiff(_loss, is_loss=True)(coef, data, weight)

    @staticmethod
    def is_estimable(data: _Data, weight: Array) -> Array:
        return data.subjects.is_estimable(weight)


@quick_jit
def _fit(histories: Histories, efron: Array) -> tuple[Problem, Root, Array, dict[str, Array]]:
    subjects, axes = prepare(histories).whitened()
    x, weight = subjects.x, subjects.weight
    times = risk_sets(in_risk_sets(jnp.concatenate([subjects.time, subjects.exit])))
    data = _Data(subjects, risk_sets(subjects.exit), times, efron)
    problem = Problem(_Equation(), data, weight, jnp.arange(len(x)))
    level = jnp.log(weight @ _totals(data, weight) / weight.sum())
    start = jnp.append(level, jnp.zeros(2 * x.shape[1]))
    root = find_root(problem, jnp.where(problem.is_estimable(weight), start, jnp.nan), Newton())
    both = jnp.kron(jnp.tril(jnp.ones((2, 2))), axes.basis)
    return problem, root, jnp.pad(both, ((0, 0), (1, 0))), subjects.estimable(weight)
