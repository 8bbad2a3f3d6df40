"""Find the header among a file's lines, and check the rows below it."""

import re
from collections import Counter

import pandas as pd

from jaxsurv.data.caller import warn
from jaxsurv.data.cells import MISSING, MISSING_NUMBER
from jaxsurv.data.messages import count, listing
from jaxsurv.errors import DataError, DataWarning

TOP_LINES = 50  # the header is among these

Line = tuple[int, list[str]]  # its number in the file, and its cells

_LAYOUT = "Below any title, the file must hold one header line and then only rows."
_NUMBER = r"[-+]?[\d.,]*\d"
_NUMBER_OR_DATE = r"[-+]?[\d.,/: -]*\d"
_TOTALS = r"(grand )?(totals?|sum|mean|average):?"


def text_table(lines: list[Line], *, quoted: bool) -> pd.DataFrame:
    """The cells as text, under a checked header and indexed by their line.

    `quoted` says whether the rows begin with a quote.
    """
    lines = lines[_comment_length(lines) :]
    lines = lines[_title_length(lines) :]
    if len(lines) < 2:
        raise DataError("it has a header and no rows." if lines else "it is empty.")
    (top, header), *body = lines
    if len(header) == 1:
        raise DataError(
            f"line {top}, {header[0][:60]!r}, is not a header of several columns. {_LAYOUT}"
        )
    if _has_row_names(header, [cells for _, cells in body]):
        if not quoted:
            message = (
                f"The header on line {top} is one name short, so the first column is taken as the "
                f"names of the rows, as in R: {header[0]!r} begins with {body[0][1][1]!r}. If that "
                "is wrong, add the name that is missing, or look for a stray separator."
            )
            warn(DataWarning(message))
        header = ["", *header]
    width = _reach(header)
    for number, cells in body:
        if len(cells) != len(header) and (len(cells) < width or "".join(cells[width:]).strip()):
            raise DataError(
                f"line {number} has {count(len(cells), 'cell')}, but the header on line {top} has "
                f"{len(header)}. Look for a stray separator, a cut-off row or a note. {_LAYOUT}"
            )
    index = pd.Index([number for number, _ in body], name="line")
    table = pd.DataFrame([cells for _, cells in body], index).iloc[:, : len(header)]
    table = table.fillna("").apply(lambda cells: cells.str.strip())
    table.columns = pd.Index([" ".join(name.split()) for name in header[: table.shape[1]]])
    table = table.loc[:, (table.columns != "") | (table != "").any().to_numpy()]
    _check_header(table, top)
    _check_first_row(table)
    _check_last_row(table)
    return table.rename(columns={"": "row"} if "row" not in table else {})


def _reach(cells: list[str]) -> int:
    """The number of cells up to the last that is filled."""
    return max(i for i, cell in enumerate(cells, 1) if cell.strip())


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """Whether each row has one cell more than the header, its name, as R's write.table writes."""
    return (
        all(len(cells) == len(header) + 1 for cells in rows)
        and all(name.strip() for name in header)
        and any(cells[-1].strip() for cells in rows)
        and len({cells[0] for cells in rows}) == len(rows)
    )


def _comment_length(lines: list[Line]) -> int:
    """How many lines begin with # above a header. Above a row, the last of them is the header."""
    first = next((i for i, (_, cells) in enumerate(lines) if not cells[0].startswith("#")), 0)
    is_row = first and any(re.fullmatch(_NUMBER_OR_DATE, cell.strip()) for cell in lines[first][1])
    return first - is_row


def _title_length(lines: list[Line]) -> int:
    """How many lines stand above the header: comments, and those that fill few of the columns."""
    top = [cells for _, cells in lines[:TOP_LINES]]
    filled = [sum(bool(cell.strip()) for cell in cells) for cells in top]
    usual = max(Counter(map(len, top)).items(), key=lambda pair: pair[::-1], default=(0,))[0]
    widest = max(
        (n for n, cells in zip(filled, top, strict=True) if len(cells) == usual), default=0
    )
    for i, cells in enumerate(top):
        comment = cells[0].startswith("#") and len(cells) != usual
        # One name may be missing: that of the row names which R and pandas write.
        unnamed = not cells[0].strip()
        if filled[i] + unnamed >= widest and not comment:
            # If this line is a row, the header is a faulty one above it, and will be explained.
            wide = (k for k in range(i) if filled[k] > 1 and 2 * filled[k] >= widest)
            faulty = [k for k in wide if not _has_number(top[k])]
            return faulty[-1] if _has_number(cells) and faulty else i
    return 0


def _has_number(cells: list[str]) -> bool:
    return any(re.fullmatch(_NUMBER, cell.strip()) for cell in cells)


def _check_header(table: pd.DataFrame, top: int) -> None:
    names = table.columns
    if (names[1:] == "").any():
        raise DataError(f"the header on line {top} leaves a column without a name. {_LAYOUT}")
    if names.str.fullmatch(_NUMBER).mean() >= 0.5:
        raise DataError(f"line {top} holds numbers, where a header must name the columns.")
    if not names.is_unique:
        raise DataError(f"the header repeats {listing(names[names.duplicated()])}. Rename one.")
    for number in table.index[(table == names).all(axis=1)]:
        raise DataError(f"line {number} repeats the header. Remove it.")


def _check_first_row(table: pd.DataFrame) -> None:
    """Refuse a second line of the header: it has no number, and words where the others do."""
    top = table.iloc[:TOP_LINES]
    if len(top) > 2 and not _has_number(top.iloc[0].tolist()):
        above = top.iloc[0][top.iloc[1:].apply(lambda cells: cells.str.fullmatch(_NUMBER).all())]
        if not (above.isin(MISSING) | above.str.lower().isin(MISSING_NUMBER)).all():
            raise DataError(f"line {top.index[0]} holds units or labels, not data. {_LAYOUT}")


def _check_last_row(table: pd.DataFrame) -> None:
    number, (first, *rest) = table.index[-1], table.iloc[-1].tolist()
    if re.fullmatch(_TOTALS, first.lower()):
        raise DataError(f"line {number} looks like a row of totals. Remove it.")
    if " " in first and len(rest) > 1 and not any(rest):
        raise DataError(f"line {number}, {first[:60]!r}, looks like a note. Remove it.")
