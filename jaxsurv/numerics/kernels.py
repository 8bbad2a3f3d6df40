"""The two distributions that smooth a step: the normal, and a cheaper polynomial stand-in.

A rank fit evaluates one of them for every pair of rows, so most of its time is spent here.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_HALF_WAY = 4.5  # the z at which the polynomial's argument t has fallen from 1 to 1/2
_FAR = 8.5  # beyond this z, the tail is below the rounding error of 1


@jax.custom_jvp
def cdf_and_pdf(z: Array) -> tuple[Array, Array]:
    """The normal Φ(z) and φ(z), to an absolute error of 1e-14, from one exponential.

    The tail is Φ(−|z|) = exp(−z²/2) t P(t), with t = 4.5 / (4.5 + |z|) and a polynomial P. XLA's
    ``erfc`` alone takes twice as long.
    """
    bell = jnp.exp(-0.5 * z * z)
    t = _HALF_WAY / (_HALF_WAY + jnp.abs(z))
    tail = _polynomial(_TAIL, t) * t * bell
    return jnp.where(z > 0, 1 - tail, tail), bell * (1 / math.sqrt(2 * math.pi))


@cdf_and_pdf.defjvp
def _cdf_and_pdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    (z,), (change,) = primals, tangents
    cdf, pdf = cdf_and_pdf(z)
    return (cdf, pdf), (pdf * change, -z * pdf * change)


def _tail_polynomial() -> list[float]:
    """Find the coefficients of P by interpolation. In t, the function is nearly flat."""

    def scaled_tail(t: float) -> float:
        z = _HALF_WAY / t - _HALF_WAY
        return math.erfc(z / math.sqrt(2)) * math.exp(z * z / 2) / (2 * t)

    domain = [_HALF_WAY / (_HALF_WAY + _FAR), 1]
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(scaled_tail), 13, domain)
    return series.convert(kind=np.polynomial.Polynomial).coef.astype(float).tolist()


_TAIL = _tail_polynomial()


def _polynomial(terms: list, t: Array) -> Array:
    """Evaluate a polynomial, constant first, by Estrin's scheme, whose products can overlap."""
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [low + high * t for low, high in pairs] + terms[len(terms) // 2 * 2 :]
        t = t * t
    return terms[0]


class Ramp(NamedTuple):
    """A distribution function at z, with its derivative and its integral, ``z * cdf + excess``."""

    cdf: Array
    pdf: Array
    excess: Array


def triweight(z: Array) -> Ramp:
    """The distribution with a density proportional to (1 − z²/9)³ on (−3, 3).

    It has variance 1, and in a sum over pairs it costs a third as much as the normal.
    """
    s = jnp.clip(z * (1 / 3), -1, 1)
    q = s * s
    cube = (1 - q) ** 3
    cdf = 0.5 + s * (35 / 32 + q * (-35 / 32 + q * (21 / 32 - 5 / 32 * q)))
    return Ramp(cdf, 35 / 96 * cube, 105 / 256 * cube * (1 - q))
