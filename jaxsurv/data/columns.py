"""Turn the caller's frame and its columns, of any dtype, into plain numbers, levels or ids.

Whatever cannot be what it is used as, such as a date among the covariates or an id that rounding
has spoilt, is refused here.
"""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from jaxsurv.data.messages import listing, quoted, refuse
from jaxsurv.errors import DataError

# These are kinds of column, as `infer_dtype` names them.
NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
DATES = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "period", "time"}

LARGEST_EXACT = 2**53  # float64 holds every integer up to here
MOST_TEXT_LEVELS = 50
MOST_DIGIT_LEVELS = 10
# In bookkeeping, (1.5) and 1.5- are negative numbers, but (0,10) and 65- are labels of age bands.
_LIKE_NUMBER = r"[\s<>≤≥$€£+−-]*[.,]?\d[\d.,'\s]*(e.?\d+|%)?|\(\d+\.\d+\)|\d+[.,]\d+-"
_NULLABLE = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}


# Frames


def as_frame(data: object) -> pd.DataFrame:
    """Return the caller's data as a pandas frame, and refuse them if they have no rows."""
    data = from_foreign(data)
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"The data must be a pandas, Polars or Arrow frame, not {type(data).__name__}. "
            "Convert them with pd.DataFrame(data), or read a file with jaxsurv.read(path)."
        )
    if len(data) == 0:
        raise DataError("The data have no rows. Check the filter or the file that made them.")
    return data


def from_foreign(data: Any) -> Any:
    """Convert a Polars or Arrow frame to pandas, and return anything else as it is."""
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
    """Convert a frame, and keep integers with missing values from becoming rounded floats."""
    frame = data.to_pandas(date_as_object=False, types_mapper=lambda kind: _NULLABLE.get(str(kind)))
    whole = (c for _, c in frame.items() if c.dtype in _NULLABLE.values() and not c.hasnans)
    return frame.astype({values.name: values.dtype.numpy_dtype for values in whole})


def column(data: pd.DataFrame, name: str | None) -> pd.Series:
    """The one column called `name`."""
    if not isinstance(name, str):
        raise DataError(f"Give a column by its name, not as {type(name).__name__}.")
    if name not in data.columns:
        raise DataError(f"The data have no column {name!r}. {_nearest_names(data, name)}")
    values = data[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"More than one column is named {name!r}. Rename or drop all but one.")
    return values


def _nearest_names(data: pd.DataFrame, name: str) -> str:
    """Suggest what the caller may have meant by a name that is not a column."""
    if name in data.index.names:
        return "It is in the index: pass data.reset_index()."
    names = {str(label).lower(): str(label) for label in data.columns}
    close = difflib.get_close_matches(name.lower(), names)
    close += [label for label in names if label.startswith(name.lower()) and label not in close]
    if not close:
        return f"The columns are {listing(data.columns, 20)}."
    nearest = [names[label] for label in close]
    odd = not all(label.replace(".", "_").isidentifier() for label in nearest)
    backticks = " In a formula, a name with spaces or signs goes in `backticks`." if odd else ""
    return f"Nearest: {listing(nearest)}.{backticks}"


# Missing values and numbers


def is_missing(values: pd.Series) -> NDArray[np.bool_]:
    """Where a column is NaN, None, NA or blank text."""
    missing = np.asarray(pd.isna(values.array))
    if values.dtype.kind in "OU":
        try:
            distinct = values.unique().tolist()
        except TypeError as error:
            raise _mixed_error(values, error) from None
        blanks = [v for v in distinct if isinstance(v, str) and not v.strip()]
        if blanks:
            return missing | values.isin(blanks).to_numpy()
    return missing


def plain(values: pd.Series) -> Any:
    """Convert a column to float64, bool, dates, or a Categorical of the levels present.

    A column with missing values takes a type in which a formula can fill them in.
    """
    kind = infer_dtype(values)
    if kind == "boolean":
        return values.astype("boolean").array if values.hasnans else values.to_numpy(bool)
    if kind in DATES:
        return values.array
    if kind not in NUMBERS:
        coded = categorical(values)
        coded = coded.set_categories(coded.categories[~is_missing(coded.categories.to_series())])
        is_incomplete_text = coded.isna().any() and values.dtype != "category"
        return np.asarray(coded, object) if is_incomplete_text else coded
    # Integers become floats, or their products could overflow silently.
    numbers = values.to_numpy(np.float64, na_value=np.nan)
    if kind == "integer":
        refuse(
            np.abs(numbers) >= LARGEST_EXACT,
            values.index,
            f"{values.name!r} holds integers too large to compute with exactly",
            "Convert it with astype('category') if they are labels, or astype(float) if not.",
        )
    return numbers


def numbers(values: pd.Series, name: str) -> NDArray[np.float64]:
    """Convert a column that must be numeric to float64, with NaN where it is missing."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = as_codes(values).astype(object)
    kind = infer_dtype(values)
    if kind in NUMBERS or kind == "boolean":
        return values.to_numpy(np.float64, na_value=np.nan)
    if kind in DATES:
        raise dates_error(name)
    stray = pd.to_numeric(values.astype(str), errors="coerce").isna().to_numpy()
    stray = stray & ~is_missing(values)
    refuse(
        stray,
        values.index,
        f"{name!r} must hold numbers, but has {listing(values[stray].unique())}",
        "Correct those cells or mark them as missing, then convert with pd.to_numeric.",
    )
    raise DataError(f"{name!r} holds numbers as text. Convert it with pd.to_numeric.")


def dates_error(name: str) -> DataError:
    """The error for dates or durations in place of numbers. Only the user can choose a unit."""
    return DataError(
        f"{name!r} holds dates or durations. Make a column of numbers in the unit you mean, "
        "such as (end - entry) / pd.Timedelta(days=1), or put that in the formula within I()."
    )


def _mixed_error(values: pd.Series, error: TypeError) -> DataError:
    return DataError(f"{values.name!r} holds neither numbers nor text ({error}). Give it one type.")


# Levels


def categorical(values: pd.Series) -> pd.Categorical:
    """Code a column by the levels present, in a categorical's own order or else sorted."""
    try:
        codes, present = _factorize(values)
    except TypeError as error:
        raise _mixed_error(values, error) from None
    # A missing value turns a column of integers into floats; that must not rename its terms.
    levels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in present.tolist()]
    ordered = getattr(values.dtype, "ordered", False)
    return pd.Categorical.from_codes(codes, pd.Index(levels), ordered=ordered)


def _factorize(values: pd.Series) -> tuple[NDArray[np.intp], pd.Index]:
    """Number the distinct values in sorted order, taking two forms of one accent as the same."""
    codes, distinct = pd.factorize(values, sort=True)
    texts = distinct.tolist() if distinct.dtype.kind in "OU" else []
    if all(composed(value) is value for value in texts):
        return codes, distinct
    merged, distinct = pd.factorize(pd.Index(map(composed, texts)), sort=values.dtype != "category")
    return np.append(merged, -1)[codes], distinct  # a missing value keeps its code of -1


def composed(value: Any) -> Any:
    """Put each accent of a text into one Unicode form, and return any other value as it is."""
    return unicodedata.normalize("NFC", str(value)) if isinstance(value, str) else value


def positions(values: pd.Series, known: pd.Index) -> NDArray[np.intp]:
    """The position of each value among the `known` ones, or -1 if it is unknown or missing."""
    place = {composed(value): k for k, value in enumerate(known.tolist())}
    codes, distinct = pd.factorize(values)
    return np.array([*(place.get(composed(value), -1) for value in distinct.tolist()), -1])[codes]


def positions_in_fit(
    values: pd.Series, known: pd.Index, noun: str = "level", plural: str = "levels"
) -> NDArray[np.intp]:
    """The position of each new value among those that a fit has seen. Any other is refused."""
    position = positions(values, known)
    unseen = listing(values[position < 0].unique())
    problem = f"{values.name!r} has {unseen}, which is not a {noun} of the fit"
    refuse(position < 0, values.index, problem, f"Its {plural} are {listing(known, 20)}.")
    return position


def crossed(parts: list[pd.Series]) -> pd.Series:
    """Make one factor of several columns, with levels as R writes them: "site=north, sex=f"."""
    factors = {str(values.name): categorical(values) for values in parts}
    grouped = pd.DataFrame(factors).groupby(list(factors), observed=True, dropna=False)
    cells = grouped.size().index.to_frame().itertuples(index=False)
    levels = [", ".join(map("{}={}".format, factors, cell)) for cell in cells]
    factor = pd.Categorical.from_codes(grouped.ngroup().to_numpy(), pd.Index(levels))
    return pd.Series(factor, parts[0].index, name=", ".join(factors))


def check_text(values: pd.Series, coded: pd.Categorical) -> None:
    """Refuse text that was not meant as categories, before it becomes a dummy for each value."""
    name, levels = str(values.name), coded.categories.astype(str)
    as_category = f"If it is categorical, write C({quoted(name)})."
    if len(levels) <= MOST_DIGIT_LEVELS and all(level.isdigit() for level in levels):
        return
    like_number = np.asarray(levels.str.fullmatch(_LIKE_NUMBER))
    if like_number[coded.codes].mean() > 0.5:
        try:
            numbers(values, name)
        except DataError as error:
            raise DataError(f"{error} {as_category}") from None
    if len(levels) > MOST_TEXT_LEVELS:
        raise DataError(
            f"{name!r} is text with {len(levels):,} different values, such as "
            f"{listing(levels[:3])}. Convert it to numbers. {as_category}"
        )
    check_spelling(name, levels, f" If they are different groups, write C({quoted(name)}).")


def check_spelling(name: str, levels: pd.Index, otherwise: str = "") -> None:
    """Refuse levels that look like one level typed in two ways."""
    spelling = levels.astype(str).str.normalize("NFKC").str.casefold().str.strip().str.rstrip(".")
    if not spelling.is_unique:
        raise DataError(
            f"{name!r} has levels that differ only in case, padding or how they were typed: "
            f"{listing(levels[spelling.duplicated(keep=False)])}. Make them agree.{otherwise}"
        )


# Ids


def number_ids(ids: pd.Series) -> tuple[NDArray[np.intp], pd.Index]:
    """Number complete ids from 0 in sorted order. Returns the numbers, and the ids by number."""
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.astype(ids.cat.categories.dtype)
    if ids.dtype.kind == "f":
        refuse(
            _rounded(ids.to_numpy()),
            ids.index,
            f"{ids.name!r} holds floats so large that different ids may have been rounded to one",
            "Their digits are lost: take the ids from their source, as text or as long integers.",
        )
    try:
        codes, distinct = _factorize(ids)
    except TypeError as error:
        raise DataError(f"{ids.name!r} cannot serve as ids ({error}). Give it one type.") from None
    if infer_dtype(distinct) in ("string", "mixed", "mixed-integer"):
        spelling = distinct.astype(str).str.strip()
        if not spelling.is_unique:
            twins = listing(distinct[spelling.duplicated(keep=False)])
            raise DataError(
                f"{ids.name!r} has ids that differ only in type or padding: {twins}. "
                "Make them agree, as with astype(str).str.strip()."
            )
    return codes, distinct.rename(ids.name)


def _rounded(ids: NDArray[np.floating]) -> NDArray[np.bool_]:
    """Which ids have more digits than their type holds, or than a spreadsheet has kept."""
    size = np.abs(ids, dtype=np.float64)
    is_long = size >= 1e11  # Excel writes these to a CSV with six digits, as 1.23457E+11
    six_digits = all(float(f"{value:.5e}") == value for value in size[is_long])
    return (size >= 2.0 ** (np.finfo(ids.dtype).nmant + 1)) | (is_long & six_digits)


# Numbers with value labels, as Stata and SPSS keep them


class Label(str):
    """A level that carries its numeric code, which thus survives filters, merges and renaming."""

    code: float


def labelled(codes: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Make a factor in the order of the codes if all have a label, or else keep the numbers."""
    position, present = pd.factorize(codes, sort=True)
    texts = [labels.get(code, "").strip() for code in present.tolist()]
    if not texts or not all(texts):
        return codes
    levels, uses = [], Counter(texts)
    for code, text in zip(present.tolist(), texts, strict=True):
        levels.append(Label(text if uses[text] == 1 else f"{text} ({code:.15g})"))
        levels[-1].code = code
    factor = pd.Categorical.from_codes(position, pd.Index(levels, dtype=object), ordered=True)
    return pd.Series(factor, codes.index, name=codes.name)


def as_codes(values: pd.Series) -> pd.Series:
    """Turn a factor that `labelled` made back into its codes, and leave any other column alone."""
    if values.dtype == "category" and all(isinstance(v, Label) for v in values.cat.categories):
        return values.cat.rename_categories(lambda label: label.code).astype(float)
    return values
