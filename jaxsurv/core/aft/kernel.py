"""The smoothed comparison of two residuals, a tile of pairs at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.sample import with_ones as with_ones  # moved
from jaxsurv.core.smoothing import Smoothing as Smoothing  # moved
from jaxsurv.numerics.kernels import cdf_and_pdf
from jaxsurv.numerics.pair_tiles import inner_products


class Smoothed(NamedTuple):
    """The data of a smoothed rank equation. Log times and covariates are centred."""

    log_time: Array  # (m,)
    event: Array  # (m,)
    x: Array  # (m, p)
    smoothing: Smoothing


class Points(NamedTuple):
    """What `compare` needs of each row. It is one array, as each array costs compile time."""

    table: Array  # (3 + 2p, m) residual, event, x'Hx + h²/2, x and 2Hx

    @property
    def residual(self) -> Array:
        return self.table[0]

    @property
    def event(self) -> Array:
        return self.table[1]


class Comparison(NamedTuple):
    """Row a against row b, with z = (e_b − e_a)/r."""

    cdf: Array  # Φ(z); where r = 0, a step that is ½ at a tie
    density: Array  # φ(z)/r; 0 where r = 0
    tied: Array  # r = 0 and equal residuals


def points(beta: Array, data: Smoothed) -> Points:
    """Prepare the rows for comparison at `beta`."""
    matrix, bandwidth, _ = data.smoothing
    stretched = data.x @ (matrix + matrix.T)
    norm = ((data.x * stretched).sum(axis=1) + bandwidth**2) / 2
    residual = data.log_time - data.x @ beta
    return Points(jnp.column_stack([residual, data.event, norm, data.x, stretched]).T)


def compare(a: Points, b: Points) -> Comparison:
    """Compare each row of one block with each row of another."""
    eps, p = jnp.finfo(a.table.dtype).eps, (len(a.table) - 3) // 2
    norms = a.table[2, :, None] + b.table[2, None, :]
    squared = norms - inner_products(a.table[3 + p :], b.table[3 : 3 + p])
    difference = b.residual[None, :] - a.residual[:, None]
    # Equal rows leave only rounding error in `squared`.
    cdf, density, inverse = _smooth_step(difference, squared, 32 * eps * norms)
    return Comparison(cdf, density, (inverse == 0) & _is_0(difference))


def _is_0(difference: Array) -> Array:
    return jnp.abs(difference) <= 32 * jnp.finfo(difference.dtype).eps


@jax.custom_jvp
def _smooth_step(difference: Array, squared: Array, least: Array) -> tuple[Array, Array, Array]:
    """Φ(z), φ(z)/r and 1/r. An r² up to `least` counts as 0, and gets 0 for its inverse."""
    # XLA computes cheap steps again for each use, but stores a quotient or an exponential. So the
    # cases are settled before the division, by an r that makes z either 0 or all but infinite.
    smooth, sharp = squared > least, jnp.finfo(squared.dtype).eps ** 2
    inverse = 1 / jnp.where(smooth, jnp.sqrt(squared), jnp.where(_is_0(difference), jnp.inf, sharp))
    cdf, pdf = cdf_and_pdf(difference * inverse)
    return cdf, pdf * inverse, jnp.where(smooth, inverse, 0)


@_smooth_step.defjvp
def _smooth_step_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """All derivatives are multiples of the values: finite at r = 0, and twice as fast."""
    cdf, density, inverse = _smooth_step(*primals)
    difference, (d_difference, d_squared, _) = primals[0], tangents
    d_log_inverse = -0.5 * inverse**2 * d_squared
    r_dz = d_difference + difference * d_log_inverse
    d_log_density = d_log_inverse - difference * inverse**2 * r_dz
    changes = density * r_dz, density * d_log_density, inverse * d_log_inverse
    return (cdf, density, inverse), changes
