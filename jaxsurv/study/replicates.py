"""The data of each replicate, which depend on the seed, the cell and its number alone."""

import hashlib
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsurv.numerics.tuning import tuning
from jaxsurv.study.batches import Batcher
from jaxsurv.study.parts import Design, Estimator, Outcome, PyTree, RaggedDesign

MAX_ROWS = 2**24


class Replicate(NamedTuple):
    """Where the random numbers of one replicate come from. A change here changes every study.

    A stack of replicates has a further first axis in both arrays.
    """

    stream: NDArray[np.uint32]  # (2, 2) the keys of its cell, for data and for fits
    number: Any  # a uint32

    def data_key(self) -> Array:
        """The key of the simulation."""
        return self._key(0)

    def fit_key(self) -> Array:
        """The key of the fit, the same for all methods."""
        return self._key(1)

    def at(self, places: Any) -> "Replicate":
        """Some members of a stack, or one."""
        return Replicate(self.stream[places], self.number[places])

    def _key(self, use: int) -> Array:
        cell = jax.random.wrap_key_data(self.stream[use], impl="threefry2x32")
        return jax.random.fold_in(cell, self.number)


def stack_of(seed: int, cell: str, numbers: Any) -> Replicate:
    """The replicates of a cell with these numbers, as a stack."""
    digest = hashlib.sha256(f"{seed} {cell}".encode()).digest()
    stream = np.frombuffer(digest, "<u4", count=4).astype(np.uint32).reshape(2, 2)
    return Replicate(np.broadcast_to(stream, (len(numbers), 2, 2)), np.array(numbers, np.uint32))


def replicates(seed: int, cell: str, numbers: Any) -> list[Replicate]:
    """The same, one by one."""
    return list(map(stack_of(seed, cell, numbers).at, range(len(numbers))))


def simulate(design: Design, wanted: list[Replicate], batcher: Batcher) -> list[PyTree]:
    """The data sets as NumPy, each at its own length."""
    if not isinstance(design, RaggedDesign):
        return [data for data, _ in batcher.map(draw, design, wanted, None)]
    return _whole(design, wanted, capacity_of(design), batcher)


def simulate_on_device(
    design: Design, wanted: Replicate, batcher: Batcher
) -> Iterator[tuple[Replicate, PyTree, Array | None, NDArray]]:
    """Yield stacks of replicates with what `draw` gives, and the places of the whole data sets.

    The other places hold copies that fill up a batch, or data sets that outgrow the capacity.
    """
    capacity = capacity_of(design)
    programs = batcher.programs(draw, design, wanted.at(0), capacity)
    for places, (data, count) in programs.run(wanted.at, np.arange(len(wanted.number)), whole=True):
        size = len(jax.tree.leaves(data)[0])
        whole = np.arange(size) < len(places)
        if count is not None:
            whole &= np.asarray(count) < capacity
        yield wanted.at(np.resize(places, size)), data, count, np.flatnonzero(whole)


def draw(design: Any, replicate: Replicate, capacity: int | None) -> tuple[PyTree, Array | None]:
    """One data set. A ragged one has `capacity` rows, and comes with the count of its own."""
    if capacity is None:
        return design.simulate(replicate.data_key()), None
    if capacity > MAX_ROWS:
        raise ValueError(f"a data set of the design {design!r} needs over {MAX_ROWS:,} rows")
    rows, count = design.simulate_rows(replicate.data_key(), capacity)
    if any(jnp.shape(leaf)[:1] != (capacity,) for leaf in jax.tree.leaves(rows)):
        raise ValueError("each array from simulate_rows must have `capacity` rows")
    return rows, count


def fit_replicate(estimator: Estimator, item: tuple[PyTree, Replicate]) -> Outcome:
    """Fit a replicate's data with its key. Lists become arrays, so that outcomes can be stacked."""
    data, replicate = item
    found = estimator.fit(data, replicate.fit_key())
    if not isinstance(found, Outcome):
        raise ValueError("the method must return a jaxsurv.study.Outcome")
    xp: Any = np if estimator.on_host() else jnp
    coef = xp.atleast_1d(xp.asarray(np.nan if found.coef is None else found.coef, float))
    se = None if found.se is None else xp.atleast_1d(xp.asarray(found.se, float))
    return Outcome(coef, se, found.converged, dict(found.statistics or {}))


def capacity_of(design: Design) -> Any:
    """The rows with which a ragged design is first drawn; None for any other."""
    return max(1, design.capacity()) if isinstance(design, RaggedDesign) else None


def room_for(design: Design) -> int:
    """How many data sets of a design to hold in memory at once."""
    return max(1, tuning().data_memory // max(1, bytes_of(design)))


@lru_cache(maxsize=1024)
def bytes_of(design: Design) -> int:
    """The size of one data set, as it is first drawn."""
    one = partial(draw, design, capacity=capacity_of(design))
    shapes = jax.tree.leaves(jax.eval_shape(one, *replicates(0, "", range(1))))
    return sum(shape.size * shape.dtype.itemsize for shape in shapes)


def _whole(
    design: RaggedDesign, wanted: list[Replicate], capacity: int, batcher: Batcher
) -> list[PyTree]:
    drawn = batcher.map(draw, design, wanted, capacity)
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
