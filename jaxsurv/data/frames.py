"""Polars and Arrow frames as pandas frames, with their levels' order and every digit of an id."""

from typing import Any

import pandas as pd

_NULLABLE = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}


def from_foreign(data: Any) -> Any:
    """A Polars or Arrow frame as a pandas frame; anything else as it is."""
    package = type(data).__module__.partition(".")[0]
    if package == "pyarrow" and type(data).__name__ in ("Table", "RecordBatch"):
        return _to_pandas(data)
    if not (package == "polars" and hasattr(data, "lazy")):
        return data
    import polars as pl

    # Arrow has no integers of 128 bits, in which Polars holds the longest ids.
    frame = _to_pandas(data.lazy().cast({pl.Int128: pl.String}).collect())
    # A Categorical's levels arrive in the order of the rows, which must not choose the reference.
    for name, values in frame.select_dtypes("category").items():
        if not values.cat.ordered:
            frame[name] = values.cat.reorder_categories(sorted(values.cat.categories))
    return frame


def _to_pandas(data: Any) -> pd.DataFrame:
    """Integers with a gap must not become floats, which would round long ids."""
    frame = data.to_pandas(date_as_object=False, types_mapper=lambda kind: _NULLABLE.get(str(kind)))
    whole = (c for _, c in frame.items() if c.dtype in _NULLABLE.values() and not c.hasnans)
    return frame.astype({values.name: values.dtype.numpy_dtype for values in whole})
