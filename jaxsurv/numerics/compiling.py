"""A ``jit`` that spends less time compiling, for programs that run in milliseconds."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# XLA's older kernel emitters take two thirds of the time to compile a fit, and up to 1.8 times as
# long to run it. That saves most of a second, and up to this many rows costs milliseconds.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
_SMALL = 768


def quick_jit(
    function: Callable[..., Any],
    *,
    up_to: int = _SMALL,
    or_if: Callable[..., bool] = lambda *_: False,
    **settings: Any,
) -> Callable[..., Any]:
    """``jax.jit``, with those options wherever JAX allows them.

    They are for arrays of `up_to` rows, and for any call whose arguments satisfy `or_if`.
    """
    plain = jax.jit(function, **settings)
    quick = jax.jit(function, compiler_options=_OPTIONS, **settings)

    def call(*arguments: Any) -> Any:
        # Only the outermost jit may have options. Under another, even a constant is traced.
        leaves = jax.tree.leaves((arguments, jax.device_put(False)))
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        small = all(getattr(leaf, "shape", ())[:1] <= (up_to,) for leaf in leaves)
        wanted = small or or_if(*arguments)
        return (quick if wanted and not traced and _has_options() else plain)(*arguments)

    return call


@cache
def _has_options() -> bool:
    """XLA renames and retires its options, and refuses one that it does not know."""
    try:
        jax.jit(lambda: None, compiler_options=_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
