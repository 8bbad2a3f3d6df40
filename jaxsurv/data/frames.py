"""Polars and Arrow frames as pandas frames, with their levels' order and every digit of an id."""

from typing import Any

import pandas as pd
import pyarrow as pa

# Integers with a gap must not become floats, which would round long ids.
_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def from_foreign(data: Any) -> Any:
    """A Polars or Arrow frame as a pandas frame; anything else as it is."""
    if isinstance(data, pa.Table | pa.RecordBatch):
        return _to_pandas(data)
    if not (type(data).__module__.startswith("polars.") and hasattr(data, "lazy")):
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
    return data.to_pandas(date_as_object=False, types_mapper=_NULLABLE.get)
