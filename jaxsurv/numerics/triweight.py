"""A polynomial stand-in for the normal distribution, at a third of the cost in a sum over pairs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Ramp(NamedTuple):
    """A distribution function at z, with its derivative and its integral, ``z * cdf + excess``."""

    cdf: Array
    pdf: Array
    excess: Array


def triweight(z: Array) -> Ramp:
    """The density ∝ (1 − z²/9)³ on (−3, 3), which has variance 1 and two continuous derivatives."""
    s = jnp.clip(z * (1 / 3), -1, 1)
    q = s * s
    cube = (1 - q) ** 3
    cdf = 0.5 + s * (35 / 32 + q * (-35 / 32 + q * (21 / 32 - 5 / 32 * q)))
    return Ramp(cdf, 35 / 96 * cube, 105 / 256 * cube * (1 - q))
