"""The smoothed comparison of two residuals, a tile of pairs at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.numerics.normal import cdf_and_pdf


class Smoothing(NamedTuple):
    """Two rows whose covariates differ by d get the bandwidth r = sqrt(d'Hd + h²)."""

    matrix: Array  # (p, p) H
    bandwidth: Array  # () h


class Smoothed(NamedTuple):
    """The data of a smoothed rank equation. Log times and covariates are centred."""

    log_time: Array  # (m,)
    event: Array  # (m,)
    x: Array  # (m, p)
    smoothing: Smoothing


class Points(NamedTuple):
    """What `compare` needs of each row, with the rows on the last axis."""

    residual: Array  # (m,)
    x: Array  # (p, m)
    stretched: Array  # (p, m) 2Hx
    norm: Array  # (m,) x'Hx + h²/2


class Comparison(NamedTuple):
    """Row a against row b, with z = (e_b − e_a)/r."""

    cdf: Array  # Φ(z); where r = 0, a step that is ½ at a tie
    density: Array  # φ(z)/r; 0 where r = 0
    tied: Array  # r = 0 and equal residuals


def points(beta: Array, data: Smoothed) -> Points:
    """Prepare the rows for comparison at `beta`."""
    matrix, bandwidth = data.smoothing
    stretched = data.x @ (matrix + matrix.T)
    norm = ((data.x * stretched).sum(axis=1) + bandwidth**2) / 2
    return Points(data.log_time - data.x @ beta, data.x.T, stretched.T, norm)


def compare(a: Points, b: Points) -> Comparison:
    """Compare each row of one block with each row of another."""
    eps = jnp.finfo(a.norm.dtype).eps
    norms = a.norm[:, None] + b.norm[None, :]
    squared = norms - a.stretched.T @ b.x
    # Equal rows leave only rounding error here. A stand-in keeps their derivatives finite.
    apart = squared > 32 * eps * norms
    inverse = jnp.where(apart, lax.rsqrt(jnp.where(apart, squared, 1)), 0)
    difference = b.residual[None, :] - a.residual[:, None]
    tied = (inverse == 0) & (jnp.abs(difference) <= 32 * eps)
    step = jnp.where(tied, 0, jnp.where(difference > 0, 10, -10))
    cdf, pdf = cdf_and_pdf(jnp.where(inverse == 0, step, difference * inverse))
    return Comparison(cdf, pdf * inverse, tied)
