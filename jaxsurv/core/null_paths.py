"""Supremum tests: the null paths of any check, and its p-value."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.numerics.batching import map_in_chunks


def null_paths(
    path: Callable[[Array], Array],
    key: Array,
    n_resamples: int,
    n_clusters: int,
    *,
    draw: Callable[..., Array] = jax.random.normal,
    chunk_size: int = 64,
) -> Array:
    """Stack ``path(multipliers)``, for one random multiplier on each cluster.

    Path `i` draws from ``fold_in(key, i)``. So calls with one key give parts of the same paths,
    and neither the chunk size nor padding after the last cluster changes them.
    """

    def one(number: Array) -> Array:
        return path(draw(jax.random.fold_in(key, number), (n_clusters,)))

    return map_in_chunks(one, jnp.arange(n_resamples), chunk_size)


@jax.jit
def supremum_test(observed: Array, null: Array) -> tuple[Array, Array]:
    """How far (..., g) paths stray from 0, and their p-values among (draws, ..., g) null paths.

    That is the share of all paths, the observed one included, that stray as far.
    """
    paths = jnp.abs(jnp.concatenate([observed[None], null]))
    largest = paths.max(axis=-1)
    share = (largest >= largest[:1]).mean(axis=0, dtype=paths.dtype)
    # A NaN would compare as false, and so pass for a small p-value.
    return largest[0], jnp.where(jnp.isfinite(paths).all(axis=(0, -1)), share, jnp.nan)
