"""How each type of Python, NumPy and pandas is taken apart for a file, and built again."""

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from pandas.api.extensions import ExtensionArray, ExtensionDtype
from pandas.api.types import pandas_dtype

from jaxsurv.errors import DataError
from jaxsurv.storage.formulas import build_spec, spec_parts


class Kind(NamedTuple):
    """A type that JSON lacks, with the functions that take it apart and build it again."""

    classes: Any
    parts: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any]  # from the parts, by keyword


class Plain(NamedTuple):
    """A list that is JSON already, and need not be walked."""

    items: list


def _array_parts(array: np.ndarray) -> dict[str, Any]:
    # The layout in memory decides the order of a sum, and so a prediction's last digit.
    order: Any = "F" if array.ndim > 1 and array.flags.f_contiguous else "C"
    flat = array.ravel(order)
    if array.dtype.kind in "mM":
        flat = flat.view(np.int64)
    values = flat.tolist()
    if array.dtype.kind == "f":
        for i in np.flatnonzero(~np.isfinite(flat)):
            values[i] = str(values[i])
    return {
        "dtype": "str" if array.dtype.kind == "U" else array.dtype.name,
        "shape": list(array.shape),
        "order": order,
        "values": Plain(values) if array.dtype.kind in "biufmMU" else values,
    }


def _array(dtype: str, shape: list[int], order: Any, values: list) -> np.ndarray:
    kind = np.dtype(dtype)
    if kind.kind not in "biufmMUO" or kind.itemsize > 8:
        raise DataError(f"it holds an array of {dtype!r:.60}, which the format lacks.")
    flat = np.array(values, kind) if kind.kind != "O" else np.fromiter(values, object, len(values))
    return flat.reshape(shape, order=order)


def _column(values: pd.Series | pd.Index) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _dtype_name(dtype: Any) -> str | None:
    """Name a type, unless it needs pyarrow, which whoever loads the file may lack."""
    return None if "pyarrow" in str(dtype) else str(dtype)


def _series(values: Any, index: pd.Index, name: Any = None) -> pd.Series:
    return pd.Series(values, index, dtype=values.dtype, name=name)


def _frame_parts(frame: pd.DataFrame) -> dict[str, Any]:
    numeric = all(dtype == np.float64 for dtype in frame.dtypes)
    values = frame.to_numpy() if numeric else [_column(column) for _, column in frame.items()]
    return {"values": values, "index": frame.index, "columns": frame.columns}


def _frame(values: Any, index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    if isinstance(values, np.ndarray):
        return pd.DataFrame(values, index, columns, copy=False)
    frame = pd.DataFrame({k: _series(v, pd.RangeIndex(len(v))) for k, v in enumerate(values)})
    return frame.set_axis(index).set_axis(columns, axis=1)


def _attributes(classes: type, *names: str) -> Kind:
    """Describe a type whose constructor takes its attributes."""
    return Kind(classes, lambda value: {name: getattr(value, name) for name in names}, classes)


def _text(classes: Any, write: Callable[[Any], str], read: Callable[[str], Any]) -> Kind:
    return Kind(classes, lambda value: {"text": write(value)}, lambda text: read(text))


def _zone(stamp: datetime.datetime) -> str | None:
    return getattr(stamp.tzinfo, "key", None) or getattr(stamp.tzinfo, "zone", None)


def _stamp(text: str, zone: str | None) -> pd.Timestamp:
    stamp: Any = pd.Timestamp(text)
    return stamp.tz_convert(zone) if zone else stamp


# The first that fits is taken, so a subclass stands before its base.
KINDS = {
    "scalar": Kind(np.generic, lambda v: {"array": np.asarray(v)}, lambda array: array[()]),
    "float": _text(float, str, float),  # NaN or infinite
    "tuple": Kind(tuple, lambda v: {"items": list(v)}, lambda items: tuple(items)),
    "dict": Kind(dict, lambda v: {"items": list(map(list, v.items()))}, lambda items: dict(items)),
    "array": Kind(np.ndarray, _array_parts, _array),
    "Series": Kind(
        pd.Series, lambda v: {"values": _column(v), "index": v.index, "name": v.name}, _series
    ),
    "DataFrame": Kind(pd.DataFrame, _frame_parts, _frame),
    "RangeIndex": _attributes(pd.RangeIndex, "start", "stop", "step", "name"),
    "MultiIndex": Kind(
        pd.MultiIndex,
        lambda v: {"levels": list(v.levels), "codes": list(v.codes), "names": list(v.names)},
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    ),
    "Index": Kind(
        pd.Index,
        lambda v: {"values": _column(v), "name": v.name},
        lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    ),
    "Categorical": Kind(
        pd.Categorical,
        lambda v: {"codes": v.codes, "dtype": v.dtype},
        lambda codes, dtype: pd.Categorical.from_codes(codes, dtype=dtype),
    ),
    "pandas array": Kind(
        ExtensionArray,
        lambda v: {"values": v.tolist(), "dtype": _dtype_name(v.dtype)},
        lambda values, dtype: pd.Series(values, dtype=dtype).array,
    ),
    "CategoricalDtype": _attributes(pd.CategoricalDtype, "categories", "ordered"),
    "dtype": _text((np.dtype, ExtensionDtype), lambda v: _dtype_name(v) or "object", pandas_dtype),
    "NA": Kind(type(pd.NA), lambda _: {}, lambda: pd.NA),
    "NaT": Kind(type(pd.NaT), lambda _: {}, lambda: pd.NaT),
    "Interval": _attributes(pd.Interval, "left", "right", "closed"),
    "Period": Kind(pd.Period, lambda v: {"ordinal": v.ordinal, "freq": v.freqstr}, pd.Period),
    "Timestamp": Kind(
        datetime.datetime,
        lambda v: {"text": v.isoformat(), "zone": _zone(v)},
        _stamp,
    ),
    "Timedelta": _text(datetime.timedelta, lambda v: str(pd.Timedelta(v)), pd.Timedelta),
    "date": _text(datetime.date, str, datetime.date.fromisoformat),
    "time": _text(datetime.time, str, datetime.time.fromisoformat),
    "Decimal": _text(decimal.Decimal, str, decimal.Decimal),
    "UUID": _text(uuid.UUID, str, uuid.UUID),
    "bytes": _text(bytes, bytes.hex, bytes.fromhex),
    "terms": Kind(ModelSpec, spec_parts, build_spec),
}
