r"""The baseline odds of the proportional odds model.

With :math:`r_i` a subject's odds ratio and :math:`d_k` the weight of the deaths at place `k` of the
risk sets, the odds :math:`R_k` rise from 0 so that those at risk are expected to have these deaths:

.. math:: \sum_{i \text{ at risk at } k} w_i \{\log(1 + R_k r_i) - \log(1 + R_{k-1} r_i)\} = d_k

A CPU solves one equation after another, and a GPU all of them at once. Chen, Jin and Ying (2002),
Biometrika 89, 659-668.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.numerics.implicit import sparse_jvp
from jaxsurv.numerics.running import running
from jaxsurv.numerics.tuning import tuning

_MAX_STEPS = 100
_TOLERANCE = 1e-8  # of Newton's last step, relative to the unknown, which leaves about its square


@jax.custom_jvp
def baseline_odds(ratio: Array, weight: Array, deaths: Array, stop: Array) -> Array:
    """The odds at each place, or NaN. Subject `i` is at risk at the places up to ``stop[i]``."""
    return (_all_at_once if tuning().parallel else _in_turn)(ratio, weight, deaths, stop)


@partial(baseline_odds.defjvp, symbolic_zeros=True)
def _baseline_odds_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By the implicit function theorem."""
    odds = baseline_odds(*primals)
    (_, *slopes), (push, *_) = sparse_jvp(lambda *data: _equations(odds, *data), primals, tangents)
    return odds, _solve_linearised(-push, *slopes)


def _in_turn(ratio: Array, weight: Array, deaths: Array, stop: Array) -> Array:
    def after_deaths(odds: Array, place: Array, deaths: Array) -> Array:
        at_risk = jnp.where(stop >= place, weight, 0)
        total = at_risk.sum()
        rate = ratio / (1 + odds * ratio)

        # The geometric mean of 1 + step·rate is concave and nearly straight, so Newton's method
        # approaches its target quickly, and from below.
        def improve(step: Array) -> tuple[Array, Array]:
            lacking = jnp.expm1((deaths - at_risk @ jnp.log1p(step * rate)) / total)
            change = lacking * total / (at_risk @ (rate / (1 + step * rate)))
            return step + change, change / step

        return odds + _iterate(improve, jnp.expm1(deaths / total) * total / (at_risk @ rate))

    def advance(odds: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        odds = lax.cond(item[1] > 0, after_deaths, lambda odds, *_: odds, odds, *item)
        return odds, odds

    return lax.scan(advance, jnp.zeros((), ratio.dtype), (jnp.arange(len(weight)), deaths))[1]


def _all_at_once(ratio: Array, weight: Array, deaths: Array, stop: Array) -> Array:
    def improve(odds: Array) -> tuple[Array, Array]:
        excess, *slopes = _equations(odds, ratio, weight, deaths, stop)
        step = _solve_linearised(-excess, *slopes) / jnp.where(odds > 0, odds, 1)
        # A step downwards is taken in the log of the odds, which keeps them positive.
        return odds * jnp.where(step > 0, 1 + step, jnp.exp(step)), step

    # The start is exact if all subjects have the same ratio.
    at_risk = lax.cumsum(jax.ops.segment_sum(weight, stop, len(deaths)), reverse=True)
    hazard = jnp.where(deaths > 0, deaths / jnp.where(deaths > 0, at_risk, 1), 0)
    start = jnp.expm1(jnp.cumsum(hazard)) * weight.sum() / (weight @ ratio)
    return _iterate(improve, start)


def _iterate(improve: Callable[[Array], tuple[Array, Array]], start: Array) -> Array:
    """Repeat a Newton step until the relative change that it reports is small; or give NaN."""

    def unfinished(state: tuple[Array, Array, int]) -> Array:
        return (state[1] > _TOLERANCE) & (state[2] < _MAX_STEPS)

    def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        value, change = improve(state[0])
        return value, jnp.abs(change).max(), state[2] + 1

    value, change, _ = lax.while_loop(unfinished, step, (start, jnp.array(jnp.inf), 0))
    return jnp.where(change <= _TOLERANCE, value, jnp.nan)


def _equations(
    odds: Array, ratio: Array, weight: Array, deaths: Array, stop: Array
) -> tuple[Array, Array, Array]:
    """By how much each equation misses, and its slopes in its own odds and in the odds before."""

    @jax.checkpoint
    def at_place(item: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array]:
        place, now, before, deaths = item
        at_risk = jnp.where(stop >= place, weight, 0)
        rate = ratio / (1 + before * ratio)
        excess = (at_risk * jnp.log1p((now - before) * rate)).sum() - deaths
        own, earlier = (at_risk * ratio / (1 + now * ratio)).sum(), (at_risk * rate).sum()
        # Without deaths the equation says only that the odds stay as they were.
        return (
            jnp.where(deaths > 0, excess, now - before),
            jnp.where(deaths > 0, own, 1),
            jnp.where(deaths > 0, -earlier, -1),
        )

    places = jnp.arange(len(odds)), odds, jnp.append(0, odds[:-1]), deaths
    return lax.map(at_place, places, batch_size=tuning().partners(len(ratio)))


def _solve_linearised(target: Array, own: Array, earlier: Array) -> Array:
    """Solve the recurrence ``own[k] * x[k] + earlier[k] * x[k - 1] = target[k]``."""

    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return then[0] * first[0], then[0] * first[1] + then[1]

    return running(compose, (-earlier / own, target / own), (jnp.ones(()), jnp.zeros(())))[1]
