"""Estimating equations: what every model hands to the solver, the sandwich and the resampler."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Score(NamedTuple):
    """An estimating function U and its derivatives, at one coefficient vector."""

    loss: Array | None  # the function whose gradient U is, if there is one
    value: Array  # (p,) U
    slope: Array  # (p, p) its derivative in the coefficients
    influence: Array  # (m, p) its derivative in the log of each row's weight


Equation = Callable[[Array, Any, Array], Score]  # of coefficients, data and weights


@dataclass(frozen=True)
class Autodiff:
    """The `Equation` of a plain loss or estimating function, with all derivatives by autodiff."""

    function: Callable[[Array, Any, Array], Array]
    is_loss: bool

    def __call__(self, coef: Array, data: Any, weight: Array) -> Score:
        value = jax.grad(self.function) if self.is_loss else self.function
        return Score(
            loss=self.function(coef, data, weight) if self.is_loss else None,
            value=value(coef, data, weight),
            slope=jax.jacfwd(value)(coef, data, weight),
            influence=jax.jacrev(value, argnums=2)(coef, data, weight).T * weight[:, None],
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """An equation with its data. As a pytree it passes through ``jit`` whole."""

    equation: Equation = field(metadata={"static": True})
    data: Any
    weight: Array  # (m,)
    cluster: Array  # (m,) numbers below m

    def score(self, coef: Array) -> Score:
        """Evaluate the equation."""
        return self.equation(coef, self.data, self.weight)

    def value(self, coef: Array, weight: Array) -> Array:
        """The estimating function alone under other weights, by a short cut if there is one."""
        if hasattr(self.equation, "value"):
            return self.equation.value(coef, self.data, weight)
        return self.equation(coef, self.data, weight).value

    def by_cluster(self, array: Array) -> Array:
        """Sum rows within clusters. The result has `m` rows too: zeros for unused numbers."""
        return jax.ops.segment_sum(array, self.cluster, len(self.cluster))

    def active_clusters(self) -> Array:
        """Which cluster numbers have any weight."""
        return self.by_cluster(self.weight) > 0

    def is_estimable(self, weight: Array) -> Array:
        """Whether the root is finite under these weights, where the equation can tell."""
        check = getattr(self.equation, "is_estimable", None)
        return jnp.array(True) if check is None else check(self.data, weight)
