"""Replicates that stay on the device from their keys to their estimates.

The host reads only how many rows each data set keeps, in order to group those of one padded size.
It does no work for any single replicate, which would take longer than a GPU takes to fit it.
"""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsurv.numerics.tuning import tuning
from jaxsurv.study.batches import Batcher
from jaxsurv.study.identity import is_built_in
from jaxsurv.study.parts import Description, Design, Estimator, Outcome, PyTree
from jaxsurv.study.plan import Series
from jaxsurv.study.replicates import Replicate, bytes_of, fit_replicate, simulate_on_device
from jaxsurv.study.selection import Kept, Selecting, all_rows, is_kept, pads, rows_to_pad


def can_stay_on_device(series: Series) -> bool:
    """Whether that pays, and no user's code in NumPy comes between the data and the fit."""
    estimator = series.estimator
    if not tuning().parallel or estimator.on_host() or not bytes_of(series.design):
        return False
    if isinstance(estimator, Description):
        return is_built_in(type(series.design))  # only their `describe` can be traced
    return type(estimator).prepare in (Estimator.prepare, Selecting.prepare)


def outcomes_on_device(
    series: Series, wanted: Replicate, batcher: Batcher
) -> Iterator[tuple[NDArray, Outcome]]:
    """Of a stack of replicates, yield the numbers of some with their outcomes, in any order.

    It leaves out the rare data sets that outgrow the capacity of a ragged design.
    """
    design, estimator = series.design, series.estimator
    for drawn, data, count, whole in simulate_on_device(design, wanted, batcher):
        if isinstance(estimator, Description):
            yield drawn.number[whole], _to_host(describe(design, data, count), whole)
            continue
        selection, counts = select(estimator, data, count)
        for sizes, members in _by_size(estimator, selection, jax.device_get(counts), whole):
            take = partial(_take, selection, drawn, sizes)
            shapes = jax.eval_shape(take, members[:1])
            one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), shapes)
            for places, found in batcher.programs(fit_replicate, estimator, one).run(take, members):
                yield drawn.number[places], _to_host(found, np.arange(len(places)))


@partial(jax.jit, static_argnums=0)
def describe(design: Design, data: PyTree, count: Array | None) -> Outcome:
    """The figures of a stack of data sets, whose rows beyond their `count` are set to 0."""

    def one(data: PyTree, count: Array | None) -> Outcome:
        if count is not None:
            data = jax.tree.map(lambda a: _rows(Kept(a, _real(a, count), None), len(a)), data)
        return Outcome(jnp.zeros(0), None, jnp.array(True), design.describe(data))

    return jax.vmap(one)(data, count)


@partial(jax.jit, static_argnums=0)
def select(estimator: Estimator, data: PyTree, count: Array | None) -> tuple[PyTree, list[Array]]:
    """The selections from a stack of data sets, and how many rows each `Kept` of them keeps."""

    def one(data: PyTree, count: Array | None) -> tuple[PyTree, list[Array]]:
        real: Array | bool = True
        if count is not None:
            real = _real(jax.tree.leaves(data)[0], count)
        if isinstance(estimator, Selecting):
            selection = estimator.select(data, real)
        elif count is None and pads(estimator):
            selection = all_rows(data, jnp.ones(rows_to_pad(data), bool))
        else:
            selection = all_rows(data, real)
        return selection, [node.keep.sum() for node in _kept_in(selection)]

    return jax.vmap(one)(data, count)


def _by_size(
    estimator: Estimator, selection: PyTree, counts: list[NDArray], places: NDArray
) -> Iterator[tuple[tuple[int, ...], NDArray]]:
    """Group the data sets at `places` by the sizes to which their arrays are padded."""
    table = np.zeros((len(places), len(counts)), int)
    for column, (node, count) in enumerate(zip(_kept_in(selection), counts, strict=True)):
        distinct, which = np.unique(count[places], return_inverse=True)
        size = node.size or estimator.padded_size
        table[:, column] = np.array([max(rows, size(rows)) for rows in distinct.tolist()])[which]
    kinds, kind = np.unique(table, axis=0, return_inverse=True)
    for number, sizes in enumerate(kinds.tolist()):
        yield tuple(sizes), places[kind.ravel() == number]


@partial(jax.jit, static_argnames="sizes")
def _take(
    selection: PyTree, drawn: Replicate, sizes: tuple[int, ...], places: Array
) -> tuple[PyTree, Replicate]:
    """The data sets at `places`, cut and padded to their `sizes`, with their replicates."""

    def one(selection: PyTree) -> PyTree:
        size = iter(sizes)
        return jax.tree.map(
            lambda node: _rows(node, next(size)) if is_kept(node) else node,
            selection,
            is_leaf=is_kept,
        )

    selection, drawn = jax.tree.map(lambda array: array[places], (selection, drawn))
    return jax.vmap(one)(selection), drawn


def _rows(node: Kept, size: int) -> Array:
    """The kept rows, followed by zeros."""
    (rows,) = jnp.nonzero(node.keep, size=size, fill_value=len(node.keep))
    return node.array.at[rows].get(mode="fill", fill_value=0)


def _real(array: Array, count: Array) -> Array:
    return jnp.arange(len(array)) < count


def _kept_in(selection: PyTree) -> list[Kept]:
    return list(filter(is_kept, jax.tree.leaves(selection, is_leaf=is_kept)))


def _to_host(outcomes: Outcome, places: NDArray) -> Outcome:
    return jax.tree.map(lambda array: np.asarray(array)[places], outcomes)
