"""The devices that a study runs on."""

import itertools
import os
import shutil
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import jax

from jaxsurv.numerics.tuning import Tuning, tuned_for, tuning

_THREAD, _TURNS = threading.local(), itertools.count()


class Devices(NamedTuple):
    """What a process computes on."""

    name: str
    tuning: Tuning
    unused_card: str | None  # an NVIDIA card that is present, though JAX runs on the CPU


def look_at_devices() -> Devices:
    """Those of this process. This starts JAX, which then takes most of a GPU's memory."""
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


def begin_at_own_device(dask_worker: Any) -> None:
    """Spread a local cluster over the devices. The name of each worker is its number."""
    global _TURNS
    _TURNS = itertools.count(dask_worker.name)


def _cpu_was_asked_for() -> bool:
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]  # JAX_PLATFORMS sets it
    return hidden or platforms == "cpu"


def _nvidia_card() -> str | None:
    """The name of the first card, from the tool that comes with NVIDIA's driver."""
    if not (tool := shutil.which("nvidia-smi")):
        return None
    command = [tool, "--query-gpu=name", "--format=csv,noheader"]
    try:
        names = subprocess.check_output(command, stderr=subprocess.DEVNULL, text=True, timeout=10)
    except (OSError, subprocess.SubprocessError):
        return None
    return names.strip().partition("\n")[0] or None
