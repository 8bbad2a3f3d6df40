"""Cut delimited text into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from jaxsurv.data.header import TOP_LINES, Line
from jaxsurv.data.limits import check_shape
from jaxsurv.errors import DataError

_SAMPLE = 100_000  # characters


def split(text: str) -> tuple[str, list[Line]]:
    """Find the separator, and cut the lines that are not blank into cells."""
    text = text.removeprefix("\ufeff").rstrip("\x1a")  # DOS ends a file with the latter
    if code := re.search(r"[\x00-\x08\x0e-\x1f]", text):
        line = text.count("\n", 0, code.start()) + 1
        raise DataError(
            f"line {line} has the control code {code[0]!r}. Remove it or, if this is not a text "
            "file, export the data as CSV."
        )
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own first line
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text)
    lines = _lines(text, separator)
    top = list(islice(lines, TOP_LINES))
    rows = max(text.count("\n"), text.count("\r"))
    check_shape(rows, max((len(cells) for _, cells in top), default=0))
    return separator, [*top, *lines]


def _separator(text: str) -> str:
    import clevercsv

    first = list(islice(io.StringIO(text[:_SAMPLE], newline=None), 2 * TOP_LINES))
    kept = [line for line in first if not line.startswith("#")]  # prose would suggest spaces
    sample = "".join(kept or first)
    lines = re.sub(r'"[^"]*"', "", sample).splitlines()

    def evenness(sign: str) -> tuple[int, int]:
        counts = Counter(line.count(sign) for line in lines if sign in line)
        return max(((n, width) for width, n in counts.items()), default=(0, 0))

    # CleverCSV would cut at a sign that the rows have and the header lacks, as in C50,C51. So it
    # only chooses between spaces and the sign that gives the most lines one width.
    sign = max("\t;,|", key=evenness)
    dialect = clevercsv.Detector().detect(sample, [sign, " "])
    return (dialect and dialect.delimiter) or sign


def _lines(text: str, separator: str) -> Iterator[Line]:
    source = io.StringIO(text, newline=None)
    lines = map(str.strip, source) if separator == " " else source
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # A quote that is never closed swallows the rows after it into one cell.
            spans = reader.line_num > number
            if spans and any(c.count(separator) >= len(cells) - 1 and "\n" in c for c in cells):
                raise csv.Error("a quote seems not to be closed")
            if "".join(cells).strip():
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"line {number} is malformed ({error}). Check its quotes.") from None
