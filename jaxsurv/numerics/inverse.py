"""The inverse of a small matrix."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.numerics.tuning import full_precision, tuning


@jax.custom_jvp
@jax.jit
def inverse(matrix: Array) -> Array:
    """Invert by QR on a CPU, where LU compiles three times as many kernels, and by LU on a GPU."""
    # Both are indifferent to the units of the columns; this makes them so for the rows.
    unit = jnp.abs(matrix).max(axis=1)
    if tuning().parallel:  # JAX has cuSOLVER form the Q of a batch one matrix at a time
        return jnp.linalg.inv(matrix / unit[:, None]) / unit[None, :]
    q, r = lax.linalg.qr(matrix / unit[:, None])
    return lax.linalg.triangular_solve(r, q.T / unit[None, :], left_side=True)


@inverse.defjvp
@full_precision()
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -result @ tangents[0] @ result
