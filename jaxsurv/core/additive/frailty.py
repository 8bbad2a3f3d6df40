"""The distribution of a random effect, which the model sees only through its Laplace transform."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsurv.core.equation import Autodiff
from jaxsurv.core.inference import check_choice

# A function of three scalars: the exposure u, the mean, and the parameter that is held fixed.
Transform = Callable[[Array, Array, Array], Array]


def _gamma(u: Array, mean: Array, variance: Array) -> Array:
    return mean**2 / variance * jnp.log1p(variance * u / mean)


def _gamma_of_shape(u: Array, mean: Array, shape: Array) -> Array:
    return _gamma(u, mean, mean**2 / shape)


def _inverse_gaussian(u: Array, mean: Array, variance: Array) -> Array:
    return 2 * mean * u / (1 + jnp.sqrt(1 + 2 * variance * u / mean))


def _inverse_gaussian_of_shape(u: Array, mean: Array, shape: Array) -> Array:
    return _inverse_gaussian(u, mean, mean**3 / shape)


# Minus the log of each Laplace transform: with the variance held fixed, and with the shape.
FAMILIES = {
    "gamma": (_gamma, _gamma_of_shape),
    "inverse-gaussian": (_inverse_gaussian, _inverse_gaussian_of_shape),
}


@dataclass(frozen=True)
class _MinusLog:
    laplace: Autodiff  # equal to another only if both compute the same

    def __call__(self, u: Array, mean: Array, variance: Array) -> Array:
        return -jnp.log(self.laplace.function(u, mean, variance))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Frailty:
    """`q` independent random effects of one family. Exposures `u` have the shape (rows, q)."""

    exponent: Transform = field(metadata={"static": True})  # minus the log Laplace transform
    held: Array  # (q,) the variances or the shapes

    def cumulative_hazard(self, u: Array, mean: Array) -> Array:
        r""":math:`-\log E e^{-\xi u}`, what each effect adds to the cumulative hazard."""
        return self._each(self.exponent, u, mean)

    def hazard(self, u: Array, mean: Array) -> tuple[Array, Array]:
        """H(u), the mean effect among those who survive `u`; and its derivative in the mean."""

        def of_mean(mean: Array) -> Array:
            return self._each(_derivative(self.exponent), u, mean)

        return jax.jvp(of_mean, (mean,), (jnp.ones_like(mean),))

    def reach(self, mean: Array) -> Array:
        """(q,) The exposure over which H changes, -H(0) / H'(0): the mean over the variance."""
        curvature = _derivative(_derivative(self.exponent))
        variance = -self._each(curvature, jnp.zeros_like(mean)[None, :], mean)[0]
        return jax.lax.stop_gradient(mean / jnp.abs(variance))

    def _each(self, function: Transform, u: Array, mean: Array) -> Array:
        return jax.vmap(jax.vmap(function), (0, None, None))(u, mean, self.held)


def _derivative(function: Transform) -> Transform:
    def derivative(u: Array, mean: Array, held: Array) -> Array:
        return jax.jvp(lambda u: function(u, mean, held), (u,), (jnp.ones_like(u),))[1]

    return derivative


def frailty_of(
    family: Any, variance: ArrayLike | None, shape: ArrayLike | None, count: int, dtype: DTypeLike
) -> Frailty:
    """Check the options that describe `count` random effects."""
    if not callable(family):
        check_choice("frailty", family, list(FAMILIES))
    given = [value for value in (variance, shape) if value is not None]
    if not count:
        if given:
            raise ValueError("frailty_variance and frailty_shape need a random effect")
        return Frailty(_gamma, jnp.zeros(0, dtype))
    if len(given) != 1:
        raise ValueError(
            "a random effect needs frailty_variance or frailty_shape, and not both: the model "
            "does not estimate its spread. jaxsurv.frailty_sensitivity compares several values"
        )
    held = jnp.asarray(given[0], dtype)
    if held.shape not in [(), (count,)]:
        raise ValueError(
            f"give one variance or shape, or one for each of the {count} random coefficients, "
            f"not an array of shape {held.shape}"
        )
    # Traced code cannot raise, so a value that is not positive spoils the result.
    held = jnp.broadcast_to(jnp.where(held > 0, held, jnp.nan), (count,))
    if callable(family):
        return Frailty(_MinusLog(Autodiff.of(family, True, *jnp.ones(3, dtype))), held)
    return Frailty(FAMILIES[family][variance is None], held)
