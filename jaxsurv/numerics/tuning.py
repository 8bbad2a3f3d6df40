"""What suits a device: the one place that tells a CPU from a GPU.

A CPU does best with a loop over pieces that fit in its cache. A GPU spends microseconds on each
step of a loop, however little the step does, so it needs a few steps that are each as large as its
memory allows. Both compute the same statistics, and differ only in rounding.
"""

import math
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import jax

VARIABLE = "JAXSURV_TUNING"


@dataclass(frozen=True)
class Tuning:
    """The choices that depend on the device."""

    name: str
    parallel: bool  # whether to prefer a few wide steps to a long loop or a conditional
    memory: int  # bytes for one strip of pairs, or for one chunk of resamples
    solves_at_once: int  # the most resamples that are solved side by side
    terms_written_out: int  # the most for which `inner_products` avoids a matrix product
    steps_unrolled: int  # how many steps of a loop that must be sequential make one trip

    # Studies, on each device.
    replicates_at_once: int  # the most in one batch
    batch_memory: int  # bytes for the program of one batch
    data_memory: int  # bytes for the simulated data of one task
    chunk_factor: int  # how many times an estimator's own chunk size goes into one task

    # Limits on the distinct rows of a rank fit, by the time of one pass over their pairs.
    pairs_cheap: int  # about 10 ms, so that sorting would gain little
    pairs_affordable: int  # under half a second
    pairs_limit: int  # a minute or two

    def strip(self, arrays: int) -> int:
        """How many pairs fit in memory, if so many `arrays` with a double for each are kept."""
        return max(1, self.memory // (8 * arrays))

    def symmetric_tile(self, rows: int) -> int:
        """The side of the square tiles in which `row_sums` compares `rows` with each other."""
        if self.parallel:
            # A strip has one tile for each block. With five blocks, symmetry saves 40% of the work.
            count = max(5, math.ceil(rows**2 / self.strip(arrays=8))) | 1
        else:
            # Small tiles waste less on the diagonal, but XLA shares only large ones between cores.
            count = 8 if rows < 1024 else math.ceil(rows / 344)
        return min(rows, max(64, 8 * math.ceil(rows / count / 8)))

    def plain_tile(self, rows: int, width: int) -> tuple[int, int]:
        """The rows and columns that `pair_sum` takes at once, with `width` numbers for a pair."""
        if self.parallel:
            return max(1, self.strip(arrays=4 * width) // rows), rows
        return 128, 128

    def partners(self, rows: int) -> int:
        """With how many subjects the recurrent models compare all their `rows` at once."""
        return max(16, (self.strip(arrays=32) if self.parallel else 2**18) // rows)


# A batch of solves waits for its slowest member, and on a CPU gains nothing back.
CPU = Tuning(
    name="cpu",
    parallel=False,
    memory=2**29,
    solves_at_once=1,
    terms_written_out=0,
    steps_unrolled=1,
    replicates_at_once=1,
    batch_memory=2**29,
    data_memory=2**26,
    chunk_factor=1,
    pairs_cheap=2_048,
    pairs_affordable=10_240,
    pairs_limit=200_000,
)


def for_gpu(memory: int = 2**32) -> Tuning:
    """The tuning of a GPU on which JAX may use `memory` bytes.

    Two tasks of a study run at a time, and each holds a batch and up to three copies of its data.
    The limits on pairs assume 15 ps for each, which follows from an H100's memory bandwidth.
    """
    return Tuning(
        name="gpu",
        parallel=True,
        memory=memory // 8,
        solves_at_once=1000,
        terms_written_out=8,
        steps_unrolled=8,
        replicates_at_once=2**14,
        batch_memory=memory // 4,
        data_memory=memory // 32,
        chunk_factor=max(1, memory // 2**29),
        pairs_cheap=32_768,
        pairs_affordable=131_072,
        pairs_limit=2_000_000,
    )


# JAX keeps the programs that it traces under different values of this apart.
_CHOSEN = jax.make_user_context(None)


def tuning() -> Tuning:
    """The tuning of `tuned_for`, or else of the variable JAXSURV_TUNING or the default device."""
    return _CHOSEN.value or _of_device(default_device())


def tuned_for(chosen: Tuning | None) -> AbstractContextManager:
    """Within this context, the current thread traces its programs for `chosen`."""
    return _CHOSEN(chosen)


def chosen_tuning() -> Tuning | None:
    """What `tuned_for` has set in this thread, for handing on to another."""
    return _CHOSEN.value


def memory_shared_by(count: int) -> AbstractContextManager:
    """Narrow the strips traced in this context, so that `count` of them fit side by side."""
    now = tuning()
    return tuned_for(replace(now, memory=now.memory // count)) if now.parallel else nullcontext()


@contextmanager
def full_precision() -> Iterator[None]:
    """Stop a GPU from rounding the factors of float32 products to ten bits. It also decorates."""
    with jax.default_matmul_precision("highest"):
        yield


def default_device() -> Any:
    """The device on which JAX runs a program whose arguments belong to none."""
    device = jax.default_device.value
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


@cache  # compiled programs outlive any later change to the variable
def _of_device(device: Any) -> Tuning:
    name = os.environ.get(VARIABLE) or ("cpu" if device.platform == "cpu" else "gpu")
    if name not in ("cpu", "gpu"):
        raise ValueError(f"the variable {VARIABLE} must be 'cpu' or 'gpu', not {name!r}")
    if name == "cpu":
        return CPU
    limit = (device.memory_stats() or {}).get("bytes_limit")  # a CPU reports none
    return for_gpu(limit) if limit else for_gpu()
