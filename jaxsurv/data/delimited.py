"""Cut a delimited text file into cells, whatever its encoding and separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from jaxsurv.data.header import TOP_LINES, Line
from jaxsurv.data.limits import check_shape
from jaxsurv.errors import DataError

SEPARATORS = "\t;,| "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # begins with the mark of UTF-16, so it goes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def split(raw: bytes) -> tuple[str, list[Line]]:
    """Find the separator, and cut the lines that are not blank into cells."""
    text = _decode(raw)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own first line
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = max(SEPARATORS, key=lambda separator: _fit(text[:1_000_000], separator))
    lines = _lines(text, separator, strict=True)
    top = list(islice(lines, TOP_LINES))
    rows = max(text.count("\n"), text.count("\r"))
    check_shape(rows, max((len(cells) for _, cells in top), default=0))
    return separator, [*top, *lines]


def _decode(raw: bytes) -> str:
    encodings = [name for mark, name in _MARKS.items() if raw.startswith(mark)]
    if not encodings and b"\0" in raw[:2]:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    where = ""
    for encoding in encodings or ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            text = raw.decode(encoding).rstrip("\x1a")  # DOS ends a file with this
        except UnicodeDecodeError:
            continue
        if not (code := re.search(r"[\x00-\x08\x0e-\x1f]", text)):
            return text
        line = text.count("\n", 0, code.start()) + 1
        where = f" (line {line} has the control code {code[0]!r})"
    raise DataError(
        f"it is not a text file{where}, nor Excel, Parquet, Stata or SAS. Unpack or export it."
    )


def _fit(text: str, separator: str) -> tuple[bool, bool, int, int]:
    """How well a separator explains the first lines. Spaces are the last resort."""
    top = islice(_lines(text, separator, strict=False), TOP_LINES)
    widths = Counter(len(cells) for _, cells in top)
    if not (several := [(lines, width) for width, lines in widths.items() if width > 1]):
        return False, False, 0, 0
    # A title may hold any sign, so the commonest width counts. Decimal commas miss the header.
    lines, width = max(several)
    table = lines > 1 or widths.total() <= 2
    return table, separator != " " and 3 * lines >= widths.total(), lines, width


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
