"""The inverse of a small matrix, in a form that compiles quickly."""

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_jvp
@jax.jit
def inverse(matrix: Array) -> Array:
    """Invert by QR. ``jnp.linalg.inv`` compiles three times as many kernels, for its pivots."""
    # QR is indifferent to the units of the columns; this makes it so for the rows.
    unit = jnp.abs(matrix).max(axis=1)
    q, r = lax.linalg.qr(matrix / unit[:, None])
    return lax.linalg.triangular_solve(r, q.T / unit[None, :], left_side=True)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -result @ tangents[0] @ result
