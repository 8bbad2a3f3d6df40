"""Derivatives of a solution by the implicit function theorem, not through its iterations.

A solver runs `without_derivatives`, and `implicit_root` then gives its result the right ones. The
other functions make sure that a derivative which would be wrong is NaN, or is refused.

``lax.custom_root`` does much the same, but it traces the derivative even if nobody asks for it.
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

from jaxsurv.numerics.solvers import inverse
from jaxsurv.numerics.tuning import full_precision, map_passes

T = TypeVar("T")


def without_derivatives(function: Callable[[], T]) -> T:
    """Call `function`, holding all that it closes over constant."""
    pure, closure = _closure_as_argument(function)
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
    r"""Return `root`, at which `function` is 0, with derivatives in what that closes over.

    If :math:`f(x, \theta) = 0`, then :math:`dx = -(\partial f / \partial x)^{-1}
    (\partial f / \partial \theta) \, d\theta`.
    """
    pure, closure = _closure_as_argument(function, root)

    @jax.custom_jvp
    def attach(closure: list, root: Array) -> Array:
        return root

    @partial(attach.defjvp, symbolic_zeros=True)
    @full_precision()
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        closure, root = primals[0], attach(*primals)  # so that higher derivatives see it move
        slope = jacobian(partial(pure, closure))(root)
        _, change = sparse_jvp(lambda closure: pure(closure, root), primals[:1], tangents[:1])
        return root, -inverse(slope) @ change

    return attach(closure, root)


def already_computed(function: Callable[[], T], value: T) -> T:
    """Return `value`, which equals ``function()``, with the derivatives of the latter.

    This saves computing, and compiling, what a solver's last step has left behind.
    """
    pure, closure = _closure_as_argument(function)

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


def with_unknown_derivatives(rows: Array, source: Array) -> Array:
    """Return (k, p) `rows`, which were computed without derivatives from the (p,) `source`.

    Their derivatives are then NaN. Otherwise they would be 0, which looks like an answer.
    """
    zero = differentiable_if(False, source) - lax.stop_gradient(source)
    return rows + zero[None, :]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def refuse_derivatives(reason: str, value: T) -> T:
    """Return `value`, and raise a TypeError if it is differentiated."""
    return value


@refuse_derivatives.defjvp
def _refuse(reason: str, *_: Any) -> Any:
    raise TypeError(reason)


def are_nonzero(tangents: Any) -> list[bool]:
    """For each leaf of a derivative rule's tangents, whether it may differ from 0."""
    return [not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents)]


def sparse_jvp(function: Callable[..., T], primals: tuple, tangents: tuple) -> tuple[T, T]:
    """``jax.jvp``, spending nothing on the tangents that are symbolic zeros."""
    moves, (leaves, tree) = are_nonzero(tangents), jax.tree.flatten(primals)

    def of_moving(*values: Array) -> T:
        fresh = iter(values)
        mixed = [next(fresh) if move else leaf for leaf, move in zip(leaves, moves, strict=True)]
        return function(*jax.tree.unflatten(tree, mixed))

    changes = compress(jax.tree.leaves(tangents), moves)
    return jax.jvp(of_moving, list(compress(leaves, moves)), list(changes))


def _closure_as_argument(
    function: Callable[..., Any], *example: Array
) -> tuple[Callable[..., Any], list]:
    """Make the arrays that `function` closes over its first argument.

    ``jax.closure_convert`` leaves traced integers in the closure, and they are no longer valid by
    the time that a derivative rule runs.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    program, tree = closed.jaxpr, jax.tree.structure(shapes)

    def pure(closure: list, *arguments: Array) -> Any:
        return jax.tree.unflatten(tree, jaxpr_as_fun(ClosedJaxpr(program, closure))(*arguments))

    return pure, list(closed.consts)
