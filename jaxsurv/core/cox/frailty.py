r"""The Cox model with a gamma frailty that the rows of a cluster share.

With log frailties u, their variance θ = 1/ν and d events in a cluster, the likelihood integrated
over the frailties and maximised over the baseline is, but for a constant, the maximum over u of

.. math:: \log PL(\beta, u) - \sum \nu (e^u - 1 - u)
          + \sum \{\log\Gamma(\nu + d) - \log\Gamma(\nu) + \nu\log\nu - (\nu + d)\log(\nu + d) + d\}

The solver sees only β and log θ. The frailties are found for it by conjugate gradients, so no
matrix of clusters by clusters is ever formed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxsurv.core.cox.equation import CoxData, CoxEquation, Steps, steps_of
from jaxsurv.core.cox.fit import SOLVER, CoxSample, log_likelihood, pose, search
from jaxsurv.core.equation import Equation, Problem, Score
from jaxsurv.core.inference import Estimate
from jaxsurv.numerics.risk_sets import RiskSets
from jaxsurv.numerics.solvers import Local, inverse
from jaxsurv.numerics.tuning import quick_jit

_TOLERANCE = 1e-10  # on the log frailties
_MOST_STEPS = 100


@partial(quick_jit, static_argnums=2)
def fit_frailty(sample: CoxSample, sets: RiskSets, equation: CoxEquation) -> Estimate:
    """Maximise the integrated likelihood, in float64. Weights are 1, or 0 for padding.

    The covariance takes θ as known. The `details` hold ``frailty_variance``, the clusters'
    ``log_frailty``, and the ``log_likelihood`` with and without the frailty.
    """
    problem, basis = pose(sample, sets, equation, jnp.float64)
    plain = search(problem)
    steps = steps_of(problem, plain.coef)
    events = problem.by_cluster(problem.weight * steps.event)
    expected = problem.by_cluster(problem.weight * steps.expected)
    # Twice the likelihood's slope at θ = 0, over its expected curvature.
    moment = ((events - expected) ** 2 - events).sum() / (expected**2).sum()
    varies = plain.converged & (moment > 1e-8)

    log_variance = jnp.where(varies, jnp.log(jnp.minimum(moment, 1)), jnp.nan)
    found = SOLVER.solve(partial(_profile, problem), jnp.append(plain.coef, log_variance))
    bread = jnp.where(varies, inverse(found.local.slope[:-1, :-1]), plain.sandwich.bread)
    without = log_likelihood(problem, plain.coef)
    return Estimate(
        coef=basis @ jnp.where(varies, found.x[:-1], plain.coef),
        cov=basis @ bread @ basis.T,
        converged=jnp.where(varies, found.converged, plain.converged),
        iterations=plain.iterations + varies * found.steps,
        influence=jnp.full_like(problem.data.x, jnp.nan),
        draws=problem.data.x[:0],
        details={
            "frailty_variance": jnp.where(varies, jnp.exp(found.x[-1]), 0),
            "log_frailty": jnp.where(varies, found.local.extra, 0),
            "log_likelihood": jnp.where(varies, -jnp.asarray(found.local.loss), without),
            "log_likelihood_without_frailty": without,
        },
    )


def with_frailty(problem: Problem, variance: float) -> Problem:
    """A Cox problem with the frailties profiled out, for a `variance` that is taken as known."""
    data = problem.data, problem.cluster, jnp.log(variance)
    return replace(problem, equation=_KnownVariance(problem.equation), data=data)


@dataclass(frozen=True)
class _KnownVariance:
    """The `Equation` of the coefficients alone. It has no influences: its variance is its slope."""

    cox: Equation

    def __call__(self, coef: Array, data: tuple[CoxData, Array, Array], weight: Array) -> Score:
        rows, cluster, log_variance = data
        local = _profile(Problem(self.cox, rows, weight, cluster), jnp.append(coef, log_variance))
        return Score(local.loss, local.value[:-1], local.slope[:-1, :-1], jnp.zeros_like(rows.x))


def _steps(problem: Problem, parameters: Array, u: Array) -> Steps:
    offset = problem.data.x @ parameters[:-1] + u[problem.cluster]
    data = problem.data._replace(x=problem.data.x[:, :0], offset=offset)
    return steps_of(replace(problem, data=data), parameters[:0])


def _loss(problem: Problem, parameters: Array, u: Array) -> Array:
    """Minus the function of this module's docstring."""
    event, theta = problem.weight * problem.data.event, jnp.exp(parameters[-1])
    d = problem.by_cluster(event)
    partial_loss = _steps(problem, parameters, u).log_totals - d @ u
    partial_loss -= event @ problem.data.x @ parameters[:-1]
    # Γ(ν + d) / Γ(ν) as a product over the events, which stays accurate as θ nears 0.
    earlier = jnp.arange(len(d), dtype=d.dtype)
    clusters_with = jnp.zeros(len(d) + 1, d.dtype).at[d.astype(int)].add(1)
    with_more = len(d) - jnp.cumsum(clusters_with)[:-1]
    constant = with_more @ jnp.log1p(theta * earlier)
    constant += (d - (1 / theta + d) * jnp.log1p(theta * d)).sum()
    return partial_loss + (jnp.expm1(u) - u).sum() / theta - constant


def _solver(problem: Problem, parameters: Array, u: Array) -> tuple[Array, Callable]:
    """The gradient in the log frailties, and a function that divides by its derivative."""
    gradient, curvature = jax.linearize(jax.grad(partial(_loss, problem, parameters)), u)
    expected = problem.by_cluster(problem.weight * _steps(problem, parameters, u).expected)
    diagonal = expected + jnp.exp(u - parameters[-1])

    def divide(vector: Array) -> Array:
        return cg(curvature, vector, tol=1e-9, maxiter=500, M=lambda v: v / diagonal)[0]

    return gradient, divide


def _log_frailties(problem: Problem, parameters: Array) -> Array:
    """The u that minimises the loss; NaN if none is found."""

    def improve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        u, _, count = state
        gradient, divide = _solver(problem, parameters, u)
        step = divide(gradient)
        size = jnp.abs(step).max()
        # The curvature of sums of exponentials changes slowly enough for this step to descend.
        return (
            u - step * jnp.where(size > 1e-8, jnp.log1p(2 * size) / (2 * size), 1),
            size,
            count + 1,
        )

    def unfinished(state: tuple[Array, Array, int]) -> Array:
        return (state[1] > _TOLERANCE) & (state[2] < _MOST_STEPS)

    u, size, _ = lax.while_loop(unfinished, improve, (0 * problem.weight, jnp.array(jnp.inf), 0))
    return jnp.where(size <= _TOLERANCE, u, jnp.nan)


def _profile(problem: Problem, parameters: Array) -> Local:
    """The loss at its minimum over the frailties, which follow any change of the parameters."""
    u, loss = _log_frailties(problem, parameters), partial(_loss, problem)
    (value, _), change = jax.linearize(jax.grad(loss, argnums=(0, 1)), parameters, u)
    units = jnp.eye(len(parameters))
    direct, mixed = lax.map(lambda unit: change(unit, jnp.zeros_like(u)), units)
    slope = direct - mixed @ lax.map(_solver(problem, parameters, u)[1], mixed).T
    # Near θ = 0 the likelihood is flat in log θ, which then needs fewer digits.
    scale = jnp.ones_like(parameters).at[-1].add(1e-2 * jnp.exp(-parameters[-1]))
    return Local(loss(parameters, u), value, slope, scale, u)
