"""Read a data file as people save them, or say why it cannot be read."""

import codecs
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxsurv.data import delimited, limits, statistical, text, workbook
from jaxsurv.data.cells import convert
from jaxsurv.data.frames import from_foreign
from jaxsurv.data.header import text_table
from jaxsurv.data.messages import listing
from jaxsurv.errors import DataError, DataWarning

# A file is known by its first bytes, as standard input has no name and names can be wrong.
_FORMATS = {
    "Excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1\x15",
    "Arrow": rb"ARROW1\0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb"(?s).{400,500}SPSSPORT",
}
_UNREADABLE = {
    "not a text file, but compressed or saved by R. Unpack it, or write it from R as CSV": (
        rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|RDX\d\n"
    ),
    "from SAS's PROC CPORT, which only SAS reads. Save it as .sas7bdat": rb"\*\*COMPRESSED\*\*",
    "a SAS catalogue of formats. The rows are in the .sas7bdat": rb"\0{12}\xc2\xea\x81\x63",
    "locked with a password. Save a copy without one": rb"\x1c\0{7}ENCRYPTED",
}
_NAME_ENCODING = 'Name the one it has, as in encoding="cp1251" (--encoding on the command line).'


def read(
    source: str | PathLike | IO[Any],
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    names: Iterable[str] = (),
) -> pd.DataFrame:
    r"""Read a CSV, TSV, Excel, Parquet, Arrow, SAS, Stata or SPSS file, known by its content.

    The separator, encoding, decimal mark, spellings of missing and a title above the header are
    recognised. The index is the line or row number, so that errors point into the file.

    Parameters
    ----------
    source : path or open file
        ``"-"`` is standard input.
    sheet : str, optional
        The sheet of a workbook, or the member of a SAS transport file, if several hold data.
    decimal : {".", ","}, optional
        The decimal mark, if the file leaves it open. The other then groups thousands.
    encoding : str, optional
        That of the file's text, such as "cp1251", if it is neither Unicode nor Windows-1252.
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
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding must be a name such as 'cp1251', not {encoding!r}") from None
    if not isinstance(source, str | PathLike) and not hasattr(source, "read"):
        raise DataError(f"Give a file's path or an open file, not {type(source).__name__}.")
    label = getattr(source, "name", "the file") if hasattr(source, "read") else source
    if str(source) == "-":
        source, label = sys.stdin.buffer, "standard input"
    try:
        table = _table(_content(source, encoding), sheet, decimal, encoding)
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


def _content(source: str | PathLike | IO[Any], encoding: str | None) -> bytes:
    def check(size: int) -> None:
        remedy = "Read the columns that you need with pandas or Polars, and pass that frame."
        limits.check_limit(size, limits.FILE_BYTES, "it has over {} bytes", remedy)

    if isinstance(source, str | PathLike):
        path = Path(source).expanduser()
        check(path.stat().st_size)
        with path.open("rb") as file:
            return _content(file, encoding)
    content = bytearray()
    while block := source.read(2**24):  # a pipe has no size, and may have no end
        content += block.encode(encoding or "utf-8") if isinstance(block, str) else block
        check(len(content))
    return bytes(content)


def _table(
    raw: bytes, sheet: str | None, decimal: str | None, encoding: str | None
) -> pd.DataFrame:
    for reason, start in _UNREADABLE.items():
        if re.match(start, raw):
            raise DataError(f"it is {reason}.")
    kind = next((name for name, start in _FORMATS.items() if re.match(start, raw)), "text")
    if sheet is not None and kind not in ("Excel", "SAS transport"):
        raise DataError("it is no workbook, so it has no sheets.")
    with _explained(kind):
        if kind in statistical.READERS:
            return _typed(statistical.read_table(raw, kind, sheet, encoding))
        if kind in ("Parquet", "Arrow"):
            return _typed(_arrow(raw, kind))
        if kind == "Excel":
            separator, lines = ",", workbook.sheet_lines(raw, sheet, decimal or ".")
        else:
            separator, lines = delimited.split(
                raw.decode(encoding) if encoding else text.decode(raw)
            )
    # R quotes the names of rows, and so the start of the last line.
    quoted = kind == "text" and bool(re.search(rb'\n"[^\n]*\s*$', raw[-10_000:]))
    return convert(text_table(lines, quoted=quoted), separator, decimal)


def _arrow(raw: bytes, kind: str) -> pd.DataFrame:
    from pyarrow import BufferReader, ipc, parquet

    if kind == "Arrow":
        return from_foreign(ipc.open_file(BufferReader(raw)).read_all())
    file = parquet.ParquetFile(BufferReader(raw))
    limits.check_shape(file.metadata.num_rows, file.metadata.num_columns)
    return from_foreign(file.read())


def _typed(table: pd.DataFrame) -> pd.DataFrame:
    """The table of a file that states the types of its columns, with rows numbered from 1."""
    if any(name is not None for name in table.index.names):
        table = table.reset_index()
    limits.check_shape(*table.shape)
    # Single precision is Stata's default. Its 0.1 is meant as 0.1, and must tie as that does. A
    # column large enough for whole numbers to be rounded keeps its type, and cannot serve as ids.
    single = table.select_dtypes(np.float32)
    single = single.loc[:, ~(single.abs() >= 2**24).any()]
    table[single.columns] = single.to_numpy().astype(str).astype(np.float64)
    table.columns = pd.Index([" ".join(str(name).split()) for name in table.columns])
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))


@contextmanager
def _explained(kind: str) -> Iterator[None]:
    """The readers fail in many ways. Say which of them the user can mend."""
    try:
        yield
    except (DataError, DataWarning):  # the latter is raised where warnings are errors
        raise
    except ImportError as error:
        raise DataError(f"this {kind} file needs a package: pip install {error.name}") from None
    except Exception as error:
        reason = " ".join(str(error).split())[:200]
        if isinstance(error, UnicodeError) or re.search("encoding|character set", reason):
            raise DataError(f"its encoding is unknown ({reason}). {_NAME_ENCODING}") from None
        if isinstance(error, OverflowError | pd.errors.OutOfBoundsDatetime):
            problem = "has a number that is formatted as a date, and is out of range for one"
        elif re.search("version|compression", reason):
            problem = "is of a version, or has a compression, that jaxsurv cannot read"
        else:
            problem = "is cut, locked or damaged"
        raise DataError(f"this {kind} file {problem} ({reason}).") from None
