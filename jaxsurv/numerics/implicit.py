"""Derivatives of a solution by the implicit function theorem, not through its iterations.

``lax.custom_root`` does the same, but traces its derivative whether or not anyone asks for it.
That slows every first fit, and fails for an equation that has no derivative.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxsurv.numerics.batching import map_passes
from jaxsurv.numerics.inverse import inverse
from jaxsurv.numerics.tuning import full_precision

T = TypeVar("T")


def without_derivatives(function: Callable[[], T]) -> T:
    """Call `function`, holding all that it closes over constant."""
    pure, closure = _hoist(function)
    return pure(lax.stop_gradient(closure))


def jacobian_by_columns(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """``jax.jacfwd`` by as many columns at a time as suit the device, which on a CPU is one."""

    @jax.checkpoint  # or `grad` hoists what the columns share out of the loop, and stores it all
    def jacobian(x: Array) -> Array:
        units = jnp.eye(len(x), dtype=x.dtype)
        return map_passes(lambda unit: jax.jvp(function, (x,), (unit,))[1], units).T

    return jacobian


def implicit_root(
    function: Callable[[Array], Array], root: Array, jacobian: Callable = jax.jacfwd
) -> Array:
    """Return `root`, at which `function` is 0, with derivatives in what that closes over."""
    pure, closure = _hoist(function, root)

    @jax.custom_jvp
    def attach(closure: list, root: Array) -> Array:
        return root

    @partial(attach.defjvp, symbolic_zeros=True)
    @full_precision()
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        closure, root = primals[0], attach(*primals)  # so that higher derivatives see it move
        slope = jacobian(partial(pure, closure))(root)
        _, push = sparse_jvp(lambda closure: pure(closure, root), primals[:1], tangents[:1])
        return root, -inverse(slope) @ push

    return attach(closure, root)


def already_computed(function: Callable[[], T], value: T) -> T:
    """Return `value`, which equals ``function()``, with the derivatives of the latter.

    This saves computing, and compiling, what a solver's last step has left behind.
    """
    pure, closure = _hoist(function)

    @jax.custom_jvp
    def attach(closure: list, value: T) -> T:
        return value

    @partial(attach.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[T, T]:
        return attach(*primals), sparse_jvp(pure, primals[:1], tangents[:1])[1]

    return attach(closure, value)


@jax.custom_jvp
def differentiable_if(valid: Array | bool, value: Array) -> Array:
    """Return `value`, whose derivatives are NaN unless `valid`."""
    return value


@differentiable_if.defjvp
def _differentiable_if_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    factor = jnp.where(primals[0], 1, jnp.nan).astype(tangents[1].dtype)
    return differentiable_if(*primals), factor * tangents[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def refuse_derivatives(reason: str, value: T) -> T:
    """Return `value`, and raise a TypeError if it is differentiated."""
    return value


@refuse_derivatives.defjvp
def _refuse(reason: str, *_: Any) -> Any:
    raise TypeError(reason)


def moving(tangents: Any) -> list[bool]:
    """For each leaf of a derivative rule's tangents, whether it may differ from 0."""
    return [not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents)]


def sparse_jvp(function: Callable[..., T], primals: tuple, tangents: tuple) -> tuple[T, T]:
    """``jax.jvp``, spending nothing on the tangents that are symbolic zeros."""
    moves, (leaves, tree) = moving(tangents), jax.tree.flatten(primals)

    def of_moving(*values: Array) -> T:
        fresh = iter(values)
        mixed = [next(fresh) if move else leaf for leaf, move in zip(leaves, moves, strict=True)]
        return function(*jax.tree.unflatten(tree, mixed))

    changes = compress(jax.tree.leaves(tangents), moves)
    return jax.jvp(of_moving, list(compress(leaves, moves)), list(changes))


def _hoist(function: Callable[..., Any], *example: Array) -> tuple[Callable[..., Any], list]:
    """Make the arrays that `function` closes over its first argument.

    ``jax.closure_convert`` leaves traced integers behind, and a derivative rule outlives them.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    program, tree = closed.jaxpr, jax.tree.structure(shapes)

    def pure(closure: list, *arguments: Array) -> Any:
        return jax.tree.unflatten(tree, jaxpr_as_fun(ClosedJaxpr(program, closure))(*arguments))

    return pure, list(closed.consts)
