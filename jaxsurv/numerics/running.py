"""Running sums and their kin, in the way that suits the device."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxsurv.numerics.tuning import tuning

T = TypeVar("T")
_NATIVE: dict[Any, Callable] = {
    jnp.add: lax.cumsum,
    jnp.maximum: lax.cummax,
    jnp.minimum: lax.cummin,
}


def running(join: Callable[[T, T], T], items: T, empty: T, *, reverse: bool = False) -> T:
    """Accumulate along the first axis by an associative `join`, which `empty` leaves unchanged."""
    if tuning().parallel and join in _NATIVE:  # a tree too, and it compiles many times faster
        return _NATIVE[join](items, reverse=reverse)
    # A tree of additions suits a GPU, and keeps the digits of a long sum in single precision.
    single = any(leaf.dtype == jnp.float32 for leaf in jax.tree.leaves(items))
    if single or tuning().parallel:
        return lax.associative_scan(join, items, reverse=reverse)

    # On a CPU a plain loop runs, and compiles, several times faster than even `lax.cumsum`.
    def step(earlier: T, later: T) -> tuple[T, T]:
        joined = join(earlier, later)
        return joined, joined

    return lax.scan(step, empty, items, reverse=reverse)[1]


def walk(step: Callable[[T, Any], tuple[T, Any]], start: T, items: Any) -> Any:
    """The outputs of ``lax.scan``, for cheap steps that no associative operation can join."""
    return lax.scan(step, start, items, unroll=tuning().steps_unrolled)[1]
