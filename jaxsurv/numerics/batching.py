"""``vmap`` in chunks that fit in memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, subjaxprs

from jaxsurv.numerics.tuning import tuning

_LIVE_ARRAYS = 12  # how many arrays of the largest size a program is taken to hold at once


def chunk_size(function: Callable[..., Any], *arguments: Any, most: int) -> int:
    """How many calls of `function` to batch: at most `most`, and no more than fit in memory."""
    bytes_each = 8 * _LIVE_ARRAYS * largest_array(function, *arguments)
    return max(1, min(most, tuning().memory // bytes_each))


def largest_array(function: Callable[..., Any], *arguments: Any) -> int:
    """How many numbers are in the largest array that one call computes."""

    def largest(program: Jaxpr) -> int:
        own = [getattr(var.aval, "size", 1) for step in program.eqns for var in step.outvars]
        return max([1, *own, *map(largest, subjaxprs(program))])

    return largest(jax.make_jaxpr(function)(*arguments).jaxpr)


def map_in_chunks(function: Callable[[Array], Array], values: Array, most: int) -> Array:
    """Apply `function` to each of `values`, batching at most `most` calls at a time."""
    function = jax.jit(function)
    size = len(values)
    chunks = -(-size // chunk_size(function, values[0], most=most))
    if chunks == size:  # a batch of one is slower than none
        return lax.map(function, values)
    # Chunks of equal size compile once; a remainder would compile again.
    filled = jnp.resize(values, (chunks, -(-size // chunks), *values.shape[1:]))
    results = lax.map(jax.vmap(function), filled)
    return results.reshape(-1, *results.shape[2:])[:size]


def map_passes(function: Callable[[Array], Array], values: Array) -> Array:
    """Apply a pass over the data to each of a few `values`: in turn, or side by side on a GPU."""
    if tuning().parallel:
        return map_in_chunks(function, values, len(values))
    return lax.map(function, values)
