"""The unit of work: simulate and fit a run of replicates, wherever the task is sent."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsurv.numerics.padding import pad
from jaxsurv.study.batches import Batcher
from jaxsurv.study.parts import Description, Estimator, Outcome, PyTree
from jaxsurv.study.plan import Series
from jaxsurv.study.replicates import Replicate, replicates, room_for, simulate

VERSION = version("jaxsurv")


class Task(NamedTuple):
    """Some replicates of one series."""

    series: Series
    seed: int
    numbers: range
    batcher: Batcher
    version: str = VERSION


class Fits(NamedTuple):
    """The outcomes of consecutive replicates, a row for each."""

    coef: NDArray[np.float64]  # (r, p)
    se: NDArray[np.float64]  # (r, p), or (r, 0) if the estimator gives none
    converged: NDArray[np.bool_]  # (r,)
    statistics: NDArray[np.float64]  # (r, k)
    names: NDArray[np.str_]  # (k,) of the statistics

    @property
    def failed(self) -> NDArray[np.bool_]:
        """Which fits did not converge, or gave a number that no estimate or error can be."""
        sound = np.isfinite(self.coef).all(axis=1) & (np.isfinite(self.se) & (self.se >= 0)).all(
            axis=1
        )
        return ~(self.converged & sound)


def compute(task: Task) -> Fits:
    """Carry out a task."""
    if task.version != VERSION:
        raise ValueError(f"a worker has jaxsurv {VERSION}, but the study runs on {task.version}")
    # Threads and workers inherit neither setting; the second keeps a longer vector's first draws.
    with jax.enable_x64(True), jax.threefry_partitionable(True):
        try:
            numbers, room = task.numbers, room_for(task.series.design)
            runs = (numbers[first : first + room] for first in range(0, len(numbers), room))
            return _stacked([one for run in runs for one in _outcomes(task, run)], task.series)
        except Exception as error:
            error.add_note(
                f"in cell {task.series.cell!r}, method {task.series.method!r}, "
                f"replicates {task.numbers.start} to {task.numbers.stop - 1}"
            )
            raise


def join(parts: Sequence[Fits], method: str) -> Fits:
    """Put runs of replicates end to end."""
    names = parts[0].names
    if len({(part.se.shape[1], *part.names) for part in parts}) > 1:
        raise ValueError(
            f"the fits of the method {method!r} differ in their statistics, or in having `se`; "
            "give NaN for what a fit lacks"
        )
    columns = zip(*(part[:-1] for part in parts), strict=True)
    return Fits._make([*map(np.concatenate, columns), names])


def _outcomes(task: Task, numbers: range) -> list[Outcome]:
    cell, _, design, estimator = task.series
    wanted = replicates(task.seed, cell, numbers)
    data = simulate(design, wanted, task.batcher)
    if isinstance(estimator, Description):
        return [Outcome([], statistics=design.describe(one)) for one in data]
    # Copies, which an estimator may change.
    data = [_padded(estimator, estimator.prepare(jax.tree.map(np.array, one))) for one in data]
    inputs = list(zip(data, wanted, strict=True))
    if estimator.on_host():
        return [_fit(estimator, item) for item in inputs]
    return task.batcher.map(_fit, estimator, inputs)


def _fit(estimator: Estimator, item: tuple[PyTree, Replicate]) -> Outcome:
    data, replicate = item
    return estimator.fit(data, replicate.fit_key())


def _padded(estimator: Estimator, data: PyTree) -> PyTree:
    data = jax.tree.map(np.asarray, data)
    if type(estimator).padded_size is Estimator.padded_size:
        return data
    lengths = {array.shape[:1] for array in jax.tree.leaves(data)}
    if len(lengths) != 1 or () in lengths:
        raise ValueError("to be padded, all arrays of a data set need the same number of rows")
    (rows,) = lengths.pop()
    size = max(rows, estimator.padded_size(rows))
    return jax.tree.map(lambda array: pad(array, size), data)


def _stacked(outcomes: list[Outcome], series: Series) -> Fits:
    parameters = list(series.truth())

    def vector(name: str, value: PyTree) -> NDArray:
        array = np.atleast_1d(np.array(value, float))
        if array.shape != (len(parameters),):
            raise ValueError(
                f"the method {series.method!r} gave `{name}` of shape {array.shape}, "
                f"for the parameters {parameters}"
            )
        return array[None]

    def row(outcome: Outcome) -> Fits:
        if not isinstance(outcome, Outcome):
            raise ValueError(f"the method {series.method!r} must return a jaxsurv.study.Outcome")
        statistics = dict(sorted((outcome.statistics or {}).items()))
        return Fits(
            vector("coef", outcome.coef),
            np.empty((1, 0)) if outcome.se is None else vector("se", outcome.se),
            np.array([bool(outcome.converged)]),
            np.array([[float(value) for value in statistics.values()]]),
            np.array(list(statistics), str),
        )

    return join([row(outcome) for outcome in outcomes], series.method)
