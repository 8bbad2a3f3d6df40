"""What a model that resamples needs: a key from the user's seed, and a progress bar."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral

import jax
from jax import Array

from jaxsurv.core.resample import Progress

QUIET_SECONDS = 1  # a shorter run shows no bar


def check_seed(seed: int | None) -> int:
    """The seed itself, or a fresh one for None."""
    if seed is None:
        return secrets.randbits(32)
    if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number from 0, or None, not {seed!r}")
    return int(seed)


def key_of(seed: int) -> Array:
    """The same key, whichever generator the user has made JAX's default."""
    return jax.random.key(seed, impl="threefry2x32")


@contextmanager
def progress_bar(total: int) -> Iterator[Progress]:
    """Count draws on standard error, if it is a terminal."""
    from tqdm import tqdm  # most fits never need it

    with tqdm(
        desc="Resampling", total=total, disable=None, delay=QUIET_SECONDS, leave=False
    ) as bar:
        yield bar.update
