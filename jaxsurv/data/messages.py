"""The wording that errors and notes share."""

import keyword

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsurv.errors import DataError


def count(n: int, noun: str) -> str:
    """``1 row``, ``2,000 rows``."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def listing(values: pd.Index | pd.Series | ArrayLike, limit: int = 5) -> str:
    """The first few values, as the caller would type them."""
    items = pd.Series(values.to_flat_index() if isinstance(values, pd.MultiIndex) else values)
    shown = ", ".join(repr(item).removesuffix(".0") for item in items.iloc[:limit].tolist())
    return shown + (f" and {len(items) - limit:,} more" if len(items) > limit else "")


def quoted(column: str) -> str:
    """A column's name as a formula must have it."""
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


def choose_sheet(names: list[str], with_data: list[str], sheet: str | None, noun: str) -> str:
    """The part of a file that was asked for, or else the only one that holds data."""
    if sheet is None and len(with_data) == 1:
        return with_data[0]
    if sheet is not None and sheet in names:
        return sheet
    raise DataError(
        f'its {noun} are {listing(names, 20)}. Name one: sheet="…" (--sheet on the command line).'
    )
