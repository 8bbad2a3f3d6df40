"""Sums over all pairs of rows, in pieces of a size that suits the device.

There are two ways to go through the pairs. The plain one, for any function, cuts the rows by
`in_blocks` and takes one block after another: `over_blocks` against all rows, and `pair_sum`
against each other block. `row_sums` is for a function that gives both rows of a pair their terms
at once. It visits each pair only once, which halves the work of a rank fit.

In both, a derivative computes each piece again (``jax.checkpoint``), so that it never stores all
the pairs.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.numerics.tuning import full_precision, largest_array, tuning

PyTree = Any
Kernel = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]


@full_precision()
def pair_sum(
    function: Callable[[PyTree, PyTree], Array], rows: PyTree, weights: Array | None = None
) -> Array:
    r"""Compute :math:`\sum_{a,b} w_a w_b f(\text{row}_a, \text{row}_b)` in bounded memory.

    The sum runs over all ordered pairs, each row with itself included. It works under ``jit``,
    ``vmap``, ``grad`` and ``hessian``, and none of them stores all the pairs. It adds in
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
    one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), rows)
    height, width = tuning().plain_tile(size, lambda: largest_array(function, one, one))
    columns = in_blocks(rows, weights, width)
    on_tile = jax.vmap(jax.vmap(function, (None, 0), -1), (0, None), -2)

    # Two loops of `over_blocks` would give the same sum. Compiled for an H100 at 100,000 rows,
    # they need 3% more kernel launches, and the gradient of a fit needs 7.2 GB in place of 4.2 GB.
    @partial(jax.checkpoint, prevent_cse=False)
    def tile(a: tuple, b: tuple) -> Array:
        return on_tile(a[0], b[0]) @ b[1] @ a[1]

    @partial(jax.checkpoint, prevent_cse=False)
    def strip(a: tuple) -> Array:
        return lax.map(partial(tile, a), columns).sum(axis=0)

    strips = columns if height == width else in_blocks(rows, weights, height)
    return lax.map(strip, strips).sum(axis=0)


def in_blocks(rows: PyTree, weight: Array, most: int) -> tuple[PyTree, Array]:
    """Cut rows and their weights into equal blocks of at most `most`, along a new first axis.

    The last block is filled up with copies of the last row, which get the weight 0. Rows of zeros
    would not do, since a function may be undefined there.
    """
    size = len(weight)
    count = -(-size // most)
    place = np.arange(count * -(-size // count)).reshape(count, -1)
    rows, weight = jax.tree.map(lambda array: array[place.clip(max=size - 1)], (rows, weight))
    return rows, jnp.where(place < size, weight, 0)


def over_blocks(
    function: Callable[[PyTree, Array], PyTree],
    blocks: tuple[PyTree, Array],
    join: Callable[[Array, Array], Array] = jnp.add,
    empty: float = 0.0,
) -> PyTree:
    """Add up ``function(rows, weights)`` over the blocks of `in_blocks`.

    Another `join`, such as the minimum, needs the value `empty` that it leaves unchanged.
    """
    first = jax.tree.map(lambda array: jnp.asarray(array[0]), blocks)
    if len(blocks[1]) == 1:
        return function(*first)
    function = jax.jit(jax.checkpoint(function, prevent_cse=False))
    total = jax.tree.map(lambda part: jnp.full_like(part, empty), jax.eval_shape(function, *first))

    def add(total: PyTree, block: tuple) -> tuple[PyTree, None]:
        return jax.tree.map(join, total, function(*block)), None

    return lax.scan(add, total, blocks)[0]


def row_sums(kernel: Kernel, rows: PyTree, used: Array | None = None) -> PyTree:
    """For each row, add up what its pairs with all rows give it.

    ``kernel(a, b)`` gets two blocks of `rows` and returns what their pairs add to the rows of `a`
    and to the rows of `b`, so each unordered pair is evaluated once. All arrays have the rows on
    their *last* axis, which is what makes the kernel's matrix products fast. The last block is
    filled up with zeros, which must add nothing. If only the first `used` rows matter, a CPU passes
    over the blocks after them.
    """
    size = jax.tree.leaves(rows)[0].shape[-1]
    tile, parallel = tuning().symmetric_tile(size), tuning().parallel
    count = -(-size // tile)
    if parallel and count % 2 == 0:
        count += 1

    def split(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count * tile - size)])
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], count, tile), -2, 0)

    def join(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], count * tile)[..., :size]

    blocks = jax.tree.map(split, rows)
    one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), blocks)
    kernel = jax.jit(kernel)  # traced once for its shapes and its use
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(kernel, one, one)[0])
    if parallel:
        return jax.tree.map(join, _by_diagonals(kernel, blocks, nothing, count))
    needed = None if used is None else -(-used // tile)
    return jax.tree.map(join, _tile_by_tile(kernel, blocks, nothing, count, needed))


def _tile_by_tile(
    kernel: Kernel, blocks: PyTree, nothing: PyTree, count: int, needed: Array | None
) -> PyTree:
    """On a CPU, take the tiles above the diagonal in turn, among the first `needed` blocks."""
    numbers = np.arange(count, dtype=np.int32)

    def only_if(wanted: Array, function: Callable) -> Callable:
        return partial(lax.cond, wanted, function, lambda a, b: (nothing, nothing))

    @partial(jax.checkpoint, prevent_cse=False)
    def add_tile(i: Array, a: PyTree, total: PyTree, column: tuple) -> tuple[PyTree, PyTree]:
        j, b = column
        # The two conditions are kept apart. The first may differ within a batch, and vmap then
        # computes both of its branches, whereas the second still skips half of the tiles. A branch
        # also stops XLA from fusing the slicing into the kernel, which would double the time.
        function = kernel if needed is None else only_if(j < needed, kernel)
        for_a, for_b = _halved_if(i == j, only_if(i <= j, function)(a, b))
        return _add(total, for_a), for_b

    def add_strip(totals: PyTree, strip: tuple) -> tuple[PyTree, PyTree]:
        for_a, for_all = lax.scan(partial(add_tile, *strip), nothing, (numbers, blocks))
        return _add(totals, for_all), for_a

    return _add(*lax.scan(add_strip, _repeat(nothing, count), (numbers, blocks)))


def _by_diagonals(kernel: Kernel, blocks: PyTree, nothing: PyTree, count: int) -> PyTree:
    """On a GPU, place the blocks round a circle, and pair each with the one `offset` places on.

    With an odd `count` of blocks, the offsets up to half of it bring any two together just once.
    """

    def turn(arrays: PyTree, places: Array) -> PyTree:
        return jax.tree.map(lambda array: jnp.roll(array, places, axis=0), arrays)

    @partial(jax.checkpoint, prevent_cse=False)
    def add_strip(totals: PyTree, offset: Array) -> tuple[PyTree, None]:
        for_a, for_b = jax.vmap(kernel)(blocks, turn(blocks, -offset))
        return _add(totals, _halved_if(offset == 0, _add(for_a, turn(for_b, offset)))), None

    offsets = np.arange(count // 2 + 1, dtype=np.int32)
    return lax.scan(add_strip, _repeat(nothing, count), offsets)[0]


def _halved_if(same_block: Array, sums: PyTree) -> PyTree:
    """A block against itself has each pair twice."""
    return jax.tree.map(lambda array: jnp.where(same_block, array / 2, array), sums)


def _repeat(arrays: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda array: jnp.broadcast_to(array, (count, *array.shape)), arrays)


def _add(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, left, right)


def inner_products(a: Array, b: Array) -> Array:
    """Compute ``a.T @ b``, on a GPU term by term: XLA then need not store the whole matrix."""
    if not 0 < len(a) <= tuning().terms_written_out:
        return a.T @ b
    return reduce(jnp.add, (jnp.outer(left, right) for left, right in zip(a, b, strict=True)))
