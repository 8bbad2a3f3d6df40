"""Read a data file as people save them, or say why it cannot be read."""

import re
import sys
import unicodedata
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jaxsurv.data import binary, delimited, limits
from jaxsurv.data.cells import convert
from jaxsurv.data.header import text_table
from jaxsurv.data.messages import listing
from jaxsurv.errors import DataError


def read(
    source: str | PathLike | IO[Any],
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    names: Iterable[str] = (),
) -> pd.DataFrame:
    r"""Read a CSV, TSV, Excel, Parquet, Arrow, Stata or SAS file, known by its content.

    The separator, encoding, decimal mark, spellings of missing and a title above the header are
    recognised. The index is the line or row number, so that errors point into the file.

    Parameters
    ----------
    source : path or open file
        ``"-"`` is standard input.
    sheet : str, optional
        The sheet of a workbook, if several hold data.
    decimal : {".", ","}, optional
        The decimal mark, if the file leaves it open. The other then groups thousands.
    names : list of str, optional
        The spellings that you will use. A column whose name differs from one of them only in
        case, spaces or underscores is given that name.

    Raises
    ------
    DataError
        If the file is damaged, ambiguous or past a limit.

    Examples
    --------
    >>> import io, jaxsurv as js
    >>> file = io.StringIO("Our trial\n\nTime;Event\n1,5;1\nn/a;0\n")
    >>> js.read(file, names=["time"]).to_dict("list")
    {'time': [1.5, nan], 'Event': [1, 0]}
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if not isinstance(source, str | PathLike) and not hasattr(source, "read"):
        raise DataError(f"Give a file's path or an open file, not {type(source).__name__}.")
    label = getattr(source, "name", "the file") if hasattr(source, "read") else source
    if str(source) == "-":
        source, label = sys.stdin.buffer, "standard input"
    try:
        table = _table(_content(source), sheet, decimal)
        return respell(table, [names] if isinstance(names, str) else names)
    except OSError as error:
        raise DataError(f"Cannot read {label}: {error.strerror or error}.") from None
    except DataError as error:
        raise DataError(f"Cannot read {label}: {error}") from None


def respell(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Give each of `names` that the table lacks to the one column that is spelled like it."""
    wanted = dict.fromkeys(names)
    renamed: dict[str, str] = {}
    free = {column: _spelling(column) for column in table.columns if column not in wanted}
    for name in (name for name in wanted if name not in table.columns):
        alike = [column for column, spelling in free.items() if spelling == _spelling(name)]
        if len(alike) > 1:
            raise DataError(f"{name!r} may be any of {listing(alike)}. Spell it as the file does.")
        renamed |= dict.fromkeys(alike, name)
    return table.rename(columns=renamed)


def _spelling(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold())


def _content(source: str | PathLike | IO[Any]) -> bytes:
    def check(size: int) -> None:
        remedy = "Read the columns that you need with pandas or Polars, and pass that frame."
        limits.check_limit(size, limits.FILE_BYTES, "it has over {} bytes", remedy)

    if isinstance(source, str | PathLike):
        path = Path(source).expanduser()
        check(path.stat().st_size)
        with path.open("rb") as file:
            return _content(file)
    content = bytearray()
    while block := source.read(2**24):  # a pipe has no size, and may have no end
        content += block.encode() if isinstance(block, str) else block
        check(len(content))
    return bytes(content)


def _table(raw: bytes, sheet: str | None, decimal: str | None) -> pd.DataFrame:
    kind = binary.format_of(raw)
    if kind == "Excel":
        return convert(text_table(binary.sheet_lines(raw, sheet, decimal or ".")), ",", decimal)
    if sheet is not None:
        raise DataError("it is no workbook, so it has no sheets.")
    if kind is not None:
        return binary.typed_table(raw, kind)
    separator, lines = delimited.split(raw)
    return convert(text_table(lines), separator, decimal)
