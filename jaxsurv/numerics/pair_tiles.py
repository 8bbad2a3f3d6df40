"""Sums over all pairs of rows, a square tile at a time, in memory linear in the rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

PyTree = Any


def row_sums(kernel: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], rows: PyTree) -> PyTree:
    """For each row, add up what its pairs with all rows give it.

    ``kernel(a, b)`` gets two blocks of `rows` and returns what their pairs add to the rows of `a`
    and to the rows of `b`, so each unordered pair is evaluated once. All arrays have the rows on
    their *last* axis, which is what makes the kernel's matrix products fast. The last block is
    filled up with zeros, which must add nothing.
    """
    size = jax.tree.leaves(rows)[0].shape[-1]
    tile = min(size, 128 if size > 192 or size == 128 else 64)
    count = -(-size // tile)

    def split(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count * tile - size)])
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], count, tile), -2, 0)

    def join(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], count * tile)[..., :size]

    blocks = jax.tree.map(split, rows)

    def block(index: Array | int) -> PyTree:
        return jax.tree.map(lambda array: _at(array, index), blocks)

    kernel = jax.jit(kernel)  # traced once for its shapes and its use
    shapes = jax.eval_shape(kernel, block(0), block(0))
    nothing = jax.tree.map(jnp.zeros_like, shapes)

    @jax.checkpoint  # derivatives compute a tile again, where they would store all tiles
    def evaluate(i: Array, j: Array) -> tuple[PyTree, PyTree]:
        # The branch also stops XLA from fusing the slicing into the kernel, at twice the cost.
        return lax.cond(i <= j, kernel, lambda a, b: nothing, block(i), block(j))

    def add_tile(index: Array, totals: PyTree) -> PyTree:
        i, j = lax.div(index, count), lax.rem(index, count)
        share = jnp.where(i == j, 0.5, 1.0)  # a diagonal tile holds its pairs twice
        return jax.tree.map(
            lambda total, for_a, for_b: _add(_add(total, i, share * for_a), j, share * for_b),
            totals,
            *evaluate(i, j),
        )

    empty = jax.tree.map(lambda s: jnp.zeros((count, *s.shape), s.dtype), shapes[0])
    return jax.tree.map(join, lax.fori_loop(0, count * count, add_tile, empty))


def _at(array: Array, index: Array | int) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _add(array: Array, index: Array, addend: Array) -> Array:
    total = _at(array, index) + addend
    return lax.dynamic_update_index_in_dim(array, total, index, 0, allow_negative_indices=False)


def pair_sum(
    function: Callable[[PyTree, PyTree], Array], rows: PyTree, weights: Array | None = None
) -> Array:
    r"""Compute :math:`\sum_{a,b} w_a w_b f(\text{row}_a, \text{row}_b)` in bounded memory.

    The sum runs over all ordered pairs, each row with itself included. It works under ``jit``,
    ``vmap``, ``grad`` and ``hessian``, and none of them builds an array of all pairs.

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
    if any(len(array) != size for array in jax.tree.leaves((rows, weights))):
        raise ValueError("the arrays in rows, and the weights, must have the same length")
    on_tile = jax.vmap(jax.vmap(function, (None, 0), -1), (0, None), -2)

    def kernel(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        # Blocks hold row numbers, so padding repeats row 0: `function` may be undefined at zeros.
        (number_a, weight_a), (number_b, weight_b) = a, b
        rows_a = jax.tree.map(lambda array: array[number_a], rows)
        rows_b = jax.tree.map(lambda array: array[number_b], rows)
        return on_tile(rows_a, rows_b) @ weight_b, on_tile(rows_b, rows_a) @ weight_a

    weights = jnp.ones(size, jnp.float32) if weights is None else jnp.asarray(weights) * 1.0
    return row_sums(kernel, (jnp.arange(size), weights)) @ weights
