"""The rows that an estimator keeps, chosen by code that runs in NumPy and on a device alike.

Traced code cannot drop rows, because that changes a shape. So an estimator only marks them, and
the study cuts the arrays afterwards.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxsurv.numerics.padding import pad
from jaxsurv.study.parts import Estimator, PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kept:
    """It stands for ``array[keep]``, filled up with zeros to ``size(keep.sum())`` rows.

    Without a `size` of its own, it is padded to the estimator's `padded_size`.
    """

    array: Any
    keep: Any
    size: Callable[[int], int] | None = field(metadata={"static": True})


def kept(arrays: PyTree, keep: Any, size: Callable[[int], int] | None = None) -> PyTree:
    """Mark the same rows in each of some arrays."""
    return jax.tree.map(lambda array: Kept(array, keep, size), arrays)


def is_kept(node: Any) -> bool:
    """For ``is_leaf`` in the functions of ``jax.tree``."""
    return isinstance(node, Kept)


def cut(selection: PyTree) -> PyTree:
    """Carry out a selection in NumPy."""

    def rows(node: Any) -> Any:
        if not is_kept(node):
            return node
        array = np.asarray(node.array)[np.asarray(node.keep)]
        return pad(array, node.size(len(array))) if node.size else array

    return jax.tree.map(rows, selection, is_leaf=is_kept)


def all_rows(data: PyTree, real: Any) -> PyTree:
    """The selection of an estimator that takes the data as they are."""
    return data if real is True else kept(data, real)


def pads(estimator: Estimator) -> bool:
    """Whether an estimator has a `padded_size` of its own."""
    return type(estimator).padded_size is not Estimator.padded_size


def rows_to_pad(data: PyTree) -> int:
    """The number of rows that all arrays of a data set have."""
    lengths = {array.shape[:1] for array in jax.tree.leaves(data)}
    if len(lengths) != 1 or () in lengths:
        raise ValueError("to be padded, all arrays of a data set need the same number of rows")
    return lengths.pop()[0]


class Selecting(Estimator):
    """An estimator that prepares its data by `select`, so that they need not leave a GPU."""

    def select(self, data: PyTree, real: Any) -> PyTree:
        """The data for `fit`, with a `Kept` in place of each array that loses rows.

        `real` marks the rows that belong to the data set, or is True if all of them do.
        """
        return all_rows(data, real)

    def prepare(self, data: PyTree) -> PyTree:
        """Select and cut."""
        return cut(self.select(data, True))
