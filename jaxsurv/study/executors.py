"""Where the tasks of a study run: in threads, in worker processes, or on a Dask cluster.

`threads`, `processes` and `cluster` each open a `Pool`, and `carry_out` keeps the pools busy. The
second half of the module finds the devices of a process, and gives each thread one of them.
"""

import itertools
import os
import shutil
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

import jax
import loky

from jaxsurv.numerics.tuning import VARIABLE, Tuning, tuned_for, tuning

MAX_WORKERS = 256
_CLUSTER_QUEUE = 2048  # it is long because a cluster may gain workers while the study runs
# By this setting Dask makes its workers return freed memory at once, which slows XLA down.
_MALLOC_TRIM = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"

T = TypeVar("T")
R = TypeVar("R")


class Pool(NamedTuple):
    """An executor, and how many tasks to hand to it at a time."""

    executor: Executor
    queue: int


def carry_out(
    function: Callable[[T], R],
    assignments: Sequence[tuple[Pool, Iterator[T]]],
    keep: Callable[[T, R], None],
) -> None:
    """Apply a function to each pool's tasks in that pool, and `keep` each result as it arrives."""
    running: dict[Future, tuple[T, Executor, Iterator[T]]] = {}

    def submit(executor: Executor, tasks: Iterator[T], count: int) -> None:
        for task in itertools.islice(tasks, count):
            running[executor.submit(function, task)] = task, executor, tasks

    try:
        for pool, tasks in assignments:
            submit(pool.executor, tasks, pool.queue)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task, executor, tasks = running.pop(future)
                keep(task, future.result())
                submit(executor, tasks, 1)
    finally:
        for future in running:
            future.cancel()


@contextmanager
def threads() -> Iterator[Pool]:
    """Open a pool of threads for compiled fits, which do not hold Python's global lock.

    A CPU gets a thread for each core, because one batch keeps only a few cores busy. A GPU gets two
    threads, so that it has work while one of them waits for the host.
    """
    devices = jax.local_devices()
    on_cpu = devices[0].platform == "cpu"
    count = max(loky.cpu_count(), len(devices)) if on_cpu else 2 * len(devices)
    with ThreadPoolExecutor(count) as executor:
        yield Pool(executor, 2 * count)


@contextmanager
def processes() -> Iterator[Pool]:
    """Open a pool of processes for fits on the host.

    Unlike those of the standard library, loky's workers can receive classes that were defined in a
    notebook, or in a script without a ``__main__`` guard.
    """
    count = loky.cpu_count()
    executor = loky.ProcessPoolExecutor(
        count,
        initializer=_exit_with_parent,
        initargs=(os.getpid(),),
        env={
            "JAX_PLATFORMS": "cpu",
            VARIABLE: "cpu",
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
            "LOKY_MAX_MEMORY_LEAK_SIZE": "4e9",  # or loky mistakes compiled programs for a leak
        },
    )
    try:
        yield Pool(executor, 2 * count)
    except loky.BrokenProcessPool as error:
        raise OSError(f"a worker process was lost: {error}") from error
    finally:
        executor.shutdown(kill_workers=True)


def _exit_with_parent(parent: int) -> None:
    """Make a worker exit if its parent is killed. It would otherwise wait for tasks for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def cluster(workers: int | None, scheduler: Any) -> Iterator[Pool]:
    """Start a local Dask cluster of so many `workers`, or connect to the one at `scheduler`."""
    try:
        import dask
        import distributed
    except ImportError:
        raise ValueError("a cluster needs Dask: pip install 'dask[distributed]'") from None
    with ExitStack() as stack:
        if workers:
            stack.enter_context(dask.config.set({_MALLOC_TRIM: None}))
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
            client.run(_begin_at_own_device)
        yield Pool(client.get_executor(pure=False), _CLUSTER_QUEUE)


def _check_address(address: str) -> None:
    """Refuse a malformed address at once, since Dask's client would take a minute to give up."""
    from distributed.comm import get_address_host_port, parse_address

    try:
        if parse_address(address)[0] == "inproc" or all(get_address_host_port(address)):
            return
    except ValueError:
        pass
    raise ValueError(f"scheduler must be an address such as tcp://HOST:PORT, not {address!r}")


# The devices of a process.

# Each thread draws a number from `_TURNS` when it first computes, and the number picks its device.
_TURNS = itertools.count()
_THREAD = threading.local()


class Devices(NamedTuple):
    """The devices that a process computes on."""

    name: str  # for the progress bar
    tuning: Tuning
    unused_card: str | None  # an NVIDIA card that is present, though JAX runs on the CPU


def look_at_devices() -> Devices:
    """Describe this process's devices. That starts JAX, which takes most of a GPU's memory."""
    devices = jax.local_devices()
    on_cpu = devices[0].platform == "cpu"
    name = "CPU" if on_cpu else devices[0].device_kind
    if len(devices) > 1:
        name = f"{len(devices)} × {name}"
    if tuning().parallel == on_cpu:
        name += f", tuned for a {tuning().name.upper()}"
    return Devices(name, tuning(), _nvidia_card() if on_cpu and not _cpu_was_asked_for() else None)


@contextmanager
def on_own_device(chosen: Tuning | None) -> Iterator[None]:
    """Compute on this thread's device. The threads of a process take its devices in turn."""
    devices = jax.local_devices()
    if not hasattr(_THREAD, "turn"):
        _THREAD.turn = next(_TURNS)
    own = devices[_THREAD.turn % len(devices)]
    with jax.default_device(own) if len(devices) > 1 else nullcontext(), tuned_for(chosen):
        yield


def _begin_at_own_device(dask_worker: Any) -> None:
    """Spread the workers of a local cluster over the devices. Dask names them by number."""
    global _TURNS
    _TURNS = itertools.count(dask_worker.name)


def _cpu_was_asked_for() -> bool:
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]  # JAX_PLATFORMS sets it
    return hidden or platforms == "cpu"


def _nvidia_card() -> str | None:
    """Ask the tool that comes with NVIDIA's driver for the name of the first card."""
    if not (tool := shutil.which("nvidia-smi")):
        return None
    command = [tool, "--query-gpu=name", "--format=csv,noheader"]
    try:
        names = subprocess.check_output(command, stderr=subprocess.DEVNULL, text=True, timeout=10)
    except (OSError, subprocess.SubprocessError):
        return None
    return names.strip().partition("\n")[0] or None
