"""Give types to a table of text: numbers in either notation, booleans, dates and missing values."""

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError

MISSING = ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N", "."]
_ERROR_CELL = r"#\S+[!?]|#NV|#N/[DB]|Err:\d{3}"  # such as #DIV/0!, in a spreadsheet's language
# Among text these may be levels: a treatment "None", a receptor status "-".
MISSING_NUMBER = ["na", "n/a", "n.a.", "nan", "null", "none", "missing", "-", "--", "–", "—", "?"]
MISSING_NUMBER += ["[not available]", "[not applicable]", "[unknown]"]  # cBioPortal's

_NUMBER = r"[-+]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[-+]?[0-9]+)?|inf)"
_DOUBTFUL = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"  # 1.234 or 1,234: a fraction, or over a thousand
_SPACE = "[ \u00a0\u2009\u202f'’]"
_SPACED = rf"[-+]?[1-9]\d{{0,2}}({_SPACE}\d{{3}})+([.,]\d+)?"
_GROUPED = {  # by their decimal mark
    ".": r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?",
    ",": r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?",
}
_ASCII = str.maketrans("−－．，０１２３４５６７８９", "--.,0123456789")
_DATE = r"\d{4}[-/]\d\d[-/]\d\d([ t]\d\d:\d\d(:\d\d(\.\d+)?)?)?"  # any other order is ambiguous


def convert(table: pd.DataFrame, separator: str, decimal: str | None = None) -> pd.DataFrame:
    """Type each column. One that is not wholly numbers, booleans or dates stays text."""
    typed: dict[str, pd.Series] = {}
    numeric: dict[str, pd.Series] = {}
    for name in table.columns:
        cells = table[name]
        typed[name] = cells = cells[~(cells.isin(MISSING) | cells.str.fullmatch(_ERROR_CELL))]
        lower = cells.str.lower()
        known = lower[~lower.isin(MISSING_NUMBER)]
        if known.str.contains("[−０-９]").any():
            known = known.str.translate(_ASCII)
        if known.empty:
            continue
        if known.isin(["true", "false"]).all():
            typed[name] = (known == "true").astype("boolean")
        elif known.str.fullmatch(_DATE).all():
            dates = pd.to_datetime(known.str.upper(), format="ISO8601", errors="coerce")
            typed[name] = dates if dates.notna().all() else cells
        elif (bare := _ungrouped(known, decimal)).str.fullmatch(_NUMBER).all():
            numeric[name] = bare

    marks = {name: _decimal_marks(cells) for name, cells in numeric.items()}
    # Without evidence a point is decimal, unless semicolons hint at a country where it is not.
    in_file = set().union(*marks.values()) or (set() if separator == ";" else {"."})
    for name, cells in numeric.items():
        if decimal is None:
            _refuse_ambiguous(cells, marks[name] or in_file)
        elif marks[name] - {decimal}:
            raise DataError(f"column {name!r} has another decimal mark than {decimal!r}.")
        typed[name] = _numbers(cells, complete=len(cells) == len(table))
    return pd.DataFrame(typed, table.index)


def _ungrouped(cells: pd.Series, decimal: str | None) -> pd.Series:
    """Without the marks between thousands, where they can be nothing else."""
    if decimal is None and cells.str.fullmatch(_NUMBER).all():
        return cells
    cells = cells.mask(cells.str.fullmatch(_SPACED), cells.str.replace(_SPACE, "", regex=True))
    for mark, other in (".,", ",."):
        grouped = cells.str.fullmatch(_GROUPED[mark])
        clear = (grouped & ~cells.str.fullmatch(_DOUBTFUL)).any()
        if mark == decimal or (decimal is None and clear):
            return cells.mask(grouped, cells.str.replace(other, ""))
    return cells


def _decimal_marks(cells: pd.Series) -> set[str]:
    """The marks that occur where they cannot be grouping thousands."""
    clear = cells[~cells.str.fullmatch(_DOUBTFUL)]
    return {mark for mark in ".," if clear.str.contains(mark, regex=False).any()}


def _refuse_ambiguous(cells: pd.Series, decimal: set[str]) -> None:
    doubtful = cells[cells.str.fullmatch(_DOUBTFUL)]
    if len(decimal) == 1:
        doubtful = doubtful[~doubtful.str.contains(min(decimal), regex=False)]
    for number, cell in doubtful.items():
        raise DataError(
            f"{cell!r} in column {cells.name!r}, line {number}, may be a fraction or over a "
            'thousand. Name the decimal mark: decimal="." or "," (--decimal on the command line).'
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
