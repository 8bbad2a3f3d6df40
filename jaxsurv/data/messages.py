"""The wording that errors and notes share, and warnings that point at the user's own line."""

import inspect
import keyword
import warnings
from types import FrameType

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsurv.errors import DataError


def count(n: int, noun: str) -> str:
    """Write a number with its noun, as in "1 row" or "2,000 rows"."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def listing(values: pd.Index | pd.Series | ArrayLike, limit: int = 5) -> str:
    """List the first few values as the caller would type them."""
    items = pd.Series(values.to_flat_index() if isinstance(values, pd.MultiIndex) else values)
    shown = ", ".join(repr(item).removesuffix(".0") for item in items.iloc[:limit].tolist())
    return shown + (f" and {len(items) - limit:,} more" if len(items) > limit else "")


def quoted(column: str) -> str:
    """Put a column's name in backticks if a formula needs them."""
    bare = column.replace(".", "_").isidentifier() and not keyword.iskeyword(column)
    return column if bare else f"`{column}`"


def refuse(
    bad: NDArray[np.bool_], labels: pd.Index, problem: str, remedy: str, noun: str = "row"
) -> None:
    """Raise a DataError if any row is `bad`, naming the first few by their `labels`."""
    if bad.any():
        which = labels[bad].unique()
        plural = "s" if len(which) > 1 else ""
        raise DataError(f"{problem} ({noun}{plural} {listing(which)}). {remedy}")


def warn(concern: Warning) -> None:
    """Warn at the user's own line, however deep in the package this is called."""
    warnings.warn(concern, stacklevel=users_frame()[1])


def users_frame() -> tuple[FrameType, int]:
    """The innermost stack frame outside the package, and its `stacklevel` as our caller counts."""
    frame, depth = inspect.currentframe(), 0
    assert frame is not None
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxsurv."):
        frame, depth = frame.f_back, depth + 1
    return frame, depth
