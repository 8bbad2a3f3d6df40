r"""Integrals over time and risk sets, in work proportional to the rows.

A random effect makes each row's hazard :math:`g_a(t)` change with time, so that the literal sums
cost rows × times. But every integrand is a smooth function of :math:`t` once the risk set is held
fixed, and so is known from its values at a few nodes :math:`t_k`. With :math:`\ell_k` the weight of
node `k` in that interpolation, the model falls into a sum of models with constant hazards
:math:`g_a(t_k)`, in which time passes as :math:`\ell_k(t)\,dt` and an event counts
:math:`\ell_k(T)`. Without random effects one node is exact.

Where `x` changes, a row's hazard may be singular shortly before the row starts. Follow-up is then
cut into panels, each with its own nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.additive.sample import Cohort
from jaxsurv.numerics.chebyshev import log_rule
from jaxsurv.numerics.risk_sets import RiskSets

T = TypeVar("T")

# How far below 0 an exposure may be continued, in units of `Frailty.reach`. The inverse Gaussian
# is singular at 1/2 and the gamma at 1.
_CONTINUED = 0.25
_SINGULAR = 0.5


class Risk(NamedTuple):
    """The weighted risk sets of `m` rows, at the `g` places of their grid."""

    sets: RiskSets
    weight: Array  # (m,)
    total: Array  # (g,) the weight at risk
    share: Array  # (g,) its inverse, or 0 where no one is at risk
    jump: Array  # (g,) of the Nelson-Aalen hazard, at the last of tied places

    @classmethod
    def of(cls, cohort: Cohort, weight: Array) -> "Risk":
        """Sum what no coefficient changes."""
        sets = cohort.sets
        total, number = sets.at_risk(jnp.stack([weight, weight != 0], axis=1)).T
        share = jnp.where(number > 0, 1 / jnp.where(number > 0, total, 1), 0)
        events = jax.ops.segment_sum(weight * cohort.event, sets.stop, len(total))
        return cls(sets, weight, total, share, events * share)

    def mean(self, columns: Array) -> Array:
        """(m, c) to (g, c): the means over the risk sets."""
        return self.sets.at_risk(self.weight[:, None] * columns) * self.share[:, None]


class Node(NamedTuple):
    """The part of the model at one node. Whatever is linear in the increments sums over nodes."""

    sets: RiskSets
    hazard: Array  # (m,) g
    gradient: Array  # (m, p + q) Q, its derivative in the coefficients
    mean_hazard: Array  # (g,)
    mean_gradient: Array  # (g, p + q)
    elapsed: Array  # (g,) dt, since the place before; 0 where no one is at risk
    baseline: Array  # (g,) the increment of the baseline hazard
    at_stop: Array  # (m,) the node's weight at each row's stop
    event: Array  # (m,) dN
    duration: Array  # (m,) the integral of Y dt
    residual: Array  # (m,) the integral of dM

    def integrate(self, columns: Array) -> Array:
        """(g, c) to (m, c): integrate functions of time against each row's dM."""
        increments = jnp.hstack([columns * self.elapsed[:, None], columns * self.baseline[:, None]])
        over_time, over_baseline = jnp.split(self.sets.while_at_risk(increments), 2, axis=1)
        expected = self.hazard[:, None] * over_time + over_baseline
        return self.event[:, None] * columns[self.sets.stop] - expected


@dataclass(frozen=True)
class Quadrature:
    """How finely to integrate: so many `nodes` in each of at most so many `panels`."""

    nodes: int
    panels: int

    def sum(self, term: Callable[[Node], T], coef: Array, cohort: Cohort, risk: Risk) -> T:
        """Add up `term` over the nodes, to the cohort's end. It is NaN if panels are too few."""
        times = cohort.sets.time
        if not cohort.x.shape[1]:
            counts = (times <= cohort.end).astype(times.dtype)
            clock = jnp.where(times > cohort.end, cohort.end, times)
            return term(_node(coef, cohort, risk, cohort.x, counts, clock))
        reach = cohort.frailty.reach(cohort.split(coef)[1])[None, :]

        @jax.checkpoint  # or `grad` stores every node's arrays
        def at_node(time: Array, counts: Array, clock: Array) -> T:
            # Only rows that are not at risk in this panel are cut off, and they add nothing.
            exposure = jnp.maximum(cohort.exposure(time), -1.1 * _CONTINUED * reach)
            return term(_node(coef, cohort, risk, exposure, counts, clock))

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(at_node, times[0], times, times))

        def add_node(total: T, node: tuple[Array, Array, Array]) -> tuple[T, None]:
            return jax.tree.map(jnp.add, total, at_node(*node)), None

        def add_panel(total: T, low: Array, high: Array) -> T:
            high = jnp.where(high > low, high, low + 1)  # an empty panel, evaluated under vmap
            rule = log_rule(times, low, high, _distance(cohort, reach, low, high), self.nodes)
            inside = ((times > low) | (low == 0)) & (times <= high)
            nodes = rule.nodes, rule.value * inside[None, :], rule.integral
            return lax.scan(add_node, total, nodes)[0]

        if cohort.lead is None:
            return add_panel(zero, jnp.zeros_like(cohort.end), cohort.end)
        lows, highs = _panels(cohort, reach, self.panels)
        covered = highs[-1] >= cohort.end

        @jax.checkpoint
        def add_if_needed(total: T, ends: tuple[Array, Array]) -> tuple[T, None]:
            needed = covered & (ends[0] < ends[1])
            return lax.cond(needed, add_panel, lambda total, *_: total, total, *ends), None

        total = lax.scan(add_if_needed, zero, (lows, highs))[0]
        return jax.tree.map(lambda part: jnp.where(covered, part, jnp.nan), total)

    def error(self, coef: Array, cohort: Cohort, risk: Risk) -> Array:
        """The mean relative error of the interpolated Q at the rows' stops, in its worst column."""
        mean = cohort.split(coef)[1]
        if not len(mean):
            return jnp.zeros((), coef.dtype)

        def interpolated(node: Node) -> Array:
            return node.at_stop[:, None] * node.gradient[:, -len(mean) :]

        exact = cohort.x * cohort.frailty.hazard(cohort.exposure(cohort.stop), mean)[1]
        miss = jnp.abs(self.sum(interpolated, coef, cohort, risk) - exact)
        stopped = risk.weight * (cohort.stop <= cohort.end)
        return (stopped @ miss / (risk.weight @ jnp.abs(exact))).max()


def _node(
    coef: Array, cohort: Cohort, risk: Risk, exposure: Array, counts: Array, clock: Array
) -> Node:
    """The node at which an event at each place `counts` so much, and time runs by `clock`."""
    sets, (fixed, mean) = cohort.sets, cohort.split(coef)
    hazard, gradient = cohort.z @ fixed, cohort.z
    if len(mean):
        effect, change = cohort.frailty.hazard(exposure, mean)
        hazard += (effect * cohort.x).sum(axis=1)
        gradient = jnp.hstack([gradient, change * cohort.x])
    means = risk.mean(jnp.column_stack([hazard, gradient]))

    before = jnp.roll(clock, 1).at[0].set(0)
    if sets.stratum is not None:
        before = jnp.where(sets.stratum == jnp.roll(sets.stratum, 1), before, 0)
    elapsed = jnp.where(risk.share > 0, clock - before, 0)
    baseline = counts * risk.jump - means[:, 0] * elapsed
    duration, from_baseline = sets.while_at_risk(jnp.column_stack([elapsed, baseline])).T
    event = cohort.event * counts[sets.stop]
    return Node(
        sets=sets,
        hazard=hazard,
        gradient=gradient,
        mean_hazard=means[:, 0],
        mean_gradient=means[:, 1:],
        elapsed=elapsed,
        baseline=baseline,
        at_stop=counts[sets.stop],
        event=event,
        duration=duration,
        residual=event - hazard * duration - from_baseline,
    )


def _distance(cohort: Cohort, reach: Array, low: Array, high: Array) -> Array:
    """How long before a panel the hazard of one of its rows may be singular."""
    rates = cohort.x / (cohort.exposure(low) + _SINGULAR * reach)
    overlaps = (cohort.start < high) & (cohort.stop > low)
    steepest = jnp.where(overlaps[:, None], rates, 0).max()
    return lax.stop_gradient(1 / jnp.maximum(steepest, 0.25 / (high - low)))


def _panels(cohort: Cohort, reach: Array, count: int) -> tuple[Array, Array]:
    """Each panel ends at the first start of a row that cannot be continued back to its own."""

    def extend(low: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        too_steep = (cohort.exposure(low) < -_CONTINUED * reach).any(axis=1)
        high = jnp.minimum(jnp.where(too_steep, cohort.start, jnp.inf).min(), cohort.end)
        return high, (low, high)

    return lax.scan(extend, jnp.zeros_like(cohort.end), length=count)[1]
