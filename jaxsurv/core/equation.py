"""Estimating equations: what every model hands to the solver, the sandwich and the resampler."""

import hashlib
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxsurv.numerics.tuning import memory_shared_by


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
    # Compiled programs are found again by equality, and a function may read a global variable
    # that has changed since its last use.
    fingerprint: bytes = b""

    @classmethod
    def of(cls, function: Callable[..., Any], is_loss: bool, *example: Any) -> "Autodiff":
        """Check what `function` returns for an example of its arguments, and note what it does."""
        traced = jax.make_jaxpr(lambda *values: jnp.asarray(function(*values)))(*example)
        shape, wanted = traced.out_avals[0].shape, () if is_loss else example[0].shape
        if shape != wanted:
            raise ValueError(f"the function must return an array of shape {wanted}, not {shape}")
        digest = hashlib.sha256(str(traced.jaxpr).encode())
        for constant in _constants(traced):
            digest.update(_as_bytes(constant))
        return cls(function, is_loss, digest.digest())

    def __call__(self, coef: Array, data: Any, weight: Array) -> Score:
        def function(coef: Array, data: Any, weight: Array) -> Array:
            return jnp.asarray(self.function(coef, data, weight), coef.dtype)

        value = jax.grad(function) if self.is_loss else function
        with memory_shared_by(len(coef)):  # a Jacobian computes all its rows or columns at once
            return Score(
                loss=function(coef, data, weight) if self.is_loss else None,
                value=value(coef, data, weight),
                slope=jax.jacfwd(value)(coef, data, weight),
                influence=jax.jacrev(value, argnums=2)(coef, data, weight).T * weight[:, None],
            )


def _constants(part: Any) -> Iterator[Any]:
    """The arrays that a program and those within it close over."""
    if isinstance(part, ClosedJaxpr):
        yield from part.consts
        part = part.jaxpr
    if isinstance(part, Jaxpr):
        part = tuple(value for step in part.eqns for value in step.params.values())
    if isinstance(part, tuple):
        for inner in part:
            yield from _constants(inner)


def _as_bytes(array: Any) -> bytes:
    if isinstance(array, jax.core.Tracer):  # it has no value yet, and never comes again
        return uuid.uuid4().bytes
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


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
