"""Elementary functions by multiplication alone, for the inner loop of a sum over pairs.

On a CPU, XLA's float64 versions divide, and take over a third of that loop. These are as accurate
on their domains. They have no derivatives, so they belong inside a ``custom_jvp``.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

_EXP = [1 / math.factorial(power) for power in range(13)]
_LEAST_EXPONENT = -700.0
_RSQRT_BITS = 0x5FE6EB50C7B537A9  # less half the bits of x, this is 1/√x to within 4%


def polynomial(coefficients: Sequence[float], t: Array) -> Array:
    """From the constant upwards, in Estrin's order, whose products do not wait for each other."""
    terms: list = list(coefficients)
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [low + high * t for low, high in pairs] + terms[len(terms) // 2 * 2 :]
        t = t * t
    return terms[0]


def exp_of_negative(x: Array) -> Array:
    """exp(x) for x ≤ 0, to an absolute error of 5e-16."""
    if not _pays(x):
        return jnp.exp(x)
    power = jnp.floor(x * (1 / math.log(2)) + 0.5)
    bits = (power.astype(jnp.int32).astype(jnp.int64) + 1023) << 52
    value = polynomial(_EXP, x - power * math.log(2)) * lax.bitcast_convert_type(bits, x.dtype)
    return jnp.where(x < _LEAST_EXPONENT, 0, value)


def rsqrt(x: Array) -> Array:
    """1/√x for a positive, finite x: each of four Newton steps doubles the digits of a guess."""
    if not _pays(x):
        return lax.rsqrt(x)
    bits = _RSQRT_BITS - (lax.bitcast_convert_type(x, jnp.int64) >> 1)
    root, half = lax.bitcast_convert_type(bits, x.dtype), 0.5 * x
    for _ in range(4):
        root *= 1.5 - half * root * root
    return root


def _pays(x: Array) -> bool:
    return x.dtype == jnp.float64 and jax.default_backend() == "cpu"
