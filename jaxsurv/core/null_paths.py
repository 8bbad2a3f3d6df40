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


def p_value(statistic: Array, null: Array) -> Array:
    """The share of all paths, the observed one included, whose statistic is at least as large.

    `null` has a row for each null path. A NaN would compare as false and pass for a small p-value,
    so it gives NaN.
    """
    share = (1.0 + (null >= statistic[None]).sum(axis=0)) / (1 + len(null))
    return jnp.where(jnp.isfinite(statistic) & jnp.isfinite(null).all(axis=0), share, jnp.nan)
