"""Bisection in several dimensions, for equations that are rough or have steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_MAX_STEPS = 400


class _State(NamedTuple):
    x: Array
    length: Array
    direction: Array
    steps: Array


def bisect(
    function: Callable[[Array], Array], start: Array, scale: Array, tolerance: float
) -> Array:
    """A point near `start` at which each coordinate of `function` crosses 0 upwards, or NaN.

    Each coordinate walks against its sign, in steps of its own that halve whenever they turn round
    and end below `tolerance` times `scale`. That needs a slope which is, on the whole, close to a
    positive diagonal. Newton's method would stall at a bump, or follow a tail that fades to 0.
    """

    def found(state: _State) -> Array:
        return (state.length < tolerance * scale).all()

    def unfinished(state: _State) -> Array:
        return ~found(state) & (state.steps < _MAX_STEPS) & jnp.isfinite(state.x).all()

    def step(state: _State) -> _State:
        value = function(state.x)
        direction = jnp.where((value == 0).all(), jnp.nan, jnp.sign(value))  # a tail, not a root
        length = state.length * jnp.where(direction * state.direction > 0, 1.2, 0.5)
        length = jnp.minimum(length, scale / 2)
        return _State(state.x - direction * length, length, direction, state.steps + 1)

    last = lax.while_loop(unfinished, step, _State(start, scale / 4, 0 * start, jnp.int32(0)))
    return jnp.where(found(last), last.x, jnp.nan)
