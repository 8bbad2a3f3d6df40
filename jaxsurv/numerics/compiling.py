"""A ``jit`` that spends less time compiling, for programs that run in milliseconds."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# XLA's older kernel emitters compile a small fit in two thirds of the time, and run it as fast.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def quick_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """``jax.jit`` with those options, wherever JAX allows them."""
    plain = jax.jit(function, **settings)
    quick = jax.jit(function, compiler_options=_OPTIONS, **settings)

    def call(*arguments: Any) -> Any:
        # Only the outermost jit may have options. Under another, even a constant is traced.
        leaves = jax.tree.leaves((arguments, jax.device_put(False)))
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        return (plain if traced or not quick_options() else quick)(*arguments)

    return call


@cache
def quick_options() -> dict[str, Any] | None:
    """The options, unless this XLA has retired them: it refuses one that it does not know."""
    try:
        jax.jit(lambda: None, compiler_options=_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _OPTIONS
