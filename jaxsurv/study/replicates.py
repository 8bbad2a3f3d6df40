"""The data of each replicate, which depend on the seed, the cell and its number alone."""

import hashlib
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsurv.study.batches import Batcher
from jaxsurv.study.parts import Design, PyTree, RaggedDesign

MAX_ROWS = 2**24
_MEMORY = 2**26  # bytes of data for one task


class Replicate(NamedTuple):
    """Where the random numbers of one replicate come from. A change here changes every study."""

    stream: NDArray[np.uint32]  # (2, 2) the keys of its cell, for data and for fits
    number: np.uint32

    def data_key(self) -> Array:
        """The key of the simulation."""
        return self._key(0)

    def fit_key(self) -> Array:
        """The key of the fit, the same for all methods."""
        return self._key(1)

    def _key(self, use: int) -> Array:
        cell = jax.random.wrap_key_data(self.stream[use], impl="threefry2x32")
        return jax.random.fold_in(cell, self.number)


def replicates(seed: int, cell: str, numbers: range) -> list[Replicate]:
    """The replicates of a cell with these numbers."""
    digest = hashlib.sha256(f"{seed} {cell}".encode()).digest()
    stream = np.frombuffer(digest, "<u4", count=4).astype(np.uint32).reshape(2, 2)
    return [Replicate(stream, np.uint32(number)) for number in numbers]


def simulate(design: Design, wanted: list[Replicate], batcher: Batcher) -> list[PyTree]:
    """The data sets as NumPy, each at its own length."""
    if not isinstance(design, RaggedDesign):
        return batcher.map(_draw, design, wanted)
    return _whole(design, wanted, max(1, design.capacity()), batcher)


@lru_cache(maxsize=1024)
def room_for(design: Design) -> int:
    """How many data sets of a design to hold in memory at once."""
    draw = partial(_draw, design)
    if isinstance(design, RaggedDesign):
        draw = partial(_draw_rows, design, capacity=max(1, design.capacity()))
    shapes = jax.tree.leaves(jax.eval_shape(draw, *replicates(0, "", range(1))))
    return max(1, _MEMORY // max(1, sum(shape.size * shape.dtype.itemsize for shape in shapes)))


def _whole(
    design: RaggedDesign, wanted: list[Replicate], capacity: int, batcher: Batcher
) -> list[PyTree]:
    if capacity > MAX_ROWS:
        raise ValueError(f"a data set of the design {design!r} needs over {MAX_ROWS:,} rows")
    drawn = batcher.map(_draw_rows, design, wanted, capacity)
    if any(leaf.shape[:1] != (capacity,) for leaf in jax.tree.leaves(drawn[0][0])):
        raise ValueError("each array from simulate_rows must have `capacity` rows")
    data = [_first(rows, count) for rows, count in drawn]
    full = [index for index, (_, count) in enumerate(drawn) if count >= capacity]
    longer = (
        _whole(design, [wanted[index] for index in full], 2 * capacity, batcher) if full else []
    )
    for index, rows in zip(full, longer, strict=True):
        # Fresh rows in place of a long data set would favour short ones.
        if not jax.tree.all(jax.tree.map(_same, data[index], _first(rows, capacity))):
            raise ValueError(
                f"simulate_rows of {design!r} gives other rows when its capacity is larger; "
                "draw one vector from each key, and no matrix"
            )
        data[index] = rows
    return data


def _first(rows: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda array: array[:count], rows)


def _same(a: NDArray, b: NDArray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, equal_nan=True)


def _draw(design: Design, replicate: Replicate) -> PyTree:
    return design.simulate(replicate.data_key())


def _draw_rows(design: RaggedDesign, replicate: Replicate, capacity: int) -> PyTree:
    return design.simulate_rows(replicate.data_key(), capacity)
