"""The unit of work: simulate and fit a run of replicates, wherever the task is sent."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsurv.numerics.padding import pad
from jaxsurv.numerics.tuning import Tuning
from jaxsurv.study.batches import Batcher, is_out_of_memory
from jaxsurv.study.devices import on_own_device
from jaxsurv.study.on_device import can_stay_on_device, outcomes_on_device
from jaxsurv.study.parts import Description, Estimator, Outcome, PyTree
from jaxsurv.study.plan import Series
from jaxsurv.study.replicates import fit_replicate, replicates, room_for, simulate, stack_of
from jaxsurv.study.selection import pads, rows_to_pad
from jaxsurv.version import VERSION


class Task(NamedTuple):
    """Some replicates of one series."""

    series: Series
    seed: int
    numbers: range
    batcher: Batcher
    tuning: Tuning | None = None  # by default, that of the device where it runs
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
    with jax.enable_x64(True), jax.threefry_partitionable(True), on_own_device(task.tuning):
        try:
            return _in_runs(task, task.numbers, room_for(task.series.design))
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


def _in_runs(task: Task, numbers: range, room: int) -> Fits:
    """Take `room` replicates at a time, and half as many if their data exhaust the memory."""
    parts = []
    while numbers:
        run = numbers[:room]
        try:
            parts.append(_fit_all(task, np.array(run)))
            numbers = numbers[room:]
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if len(run) == 1:
                raise MemoryError("the device has too little memory for one replicate") from error
            room = len(run) // 2
    return join(parts, task.series.method)


def _fit_all(task: Task, numbers: NDArray) -> Fits:
    """On the device as far as possible, and the rest by way of NumPy."""
    series, done, parts = task.series, [numbers[:0]], []
    as_fits = partial(_as_fits, method=series.method, parameters=list(series.truth()))
    if can_stay_on_device(series):
        wanted = stack_of(task.seed, series.cell, numbers)
        for some, outcomes in outcomes_on_device(series, wanted, task.batcher):
            done.append(some)
            parts.append(as_fits(outcomes))
    if len(rest := np.setdiff1d(numbers, np.concatenate(done))):
        done.append(rest)
        for outcome in _outcomes_by_numpy(task, rest):
            parts.append(as_fits(jax.tree.map(lambda v: np.asarray(v)[None], outcome)))
    fits, order = join(parts, series.method), np.argsort(np.concatenate(done))
    return Fits._make([*(array[order] for array in fits[:-1]), fits.names])


def _outcomes_by_numpy(task: Task, numbers: NDArray) -> list[Outcome]:
    cell, _, design, estimator = task.series
    wanted = replicates(task.seed, cell, numbers)
    data = simulate(design, wanted, task.batcher)
    if isinstance(estimator, Description):
        return [Outcome(np.zeros(0), statistics=dict(design.describe(one))) for one in data]
    # Copies, which an estimator may change.
    data = [_padded(estimator, estimator.prepare(jax.tree.map(np.array, one))) for one in data]
    inputs = list(zip(data, wanted, strict=True))
    if estimator.on_host():
        return [fit_replicate(estimator, item) for item in inputs]
    return task.batcher.map(fit_replicate, estimator, inputs)


def _padded(estimator: Estimator, data: PyTree) -> PyTree:
    data = jax.tree.map(np.asarray, data)
    if not pads(estimator):
        return data
    rows = rows_to_pad(data)
    size = max(rows, estimator.padded_size(rows))
    return jax.tree.map(lambda array: pad(array, size), data)


def _as_fits(outcomes: Outcome, method: str, parameters: list[str]) -> Fits:
    """Check a stack of outcomes."""
    count = len(outcomes.converged)

    def vectors(name: str, array: NDArray) -> NDArray:
        if np.shape(array)[1:] != (len(parameters),):
            raise ValueError(
                f"the method {method!r} gave `{name}` of shape {np.shape(array)[1:]}, "
                f"for the parameters {parameters}"
            )
        return array

    statistics = dict(sorted((outcomes.statistics or {}).items()))
    return Fits(
        vectors("coef", outcomes.coef),
        np.empty((count, 0)) if outcomes.se is None else vectors("se", outcomes.se),
        np.array(outcomes.converged, bool).reshape(count),
        np.array([v.reshape(count) for v in statistics.values()], float)
        .reshape(len(statistics), count)
        .T,
        np.array(list(statistics), str),
    )
