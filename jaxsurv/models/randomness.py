"""What a model that resamples needs: its options checked, a key, and a progress bar."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import jax
from jax import Array

from jaxsurv.core.inference import check_count
from jaxsurv.core.resample import RESAMPLING, Progress

QUIET_SECONDS = 1  # a shorter run shows no bar


def resampling_options(
    variance: str, n_resamples: int, seed: int | None, n_coef: int
) -> dict[str, Any]:
    """`n_resamples` and `seed`, checked, if the variance resamples; otherwise nothing.

    The jackknife has no seed.
    """
    seed = check_seed(seed)
    if variance == "jackknife":
        check_count("n_resamples", n_resamples, least=2)
        return {"n_resamples": n_resamples}
    if variance not in RESAMPLING:
        return {}
    check_count("n_resamples", n_resamples, least=n_coef + 1)  # or the covariance is singular
    return {"n_resamples": n_resamples, "seed": seed}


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
