"""Right-censored rows, as arrays."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsurv.numerics.implicit import refuse_derivatives

T = TypeVar("T")


class Sample(NamedTuple):
    """A pytree of `m` right-censored rows with `p` covariates.

    A row of weight 0 changes nothing, so samples of unequal size can be padded and stacked.

    Attributes
    ----------
    log_time : (m,) array
        Log follow-up time.
    event : (m,) array
        1 for an event and 0 for censoring.
    x : (m, p) array
        Covariates, without an intercept.
    weight : (m,) array, optional
        Sampling weights, none negative; 1 by default.
    cluster : (m,) integer array, optional
        Numbers from 0 to at most ``m - 1``. By default each row is its own cluster.
    """

    log_time: Array
    event: Array
    x: Array
    weight: Array | None = None
    cluster: Array | None = None


def complete(sample: Sample, dtype: DTypeLike) -> Sample:
    """Check the shapes of a sample, cast it, and fill in its weights and clusters."""
    x = jnp.asarray(sample.x, dtype)
    if x.ndim != 2:
        raise ValueError(f"x must have shape (rows, covariates), not {x.shape}")
    log_time, event = jnp.asarray(sample.log_time, dtype), jnp.asarray(sample.event, dtype)
    if log_time.shape != (len(x),) or event.shape != (len(x),):
        raise ValueError(
            f"log_time and event must have shape ({len(x)},), one entry for each row of x, "
            f"not {log_time.shape} and {event.shape}"
        )
    weight, cluster = weights_and_clusters(len(x), sample.weight, sample.cluster, dtype)
    # Traced code cannot raise, so an event coded 1/2 spoils the result instead.
    return Sample(
        log_time, jnp.where((event < 0) | (event > 1), jnp.nan, event), x, weight, cluster
    )


def weights_and_clusters(
    size: int, weight: ArrayLike | None, cluster: ArrayLike | None, dtype: DTypeLike
) -> tuple[Array, Array]:
    """Fill in the defaults for `size` rows.

    Traced code cannot raise, so a negative weight or a cluster out of range gives a NaN weight.
    """
    weight = jnp.ones(size, dtype) if weight is None else jnp.asarray(weight, dtype)
    cluster = jnp.arange(size) if cluster is None else jnp.asarray(cluster)
    if weight.shape != (size,) or cluster.shape != (size,):
        raise ValueError(
            f"weights and clusters must have shape ({size},), one entry for each row, "
            f"not {weight.shape} and {cluster.shape}"
        )
    if not jnp.issubdtype(cluster.dtype, jnp.integer):
        raise ValueError(f"clusters must be integers from 0, not of type {cluster.dtype}")
    lost = ((cluster < 0) | (cluster >= size)) & (weight != 0)
    return jnp.where(lost | (weight < 0), jnp.nan, weight), cluster.astype(jnp.int32)


def in_risk_sets(times: T) -> T:
    """Hand on times whose order matters, and refuse any derivative in them.

    Autodiff holds the order fixed, and so misses the jumps that make up most of their effect.
    """
    reason = (
        "this model has no derivative in the times that order its risk sets: it jumps as they "
        "pass each other. Differentiate in the covariates or the weights, or take a finite "
        "difference over a step that reorders many rows"
    )
    return refuse_derivatives(reason, times)


def centre(array: Array, weight: Array) -> Array:
    """Subtract the weighted mean of the rows, for a function that no shift changes.

    Derivatives hold the mean fixed, so a variance about it has wrong second derivatives.
    """
    return array - lax.stop_gradient(weight @ array / weight.sum())[None]


def varies_in_every_direction(x: Array, weight: Array) -> Array:
    """Whether whitened covariates still have full rank under other weights."""
    x = centre(x, weight)
    spread = (x * weight[:, None]).T @ x / weight.sum()
    return jnp.linalg.eigvalsh(spread)[0] > jnp.finfo(x.dtype).eps ** 0.75
