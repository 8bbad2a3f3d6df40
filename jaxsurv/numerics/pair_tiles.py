"""Sums over all pairs of rows, a square tile at a time, in memory linear in the rows."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

PyTree = Any


def row_sums(
    kernel: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    rows: PyTree,
    used: Array | None = None,
) -> PyTree:
    """For each row, add up what its pairs with all rows give it.

    ``kernel(a, b)`` gets two blocks of `rows` and returns what their pairs add to the rows of `a`
    and to the rows of `b`, so each unordered pair is evaluated once. All arrays have the rows on
    their *last* axis, which is what makes the kernel's matrix products fast. The last block is
    filled up with zeros, which must add nothing. If only the first `used` rows matter, the blocks
    after them are passed over.
    """
    size = jax.tree.leaves(rows)[0].shape[-1]
    tile = _tile_for(size)
    count = -(-size // tile)

    def split(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count * tile - size)])
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], count, tile), -2, 0)

    def join(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], count * tile)[..., :size]

    blocks, numbers = jax.tree.map(split, rows), np.arange(count, dtype=np.int32)
    one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), blocks)
    kernel = jax.jit(kernel)  # traced once for its shapes and its use
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(kernel, one, one))

    def only_if(wanted: Array, function: Callable) -> Callable:
        return partial(lax.cond, wanted, function, lambda a, b: nothing)

    # Derivatives compute a tile again, where they would store all tiles.
    @partial(jax.checkpoint, prevent_cse=False)
    def add_tile(i: Array, a: PyTree, total: PyTree, column: tuple) -> tuple[PyTree, PyTree]:
        j, b = column
        # Two branches, as vmap computes both sides of one whose condition differs in a batch.
        # A branch also stops XLA from fusing the slicing into the kernel, at twice the cost.
        function = kernel if used is None else only_if(j * tile < used, kernel)
        sums = only_if(i <= j, function)(a, b)
        # A block against itself has each pair twice.
        for_a, for_b = jax.tree.map(lambda array: jnp.where(i == j, array / 2, array), sums)
        return _add(total, for_a), for_b

    def add_strip(totals: PyTree, strip: tuple) -> tuple[PyTree, PyTree]:
        for_a, for_all = lax.scan(partial(add_tile, *strip), nothing[0], (numbers, blocks))
        return _add(totals, for_all), for_a

    empty = jax.tree.map(lambda array: jnp.zeros((count, *array.shape), array.dtype), nothing[0])
    return jax.tree.map(join, _add(*lax.scan(add_strip, empty, (numbers, blocks))))


def _tile_for(size: int) -> int:
    """Small tiles waste less on the diagonal, but XLA shares only large ones between cores."""
    count = 8 if size < 1024 else math.ceil(size / 344)
    return min(size, max(64, 8 * math.ceil(size / count / 8)))


def _add(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, left, right)


def pair_sum(
    function: Callable[[PyTree, PyTree], Array], rows: PyTree, weights: Array | None = None
) -> Array:
    r"""Compute :math:`\sum_{a,b} w_a w_b f(\text{row}_a, \text{row}_b)` in bounded memory.

    The sum runs over all ordered pairs, each row with itself included. It works under ``jit``,
    ``vmap``, ``grad`` and ``hessian``, and none of them builds an array of all pairs. It adds in
    float64 if JAX's 64-bit mode is on, and otherwise in float32.

    Parameters
    ----------
    function : callable
        Takes two single rows, and returns a scalar or an array.
    rows : pytree of arrays
        Each with the rows on its first axis.
    weights : (m,) array, optional
        1 by default.

    Examples
    --------
    >>> float(pair_sum(lambda a, b: jnp.abs(a - b), jnp.array([1.0, 2.0, 4.0])))
    12.0
    """
    rows = jax.tree.map(jnp.asarray, rows)
    size = len(jax.tree.leaves(rows)[0])
    # Never a narrower float than JAX's default: counts of pairs soon outgrow float32.
    weights = jnp.ones(size) if weights is None else jnp.asarray(weights, float)
    if not size or {weights.shape, *(a.shape[:1] for a in jax.tree.leaves(rows))} != {(size,)}:
        raise ValueError("the arrays in rows, and the weights, must have the same length, above 0")
    count = -(-size // 128)
    place = np.arange(count * -(-size // count)).reshape(count, -1)
    # Padding repeats the last row, since `function` may be undefined at zeros.
    blocks, weights = jax.tree.map(lambda array: array[place.clip(max=size - 1)], (rows, weights))
    weighted = blocks, jnp.where(place < size, weights, 0)
    on_tile = jax.vmap(jax.vmap(function, (None, 0), -1), (0, None), -2)

    # Derivatives compute tiles and strips again, where they would store them all. `row_sums` would
    # gain nothing from symmetry here, and it stores each strip's totals in a gradient's gradient.
    @partial(jax.checkpoint, prevent_cse=False)
    def tile(a: tuple, b: tuple) -> Array:
        return on_tile(a[0], b[0]) @ b[1] @ a[1]

    @partial(jax.checkpoint, prevent_cse=False)
    def strip(a: tuple) -> Array:
        return lax.map(partial(tile, a), weighted).sum(axis=0)

    return lax.map(strip, weighted).sum(axis=0)
