"""Sums over all larger or all smaller values, from one sort."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.numerics.running import running


class Ranking(NamedTuple):
    """Values in ascending order, with their ties.

    The sums take and return arrays in that order, with any trailing axes: apply ``array[order]``
    before, and `unsort` after.
    """

    order: Array  # (m,) the row at each place
    first: Array  # (m,) the first place with the same value
    last: Array  # (m,) the last such place

    def sum_from(self, addend: Array) -> Array:
        """At each place, the sum over the places whose value is at least as large."""
        return running(jnp.add, addend, jnp.zeros_like(addend[0]), reverse=True)[self.first]

    def sum_through(self, addend: Array) -> Array:
        """At each place, the sum over the places whose value is at most as large."""
        return running(jnp.add, addend, jnp.zeros_like(addend[0]))[self.last]

    def unsort(self, array: Array) -> Array:
        """Put an array back in the order of the rows."""
        return jnp.zeros_like(array).at[self.order].set(array, unique_indices=True)


def rank(values: Array) -> Ranking:
    """Sort finite values. Those closer than about 1e-12 of their range count as tied."""
    size = values.shape[0]
    place = jnp.arange(size, dtype=jnp.int32)
    values = lax.stop_gradient(values)
    if jax.enable_x64.value:
        # XLA sorts one integer key several times faster than a value with its index.
        index_bits = max(size.bit_length(), 22)
        span = jnp.maximum(jnp.ptp(values), jnp.finfo(values.dtype).tiny)
        level = ((values - values.min()) / span * 2.0 ** (62 - index_bits)).astype(jnp.int64)
        key = lax.sort((level << index_bits) | place, is_stable=False)
        order = (key & (2**index_bits - 1)).astype(jnp.int32)
        # Values that differ only by rounding can fall on neighbouring levels.
        rises = jnp.diff(key >> index_bits) > 1
    else:
        order = jnp.argsort(values)
        rises = jnp.diff(values[order]) > 0
    edge = jnp.ones(1, dtype=bool)
    opening = jnp.where(jnp.concatenate([edge, rises]), place, 0)
    closing = jnp.where(jnp.concatenate([rises, edge]), place, size)
    first = running(jnp.maximum, opening, place[0])
    return Ranking(order, first, running(jnp.minimum, closing, place[-1], reverse=True))
