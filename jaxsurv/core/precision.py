"""The rule on precision: float64, unless float32 is asked for by name."""

import jax
import numpy as np
from jax.typing import DTypeLike


def working_dtype(dtype: DTypeLike | None) -> np.dtype:
    """Check that the precision asked for is available.

    With 64-bit mode off JAX cuts arrays to float32 silently, so the dtype of an input says nothing
    of what its caller wants.
    """
    try:
        chosen = np.dtype(np.float64 if dtype is None else dtype)
    except TypeError:
        chosen = np.dtype(object)
    if chosen not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float64 or float32, not {dtype!r}")
    if chosen == np.float64 and not jax.enable_x64.value:
        raise RuntimeError(
            "jaxsurv.core computes in float64, but JAX's 64-bit mode is off. Make your arrays and "
            "call this inside `with jax.enable_x64(True):`, or pass dtype='float32'."
        )
    return chosen
