"""Interpolation and indefinite integration at Chebyshev nodes, for functions that start steeply."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev
from numpy.typing import NDArray


class Rule(NamedTuple):
    """Weights that turn a function's values at `k` nodes into its values at `g` points."""

    nodes: Array  # (k,)
    value: Array  # (k, g) f(points) is f(nodes) @ value
    integral: Array  # (k, g) and f(nodes) @ integral is its integral up to each point


def log_rule(points: Array, low: Array, high: Array, distance: Array, size: int) -> Rule:
    """The rule of `size` nodes on [low, high], by a polynomial in ``log(t - low + distance)``.

    A function that is singular only on the real line, at least `distance` below `low`, then needs
    nodes in proportion to the log of ``(high - low) / distance``. Points outside the interval are
    moved to its ends.
    """
    roots, to_value, to_integral = (jnp.asarray(part, points.dtype) for part in _tables(size))
    span = jnp.log1p((high - low) / distance)
    beyond_low = distance * jnp.expm1(span * (roots + 1) / 2)
    # Unlike `clip`, this passes the whole derivative of a point that lies on an end.
    points = jnp.where(points < low, low, jnp.where(points > high, high, points))
    polynomials = _polynomials(2 * jnp.log1p((points - low) / distance) / span - 1, size + 1)
    stretch = (beyond_low + distance) * span / 2  # of time against the polynomials' argument
    return Rule(
        nodes=low + beyond_low,
        value=to_value @ polynomials,
        integral=stretch[:, None] * to_integral @ polynomials,
    )


@cache
def _tables(size: int) -> tuple[NDArray, NDArray, NDArray]:
    """The nodes on [-1, 1], and the series of each one's Lagrange polynomial and its integral."""
    roots = chebyshev.chebpts1(size)
    series = np.linalg.inv(chebyshev.chebvander(roots, size - 1))
    return roots, np.pad(series.T, [(0, 0), (0, 1)]), chebyshev.chebint(series, lbnd=-1).T


def _polynomials(x: Array, count: int) -> Array:
    """The first `count` Chebyshev polynomials at `x`, a row for each."""

    def recur(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0]

    return lax.scan(recur, (jnp.ones_like(x), x), length=count)[1]
