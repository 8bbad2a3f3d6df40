r"""The baseline odds of the proportional odds model.

With :math:`r_i` a subject's odds ratio and :math:`d_k` the weight of the deaths at place `k` of the
risk sets, the odds :math:`R_k` rise from 0 so that those at risk are expected to have these deaths:

.. math:: \sum_{i \text{ at risk at } k} w_i \{\log(1 + R_k r_i) - \log(1 + R_{k-1} r_i)\} = d_k

A CPU solves one equation after another, and a GPU all of them at once. Chen, Jin and Ying (2002),
Biometrika 89, 659-668.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.numerics.implicit import sparse_jvp
from jaxsurv.numerics.tuning import tuning

_MAX_STEPS = 100
_TOLERANCE = 1e-8  # of Newton's last step in the log odds, which leaves about its square


def baseline_odds(ratio: Array, weight: Array, deaths: Array, stop: Array) -> Array:
    """The odds at each place. Subject `i` is at risk at the places up to ``stop[i]``."""
    return (_all_at_once if tuning().parallel else _in_turn)(ratio, weight, deaths, stop)


def _in_turn(ratio: Array, weight: Array, deaths: Array, stop: Array) -> Array:
    def after_deaths(odds: Array, place: Array, deaths: Array) -> Array:
        at_risk = jnp.where(stop >= place, weight, 0)
        total = at_risk.sum()
        rate = ratio / (1 + odds * ratio)

        # The geometric mean of 1 + step·rate is concave and nearly straight, so Newton's method
        # approaches its target quickly, and from below.
        def newton(_: int, step: Array) -> Array:
            lacking = jnp.expm1((deaths - at_risk @ jnp.log1p(step * rate)) / total)
            return step + lacking * total / (at_risk @ (rate / (1 + step * rate)))

        first = jnp.expm1(deaths / total) * total / (at_risk @ rate)
        return odds + lax.fori_loop(0, 4, newton, first)

    @jax.checkpoint  # or derivatives would store every risk set
    def advance(odds: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        odds = lax.cond(item[1] > 0, after_deaths, lambda odds, *_: odds, odds, *item)
        return odds, odds

    return lax.scan(advance, jnp.zeros((), ratio.dtype), (jnp.arange(len(weight)), deaths))[1]


@jax.custom_jvp
def _all_at_once(ratio: Array, weight: Array, deaths: Array, stop: Array) -> Array:
    """Newton's method on the logs of all the odds. They are NaN if it does not converge."""

    def unfinished(state: tuple[Array, Array, int]) -> Array:
        return (state[1] > _TOLERANCE) & (state[2] < _MAX_STEPS)

    def improve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        odds, _, count = state
        excess, *slopes = _equations(odds, ratio, weight, deaths, stop)
        step = _solve_linearised(-excess, *slopes) / jnp.where(odds > 0, odds, 1)
        # Odds that are far too low ask for a step as large as the factor that they lack.
        factor = jnp.where(step > 0, 1 + step, jnp.exp(step))
        return odds * factor, jnp.abs(step).max(), count + 1

    # The start is exact if all subjects have the same ratio.
    at_risk = lax.cumsum(jax.ops.segment_sum(weight, stop, len(deaths)), reverse=True)
    hazard = jnp.where(deaths > 0, deaths / jnp.where(deaths > 0, at_risk, 1), 0)
    start = jnp.expm1(jnp.cumsum(hazard)) * weight.sum() / (weight @ ratio)
    odds, last_step, _ = lax.while_loop(unfinished, improve, (start, jnp.array(jnp.inf), 0))
    return jnp.where(last_step <= _TOLERANCE, odds, jnp.nan)


def _all_at_once_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By the implicit function theorem."""
    odds = _all_at_once(*primals)
    (_, *slopes), (push, *_) = sparse_jvp(lambda *data: _equations(odds, *data), primals, tangents)
    return odds, _solve_linearised(-push, *slopes)


_all_at_once.defjvp(_all_at_once_jvp, symbolic_zeros=True)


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
    """Solve the recurrence ``own[k] * x[k] + earlier[k] * x[k - 1] = target[k]`` in parallel."""

    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return then[0] * first[0], then[0] * first[1] + then[1]

    return lax.associative_scan(compose, (-earlier / own, target / own))[1]
