"""Times recorded on a coarse grid.

Tied times put kinks of real mass into the Gehan loss. A bandwidth narrower than the grid mistakes
such a kink for curvature, which shrinks the covariance, which narrows the bandwidth: the standard
errors collapse. So each covariate's bandwidth is kept from falling below a share of the spacing.
The sorted path's few sigma points cannot smooth such kinks, so it spreads the times by as much.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.standardise import Axes
from jaxsurv.numerics.inverse import inverse
from jaxsurv.numerics.sorted_sums import rank

# Normal smoothing over half the spacing leaves a ripple of 2·exp(−π²/2) = 1.4% in the slope.
SHARE_OF_SPACING = 0.5
# The least bandwidth, in standard errors, up to which ties can be ignored.
NEGLIGIBLE = 0.25


def least_bandwidth_squared(log_time: Array, event: Array, weight: Array) -> Array:
    r"""The square of the least bandwidth; 0 without ties.

    Normal log times of SD σ on an even grid of spacing s tie with probability
    :math:`P = s / (2\sqrt\pi\sigma)`. Both P and σ are taken from the events, which gives s.
    """
    w = weight * event / (weight @ event)
    y = jnp.where(w == 0, 0, log_time - w @ log_time)
    ranking = rank(y)
    ordered = w[ranking.order]
    running = jnp.cumsum(ordered)
    tie_probability = 2 * ordered @ (running[ranking.last] - running)
    return SHARE_OF_SPACING**2 * 4 * math.pi * (w @ y**2) * tie_probability**2


def are_heavy(least: Array, log_time: Array, event: Array, weight: Array) -> Array:
    """Whether the squared bandwidth `least` matters beside the variance of a two-group effect."""
    w = weight * event / (weight @ event)
    return least > NEGLIGIBLE**2 * 4 * (w @ (log_time - w @ log_time) ** 2) * (w @ w)


def jitter(least: Array, weight: Array) -> Array:
    """What to add to the log times, to compare them with the squared bandwidth `least`.

    The rows take normal quantiles in the order of the golden ratio's multiples, which need no seed
    and are spread evenly over any run of rows.
    """
    turn = jnp.cumsum(weight > 0, dtype=jnp.uint32) * jnp.uint32(2654435769)  # 2³²/φ, modulo 2³²
    normal = 2**0.5 * lax.erf_inv(((turn >> 10).astype(least.dtype) + 0.5) / 2**21 - 1)
    return jnp.sqrt(least / 2) * normal


def typical_difference_squared(x: Array, weight: Array) -> Array:
    """For each covariate, E d⁴ / E d² over pairs: d², weighted as the slope weights it.

    It is 1 for an indicator, however rare.
    """
    w = weight / weight.sum()
    squares = (x - (w @ x)[None, :]) ** 2
    variance = w @ squares
    return w @ (squares * (squares / variance[None, :])) + 3 * variance


def conditional_variance(matrix: Array, axes: Axes) -> Array:
    """Under a whitened covariance, each of the user's coefficients' variance given the others."""
    return 1 / (axes.inverse * (inverse(matrix) @ axes.inverse)).sum(axis=0)


def with_floor(cov: Array, floor: Array, axes: Axes, share: float = 1.0) -> Array:
    """A `share` of a whitened covariance, plus what each conditional variance lacks of `floor`."""
    cov = share * cov
    lacking = jnp.maximum(floor - conditional_variance(cov, axes), 0)
    return cov + axes.matrix_to_whitened(jnp.diag(lacking))
