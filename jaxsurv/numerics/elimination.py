"""Many small linear systems at once."""

import jax.numpy as jnp
from jax import Array, lax


def solve_each(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    """Solve (n, p, p) symmetric systems for (n, p) vectors, and say if all are positive definite.

    Gauss-Jordan elimination runs across the systems, where LAPACK would be called for each.
    """

    def clear(table: Array, k: Array) -> tuple[Array, Array]:
        pivot = table[:, k, k]
        row = table[:, k] / pivot[:, None]
        return (table - table[:, :, k, None] * row[:, None, :]).at[:, k].set(row), (pivot > 0).all()

    table = jnp.concatenate([matrices, vectors[:, :, None]], axis=2)
    table, positive = lax.scan(clear, table, jnp.arange(vectors.shape[1]))
    return table[:, :, -1], positive.all()
