"""The user's own code, from which the package was called."""

import inspect
import warnings
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any


def warn(concern: Warning) -> None:
    """Warn at the user's own line, however deep in the package this is called."""
    warnings.warn(concern, stacklevel=_outside()[1])


def variables() -> Mapping[str, Any]:
    """The names that the user's line can see."""
    frame = _outside()[0]
    scopes = [frame.f_locals]
    while frame.f_back and frame.f_code.co_name.endswith(("comp>", "<genexpr>")):
        frame = frame.f_back  # a comprehension sees the function around it
        scopes.append(frame.f_locals)
    return ChainMap(*scopes, frame.f_globals)


def _outside() -> tuple[FrameType, int]:
    """The innermost frame outside the package, and how far above this one it is."""
    frame, depth = inspect.currentframe(), 0
    assert frame is not None
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxsurv."):
        frame, depth = frame.f_back, depth + 1
    return frame, depth
