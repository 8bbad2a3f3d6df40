"""Polars and Arrow frames as pandas frames, with their levels' order and every digit of an id."""

from typing import Any

import pandas as pd


def from_foreign(data: Any) -> Any:
    """A Polars or Arrow frame as a pandas frame; anything else as it is."""
    package, name = type(data).__module__.partition(".")[0], type(data).__name__
    if package == "polars" and name in ("DataFrame", "LazyFrame"):
        columns = data.lazy().collect().get_columns()
        return pd.DataFrame({column.name: _from_polars(column) for column in columns})
    if package == "pyarrow" and name in ("Table", "RecordBatch"):
        return from_arrow(data)
    return data


def from_arrow(table: Any) -> pd.DataFrame:
    """An Arrow table. Integers with a gap must not become floats, which would round long ids."""
    gaps = {str(column.type) for column in table.columns if column.null_count}
    nullable = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}
    return table.to_pandas(
        date_as_object=False,
        types_mapper=lambda kind: nullable.get(str(kind)) if str(kind) in gaps else None,
    )


def _from_polars(column: Any) -> Any:
    # Not by `to_pandas`, which needs pyarrow and orders a Categorical's levels as they came.
    kind = column.dtype.base_type().__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list())
    if kind in ("List", "Array", "Struct", "Int128", "UInt128"):
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy()
