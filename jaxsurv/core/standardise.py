"""Coordinates in which no result depends on units: centred times and whitened covariates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.sample import centre


class Axes(NamedTuple):
    """The change of coordinates between whitened coefficients and the user's."""

    basis: Array  # (p, p) the user's coefficients are basis @ whitened ones
    inverse: Array  # (p, p)

    def matrix_to_whitened(self, matrix: Array) -> Array:
        """Convert a covariance of the user's coefficients."""
        return self.inverse @ matrix @ self.inverse.T

    def matrix_to_user(self, matrix: Array) -> Array:
        """Convert a covariance of whitened coefficients."""
        return self.basis @ matrix @ self.basis.T


def whiten(x: Array, weight: Array) -> tuple[Array, Axes]:
    """Covariates with mean 0 and identity covariance; NaN if they are collinear.

    Any invertible change of coordinates gives the same fit, so derivatives hold this one fixed.
    """
    x = centre(x, weight)
    scaled = lax.stop_gradient(x * jnp.sqrt(weight / weight.sum())[:, None])
    inverse = jnp.linalg.cholesky(scaled.T @ scaled).T
    eye = jnp.eye(len(inverse), dtype=x.dtype)
    basis = lax.linalg.triangular_solve(inverse, eye, left_side=True)
    # What the earlier covariates leave unexplained of each must be more than rounding.
    own = jnp.diag(inverse) ** 2 > 20 * jnp.finfo(x.dtype).eps * (inverse**2).sum(axis=0)
    return x @ jnp.where(own.all(), basis, jnp.nan), Axes(basis, inverse)
