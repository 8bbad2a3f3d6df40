"""Read a delimited text file as people save them, or say why it cannot be read."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pandas as pd

from jaxsurv.data.cells import convert
from jaxsurv.data.messages import count, listing
from jaxsurv.errors import DataError

SEPARATORS = "\t;,| "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # begins with the mark of UTF-16, so it goes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TITLE = "Remove any title or notes, so that the file holds one header line and the rows below it."

Line = tuple[int, list[str]]  # its number in the file, and its cells


def read(path: str | Path) -> pd.DataFrame:
    """Read a CSV or TSV file. The index is the line number, so errors point into the file."""
    try:
        text = _decode(Path(path).expanduser().read_bytes())
        separator, lines = _split(text)
        return convert(_table(lines), separator)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    except DataError as error:
        raise DataError(f"Cannot read {path}: {error}") from None


def _decode(raw: bytes) -> str:
    encodings = [name for mark, name in _MARKS.items() if raw.startswith(mark)]
    if not encodings and b"\0" in raw[:2]:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            text = raw.decode(encoding).rstrip("\x1a")  # DOS ends a file with this
        except UnicodeDecodeError:
            continue
        if not re.search(r"[\x00-\x08\x0e-\x1f]", text):
            return text
    raise DataError("it is not a text file. Unpack it, or save the spreadsheet as CSV.")


def _split(text: str) -> tuple[str, list[Line]]:
    """Find the separator, and cut the lines that are not blank into cells."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own first line
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = max(SEPARATORS, key=lambda separator: _fit(text[:100_000], separator))
    return separator, list(_lines(text, separator, strict=True))


def _fit(text: str, separator: str) -> tuple[bool, bool, int]:
    """How well a separator explains the first lines. Spaces are the last resort."""
    widths = [len(cells) for _, cells in islice(_lines(text, separator, strict=False), 20)]
    if not widths or (width := min(widths[0], max(widths[1:], default=widths[0]))) == 1:
        return False, False, 0
    return separator != " ", len(set(widths)) == 1, width


def _lines(text: str, separator: str, *, strict: bool) -> Iterator[Line]:
    source = io.StringIO(text, newline=None)
    lines = map(str.strip, source) if separator == " " else source
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # A quote that is never closed swallows the rows after it into one cell.
            spans = strict and reader.line_num > number
            if spans and any(c.count(separator) >= len(cells) - 1 and "\n" in c for c in cells):
                raise csv.Error("a quote seems not to be closed")
            if "".join(cells).strip():
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(f"line {number} is malformed ({error}). Check its quotes.") from None


def _table(lines: list[Line]) -> pd.DataFrame:
    """The cells as text, under a checked header."""
    if len(lines) < 2:
        raise DataError("it has a header and no rows." if lines else "it is empty.")
    (top, header), *body = lines
    if len(header) == 1:
        raise DataError(
            f"line {top}, {header[0][:60]!r}, is not a header of several columns. {_TITLE}"
        )
    width = len(header)
    while not header[width - 1].strip():
        width -= 1
    for number, cells in body:
        if len(cells) != len(header) and (len(cells) < width or "".join(cells[width:]).strip()):
            raise DataError(
                f"line {number} has {count(len(cells), 'cell')}, but the header on line {top} has "
                f"{len(header)}. Look for a stray separator or a cut-off row. {_TITLE}"
            )
    index = pd.Index([number for number, _ in body], name="line")
    table = pd.DataFrame([cells for _, cells in body], index).iloc[:, : len(header)]
    table = table.fillna("").apply(lambda cells: cells.str.strip())
    table.columns = pd.Index([" ".join(name.split()) for name in header[: table.shape[1]]])
    table = table.loc[:, (table.columns != "") | (table != "").any().to_numpy()]
    _check_header(table, top)
    return table.rename(columns={"": "row"} if "row" not in table else {})


def _check_header(table: pd.DataFrame, top: int) -> None:
    names = table.columns
    if (names[1:] == "").any():  # the first may hold the row names that R and pandas write
        raise DataError(f"the header on line {top} leaves a column without a name. {_TITLE}")
    if names.str.fullmatch(r"[-+]?[\d.,]+").mean() >= 0.5:
        raise DataError(f"line {top} holds numbers. The first line must name the columns.")
    if not names.is_unique:
        raise DataError(f"the header repeats {listing(names[names.duplicated()])}. Rename one.")
    for number in table.index[(table == names).all(axis=1)]:
        raise DataError(f"line {number} repeats the header. Remove it.")
    if re.fullmatch(r"(grand )?(totals?|sum|mean|average):?", table.iloc[-1].iloc[0].lower()):
        raise DataError(f"line {table.index[-1]} looks like a row of totals. Remove it.")
