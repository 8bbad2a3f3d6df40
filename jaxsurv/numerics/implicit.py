"""Derivatives of a solution by the implicit function theorem, not through its iterations."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def implicit_root(
    function: Callable[[Array], Array], start: Array, solve: Callable[[Array], tuple[Array, T]]
) -> tuple[Array, T]:
    """Return ``solve(start)``, a root of `function` and a report.

    The root has derivatives of any order in whatever `function` closes over; the report has none.
    """
    dtypes: Any = None

    # custom_root cannot differentiate around integers or flags, so they travel as floats.
    def solve_in_floats(_: Any, x: Array) -> tuple[Array, Any]:
        nonlocal dtypes
        root, report = solve(x)
        dtypes = jax.tree.map(lambda leaf: leaf.dtype, report)
        return root, jax.tree.map(lambda leaf: leaf.astype(root.dtype), report)

    def solve_linear(linear: Callable[[Array], Array], y: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(y)), y)

    root, report = lax.custom_root(
        function, lax.stop_gradient(start), solve_in_floats, solve_linear, has_aux=True
    )
    return root, jax.tree.map(lambda leaf, dtype: leaf.astype(dtype), report, dtypes)


def already_computed(function: Callable[[], T], value: T) -> T:
    """Return `value`, which equals ``function()``, with the derivatives of the latter.

    This saves computing, and compiling, what a solver's last step has left behind.
    """
    return lax.custom_root(
        lambda x: jax.tree.map(jnp.subtract, x, function()), value, lambda _, x: x, lambda _, y: y
    )
