"""The normal distribution function and density, for the price of one exponential."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_KNEE = 4.5
_FAR = 8.5  # beyond it the tail is below the rounding error of 1


def _tail_polynomial() -> list[float]:
    """Interpolate Φ(−z)·exp(z²/2)/t in t = knee/(knee + z), where it is nearly flat."""

    def scaled_tail(t: float) -> float:
        z = _KNEE / t - _KNEE
        return math.erfc(z / math.sqrt(2)) * math.exp(z * z / 2) / (2 * t)

    domain = [_KNEE / (_KNEE + _FAR), 1]
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(scaled_tail), 13, domain)
    return series.convert(kind=np.polynomial.Polynomial).coef.astype(float).tolist()


_TAIL = _tail_polynomial()


def _evaluate(terms: list, t: Array) -> Array:
    """A polynomial from its constant up, in Estrin's order: no product waits for its neighbour."""
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [low + high * t for low, high in pairs] + terms[len(terms) // 2 * 2 :]
        t = t * t
    return terms[0]


@jax.custom_jvp
def cdf_and_pdf(z: Array) -> tuple[Array, Array]:
    """Φ(z) and φ(z), to an absolute error of 1e-14; XLA's ``erfc`` alone takes twice as long."""
    bell = jnp.exp(-0.5 * z * z)
    t = _KNEE / (_KNEE + jnp.abs(z))
    tail = _evaluate(_TAIL, t) * t * bell
    return jnp.where(z > 0, 1 - tail, tail), bell * (1 / math.sqrt(2 * math.pi))


@cdf_and_pdf.defjvp
def _cdf_and_pdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    (z,), (change,) = primals, tangents
    cdf, pdf = cdf_and_pdf(z)
    return (cdf, pdf), (pdf * change, -z * pdf * change)
