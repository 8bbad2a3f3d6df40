"""``vmap`` in chunks that fit in memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, subjaxprs

MEMORY = 2**29  # bytes for one chunk
_LIVE_ARRAYS = 12  # how many arrays of the largest size a program is taken to hold at once


def chunk_size(function: Callable[..., Any], *arguments: Any, most: int) -> int:
    """How many calls of `function` to batch: at most `most`, and no more than fit in `MEMORY`."""
    largest = _largest_array(jax.make_jaxpr(function)(*arguments).jaxpr)
    return max(1, min(most, MEMORY // (_LIVE_ARRAYS * largest)))


def map_in_chunks(function: Callable[[Array], Array], values: Array, most: int) -> Array:
    """Apply `function` to each of `values`, batching at most `most` calls at a time."""
    function = jax.jit(function)
    size = len(values)
    chunks = -(-size // chunk_size(function, values[0], most=most))
    if chunks == size:  # a batch of one is slower than none
        return lax.map(function, values)
    # Chunks of equal size compile once; a remainder would compile again.
    filled = jnp.resize(values, (chunks, -(-size // chunks)))
    results = lax.map(jax.vmap(function), filled)
    return results.reshape(-1, *results.shape[2:])[:size]


def _largest_array(program: Jaxpr) -> int:
    """Bytes in the largest array that a program computes, at 8 for each element."""
    own = [getattr(var.aval, "size", 1) * 8 for step in program.eqns for var in step.outvars]
    return max([8, *own, *map(_largest_array, subjaxprs(program))])
