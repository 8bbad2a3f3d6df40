"""Cox's partial likelihood, with Efron's or Breslow's ties."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.equation import Problem, Score
from jaxsurv.numerics.risk_sets import RiskSets

TIES = ("efron", "breslow")


class CoxData(NamedTuple):
    """`m` rows with the hazard ``baseline(t) * exp(x @ coef + offset)``."""

    sets: RiskSets
    event: Array  # (m,) 1.0 or 0.0
    x: Array  # (m, p) centred, for the sake of rounding
    offset: Array | None = None  # (m,)


class Steps(NamedTuple):
    """The terms of the partial likelihood, one at each of the `g` places of the risk sets.

    Efron's method gives each of d tied events a step, in which 0/d, 1/d, ... of them have left.
    Breslow's has one step for them all.
    """

    sets: RiskSets
    event: Array  # (m,)
    risk: Array  # (m,) exp(x @ coef + offset - level)
    level: Array  # the largest exponent, taken out so that nothing overflows
    mass: Array  # (g,) the weight of the step's events; 0 at a place without a step
    gone: Array | None  # (g,) the share of the tied events that have left
    total: Array  # (g,) the weighted risk of the rows that remain; 1 without a step
    mean: Array  # (g, p) their mean covariates

    @property
    def hazard(self) -> Array:
        """(g,) The increments of the cumulative hazard, for a `risk` of 1."""
        return self.mass / self.total

    @property
    def log_totals(self) -> Array:
        """The sum of the log denominators."""
        return self.mass @ (jnp.log(self.total) + self.level)

    @property
    def expected(self) -> Array:
        """(m,) Each row's cumulative hazard."""
        return self.exposure(self.hazard[:, None])[:, 0]

    @property
    def own_hazard(self) -> Array:
        """(m,) What a unit of each row's weight adds to the hazard, by its event."""
        own = self.own_mean(1 / self.total[:, None])[:, 0]
        if self.gone is not None:
            own += self.risk * self.sets.at_stop(self.gone * self.hazard / self.total)
        return self.event * own

    def exposure(self, increment: Array) -> Array:
        """(g, k) to (m, k): each row's risk, times the sum over the steps that it takes part in."""
        total = self.sets.while_at_risk(increment)
        if self.gone is not None:
            total -= self.event[:, None] * self.sets.at_stop(self.gone[:, None] * increment)
        return self.risk[:, None] * total

    def own_mean(self, value: Array) -> Array:
        """(g, k) to (m, k): the mean over the steps at which each row stops; 0 without any."""
        mass = self.sets.at_stop(self.mass)
        total = self.sets.at_stop(self.mass[:, None] * value)
        return total / jnp.where(mass > 0, mass, 1)[:, None]

    def schoenfeld_residuals(self, x: Array) -> Array:
        """(m, p) For an event, its covariates less the mean of those at risk."""
        return self.event[:, None] * (x - self.own_mean(self.mean))

    def score_residuals(self, x: Array) -> Array:
        """(m, p) The derivatives of the score in the weights."""
        expected = self.expected[:, None] * x - self.exposure(self.hazard[:, None] * self.mean)
        return self.schoenfeld_residuals(x) - expected

    def information(self, x: Array, weight: Array) -> tuple[Array, Array]:
        """The covariance of x in the risk sets, summed over events; likewise its second moment."""
        moment = ((weight * self.expected)[:, None] * x).T @ x
        return moment - (self.mass[:, None] * self.mean).T @ self.mean, moment

    def is_precise(self, weight: Array) -> Array:
        """Whether the totals kept their digits when rows that start later were subtracted."""
        if self.sets.start is None:
            return jnp.array(True)
        before = self.sets._replace(start=None).at_risk(weight * self.risk)
        return ((self.mass == 0) | (before * rounding(before) < self.total)).all()


@dataclass(frozen=True)
class CoxEquation:
    r"""The `Equation` of minus the log partial likelihood, in O(mp²).

    .. math:: \sum_k c_k \log \sum_j a_{kj} w_j e^{x_j^\top\beta + o_j}
              - \sum_i w_i \delta_i x_i^\top\beta

    Step k holds events of weight c, and the share a of row j is at risk in it: see `Steps`. A
    positive coefficient means a higher hazard. Where rounding has swallowed the information, as
    on the way to an infinite estimate, the slope is NaN, so that no solver takes it for a root.

    References
    ----------
    Cox (1972), Journal of the Royal Statistical Society B 34, 187-220.
    """

    ties: str = "efron"

    def __call__(self, coef: Array, data: CoxData, weight: Array) -> Score:
        steps, x = self.steps(coef, data, weight), data.x
        slope, moment = steps.information(x, weight)
        margin = lax.stop_gradient(slope - rounding(slope) * moment)
        trusted = jnp.isfinite(lax.linalg.cholesky(margin)).all() & steps.is_precise(weight)
        return Score(
            loss=steps.log_totals - (weight * data.event) @ x @ coef,
            value=(weight * (steps.expected - data.event)) @ x,
            slope=jnp.where(trusted, slope, jnp.nan),
            influence=-weight[:, None] * steps.score_residuals(x),
        )

    def steps(self, coef: Array, data: CoxData, weight: Array) -> Steps:
        """Sum over the risk sets."""
        sets, event, x, offset = data
        exponent = x @ coef if offset is None else x @ coef + offset
        exponent = jnp.where(weight == 0, -jnp.inf, exponent)
        level = lax.stop_gradient(exponent.max())
        risk = jnp.exp(exponent - level)
        addend = (weight * risk)[:, None] * jnp.column_stack([jnp.ones_like(risk), x])
        sums, tied_weight = sets.at_risk(addend), sets.stopping(weight * event)

        number = sets.last - jnp.arange(len(sets.last))
        if self.ties == "breslow":
            mass, gone = jnp.where(number == 0, tied_weight, 0), None
        else:
            tied = jnp.maximum(sets.stopping(jnp.where(weight * event > 0, 1, 0 * risk)), 1)
            mass, gone = jnp.where(number < tied, tied_weight / tied, 0), number / tied
            sums -= gone[:, None] * sets.stopping(event[:, None] * addend)
        total = jnp.where(mass > 0, sums[:, 0], 1)
        return Steps(sets, event, risk, level, mass, gone, total, sums[:, 1:] / total[:, None])

    def cumulative_hazard(self, coef: Array, data: CoxData, weight: Array) -> Array:
        """(g,) The baseline at ``data.sets.time``, for x = 0. Index it by ``data.sets.stop``."""
        steps = self.steps(coef, data, weight)
        return data.sets.cumulate(steps.hazard)[data.sets.last] * jnp.exp(-steps.level)


def steps_of(problem: Problem, coef: Array) -> Steps:
    """The `Steps` of a problem whose equation is Cox's."""
    assert isinstance(problem.equation, CoxEquation)
    return problem.equation.steps(coef, problem.data, problem.weight)


def rounding(like: Array) -> float:
    """The share of its terms below which a difference has too few digits to be trusted."""
    return float(jnp.finfo(like.dtype).eps) ** (2 / 3)
