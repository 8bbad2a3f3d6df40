"""Give types to a table of text: numbers in either notation, booleans and missing values."""

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError

MISSING = ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N", "."]
# Among text these may be levels: a treatment "None", a receptor status "-".
MISSING_NUMBER = ["na", "n/a", "n.a.", "nan", "null", "none", "missing", "-", "--", "–", "—", "?"]

_NUMBER = r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|[iI]nf)"
_GROUPED = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"  # 1.234 or 1,234: a fraction, or over a thousand


def convert(table: pd.DataFrame, separator: str) -> pd.DataFrame:
    """Type each column. One that is not wholly numbers or booleans stays text."""
    typed: dict[str, pd.Series] = {}
    numeric: dict[str, pd.Series] = {}
    for name in table.columns:
        cells = table[name][~table[name].isin(MISSING)]
        lower = cells.str.lower()
        known = lower[~lower.isin(MISSING_NUMBER)].str.replace("−", "-")
        typed[name] = cells
        if len(known) and known.isin(["true", "false"]).all():
            typed[name] = (known == "true").astype("boolean")
        elif len(known) and known.str.fullmatch(_NUMBER).all():
            numeric[name] = known

    marks = {name: _decimal_marks(cells) for name, cells in numeric.items()}
    # Without evidence a point is decimal, unless semicolons hint at a country where it is not.
    in_file = set().union(*marks.values()) or (set() if separator == ";" else {"."})
    for name, cells in numeric.items():
        decimal = marks[name] or in_file
        _refuse_ambiguous(cells, decimal)
        typed[name] = _numbers(cells, complete=len(cells) == len(table))
    return pd.DataFrame(typed, table.index)


def _decimal_marks(cells: pd.Series) -> set[str]:
    """The marks that occur where they cannot be grouping thousands."""
    clear = cells[~cells.str.fullmatch(_GROUPED)]
    return {mark for mark in ".," if clear.str.contains(mark, regex=False).any()}


def _refuse_ambiguous(cells: pd.Series, decimal: set[str]) -> None:
    doubtful = cells[cells.str.fullmatch(_GROUPED)]
    if len(decimal) == 1:
        doubtful = doubtful[~doubtful.str.contains(min(decimal), regex=False)]
    for number, cell in doubtful.items():
        raise DataError(
            f"{cell!r} in column {cells.name!r}, line {number}, may be a fraction or over a "
            "thousand. Save the file with commas between cells, decimal points and no "
            "thousands separators."
        )


def _numbers(cells: pd.Series, *, complete: bool) -> pd.Series:
    if not cells.str.fullmatch(r"[-+]?\d+").all():
        return cells.str.replace(",", ".").astype(np.float64)
    # Ids must stay distinct: too long for an integer, or differing only in leading zeros.
    if cells.str.len().max() > 18:
        return cells
    integers = cells.str.removeprefix("+").astype(np.int64)
    if cells.str.match(r"0\d").any() and integers.nunique() < cells.nunique():
        return cells
    return integers if complete else integers.astype("Int64")
