"""Run a study: find what is missing, compute it, and summarise."""

import heapq
import sys
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from numbers import Integral
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from tqdm import tqdm

from jaxsurv.errors import ConvergenceWarning
from jaxsurv.study import executors
from jaxsurv.study.batches import MAX_BATCH, Batcher
from jaxsurv.study.chunks import Fits, Task
from jaxsurv.study.config import MAX_REPLICATES, read
from jaxsurv.study.folder import Folder
from jaxsurv.study.parts import Design, Estimator
from jaxsurv.study.plan import DATA, Series, make_plan
from jaxsurv.study.results import Results

MAX_CHUNK = 100_000

Work = list[tuple[Series, list[range]]]  # the replicates that each series lacks


def run(
    config: str | PathLike | Mapping[str, Any],
    out: str | PathLike | None = None,
    *,
    replicates: int | None = None,
    cells: str | Sequence[str] = (),
    methods: str | Sequence[str] = (),
    designs: Mapping[str, type[Design]] | None = None,
    estimators: Mapping[str, type[Estimator]] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    batch_size: int | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
) -> Results:
    """Run a Monte Carlo study, or what is left of it.

    The data of a replicate depend on the seed, the name of its cell and its number, and on no other
    argument. Failed fits are counted in the summary, and warned of with `ConvergenceWarning`.

    Parameters
    ----------
    config : path or dict
        A TOML file, the name of a published one such as "lyu_table1", or a dict with the same keys.
    out : path, optional
        The folder for the results: a new or empty one, or one from the same config, whose finished
        replicates are used. By default nothing is kept on disk.
    replicates : int, optional
        In place of the config's number.
    cells : str or list of str, optional
        Only the cells with these settings, such as ``"n=100 cp=0.25"``.
    methods : str or list of str, optional
        Only the methods of these names.
    designs, estimators : dict, optional
        Your own subclasses of `Design` and `Estimator`, by the names that the config gives them.
    workers : int, optional
        Run on a new local Dask cluster of this many processes.
    scheduler : str or Dask cluster, optional
        Run on this Dask cluster.
    batch_size : int, optional
        The most replicates that one device computes at once, if memory allows. By default it is 1
        on a CPU, whose cores take a chunk each, and otherwise the device's share of a chunk.
    chunk_size : int, optional
        The replicates in one task and one file; by default the estimator's choice.
    progress : bool
        Show a bar with the time left on standard error.
    """
    _check_count("replicates", replicates, MAX_REPLICATES)
    _check_count("workers", workers, executors.MAX_WORKERS)
    _check_count("batch_size", batch_size, MAX_BATCH)
    _check_count("chunk_size", chunk_size, MAX_CHUNK)
    if workers is not None and scheduler is not None:
        raise ValueError("give workers, for a local cluster, or scheduler, but not both")
    plan = make_plan(read(config), designs or {}, estimators or {})
    chosen = plan.choose(_as_list(cells), _as_list(methods))
    count = int(replicates or plan.config.replicates)
    name = uuid.uuid4().hex

    def tasks(series: Series, gaps: list[range]) -> Iterator[Task]:
        size = chunk_size or series.estimator.chunk_size()
        _check_count("chunk_size", size, MAX_CHUNK)
        batcher = Batcher(name, batch_size, size)
        for gap in gaps:
            for first in range(0, len(gap), size):
                yield Task(series, plan.config.seed, gap[first : first + size], batcher)

    with TemporaryDirectory() if out is None else nullcontext(out) as path:
        folder = Folder(Path(path).expanduser(), plan.identity())
        work = [(series, gaps) for series in chosen if (gaps := folder.missing(series, count))]
        for place, own in _stages(work, workers, scheduler):
            folder.check_version()
            # All series advance together, so the pace so far tells the time left.
            mixed = heapq.merge(*(tasks(*item) for item in own), key=lambda t: t.numbers.start)
            with place as (executor, queue), _bar(own, progress) as bar:

                def keep(task: Task, fits: Fits, bar: tqdm = bar) -> None:
                    folder.save(task.series, task.numbers, fits)
                    bar.update(0 if task.series.method == DATA else len(task.numbers))

                executors.carry_out(mixed, executor, queue, keep)
        fits = [(series, folder.load(series, count)) for series in chosen]
        results = Results(plan, fits)
        if out is not None:
            results._write(folder.path)
    _warn_of_failures(fits)
    return results


def _stages(
    work: Work, workers: int | None, scheduler: Any
) -> list[tuple[AbstractContextManager, Work]]:
    """Each place to compute in, not yet started, with its share of the work."""
    if workers is not None or scheduler is not None:
        stages = [(executors.cluster(workers, scheduler), work)]
    else:
        stages = [
            (place(), [item for item in work if item[0].estimator.on_host() == on_host])
            for place, on_host in [(executors.threads, False), (executors.processes, True)]
        ]
    return [(place, own) for place, own in stages if own]


def _bar(work: Work, show: bool) -> tqdm:
    total = sum(len(gap) for series, gaps in work if series.method != DATA for gap in gaps)
    pause = 0.1 if sys.stderr and sys.stderr.isatty() else 10  # a log file needs few lines
    return tqdm(
        total=total, unit="fit", smoothing=0, mininterval=pause, disable=not (show and total)
    )


def _warn_of_failures(fits: Sequence[tuple[Series, Fits]]) -> None:
    counts = [(series, int(own.failed.sum()), len(own.failed)) for series, own in fits]
    series, most, among = max(counts, key=lambda count: count[1])
    if most:
        warnings.warn(
            f"{sum(count[1] for count in counts)} fits failed; the worst case is the method "
            f"{series.method!r} in the cell {series.cell!r} ({most} of {among}). The summary "
            "counts them as `failed`; its other statistics are of the successful fits.",
            ConvergenceWarning,
            stacklevel=3,
        )


def _check_count(name: str, value: Any, most: int) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if value is not None and not (whole and 1 <= int(value) <= most):
        raise ValueError(f"{name} must be a whole number from 1 to {most:,}, not {value!r}")


def _as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
