"""Where tasks run: this process's threads, worker processes, or a Dask cluster."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, NamedTuple

import jax
import loky

from jaxsurv.numerics.tuning import VARIABLE
from jaxsurv.study.chunks import Fits, Task, compute
from jaxsurv.study.devices import begin_at_own_device

MAX_WORKERS = 256
_CLUSTER_QUEUE = 2048  # tasks handed out at a time: a cluster may grow while the study runs
# Dask has its workers hand freed memory back at once, which XLA must then fault in again.
_TRIM = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"


class Lane(NamedTuple):
    """Some tasks, where they run, and how many of them may be under way at a time."""

    tasks: Iterator[Task]
    executor: Executor
    queue: int


def carry_out(lanes: Sequence[Lane], keep: Callable[[Task, Fits], None]) -> None:
    """Keep all lanes busy, and hand each result to `keep` as it comes."""
    running: dict[Future, tuple[Lane, Task]] = {}

    def submit(lane: Lane, count: int) -> None:
        for task in islice(lane.tasks, count):
            running[lane.executor.submit(compute, task)] = lane, task

    try:
        for lane in lanes:
            submit(lane, lane.queue)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                lane, task = running.pop(future)
                keep(task, future.result())
                submit(lane, 1)
    finally:
        for future in running:
            future.cancel()


@contextmanager
def threads() -> Iterator[tuple[Executor, int]]:
    """For compiled fits, which need no GIL.

    XLA keeps few of a CPU's cores busy with one batch. A GPU gets two threads, so that it has work
    while one of them waits for the host.
    """
    devices = jax.local_devices()
    count = loky.cpu_count() if devices[0].platform == "cpu" else 2 * len(devices)
    with ThreadPoolExecutor(max(count, len(devices))) as executor:
        yield executor, 2 * max(count, len(devices))


@contextmanager
def processes() -> Iterator[tuple[Executor, int]]:
    """For fits on the host. Loky's workers take classes from a notebook or an unguarded script."""
    count = loky.cpu_count()
    executor = loky.ProcessPoolExecutor(
        count,
        initializer=_end_with,
        initargs=(os.getpid(),),
        env={
            "JAX_PLATFORMS": "cpu",
            VARIABLE: "cpu",
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
            "LOKY_MAX_MEMORY_LEAK_SIZE": "4e9",  # or it takes compiled programs for a leak
        },
    )
    try:
        yield executor, 2 * count
    except loky.BrokenProcessPool as error:
        raise OSError(f"a worker process was lost: {error}") from error
    finally:
        executor.shutdown(kill_workers=True)


@contextmanager
def cluster(workers: int | None, scheduler: Any) -> Iterator[tuple[Executor, int]]:
    """Dask: a new local cluster of `workers`, or the running one at `scheduler`."""
    try:
        import dask
        import distributed
    except ImportError:
        raise ValueError("a cluster needs Dask: pip install 'dask[distributed]'") from None
    with ExitStack() as stack:
        if workers:
            stack.enter_context(dask.config.set({_TRIM: None}))
            local = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},  # workers may share a GPU
            )
            scheduler = stack.enter_context(local)
        elif isinstance(scheduler, str):
            _check_address(scheduler)
        try:
            client = distributed.Client(scheduler, set_as_default=False)
        except OSError as error:
            raise ValueError(f"cannot reach the Dask scheduler {scheduler}: {error}") from None
        stack.enter_context(client)
        if workers:
            client.run(begin_at_own_device)
        yield client.get_executor(pure=False), _CLUSTER_QUEUE


def _check_address(address: str) -> None:
    """Dask's client takes a minute to give up on a malformed address."""
    from distributed.comm import get_address_host_port, parse_address

    try:
        if parse_address(address)[0] == "inproc" or all(get_address_host_port(address)):
            return
    except ValueError:
        pass
    raise ValueError(f"scheduler must be an address such as tcp://HOST:PORT, not {address!r}")


def _end_with(parent: int) -> None:
    """Make a worker end when its parent is killed, where it would wait for tasks for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
