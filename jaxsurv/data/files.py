"""Read a data file as people save them, or say why it cannot be read.

`read` recognises the format by its first bytes. Text files and workbooks go through the rules of
`text_tables`. The other formats state the types of their columns, and are read at the end of
this file.
"""

import codecs
import io
import re
import sys
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from jaxsurv.data import limits
from jaxsurv.data.columns import from_foreign, labelled
from jaxsurv.data.messages import listing, warn
from jaxsurv.data.text import decode
from jaxsurv.data.text_tables import TOP_LINES, Line, split_lines, text_table, typed_table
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
    """Read all the bytes, and stop as soon as there are too many."""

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
    with _explaining_failures(kind):
        if kind == "SAS transport":
            return _tidied(_transport(raw, sheet, encoding))
        if kind in _READSTAT:
            return _tidied(_statistical_table(raw, kind, encoding))
        if kind in ("Parquet", "Arrow"):
            return _tidied(_arrow(raw, kind))
        if kind == "Excel":
            separator, lines = ",", _sheet_lines(raw, sheet, decimal or ".")
        else:
            separator, lines = split_lines(decode(raw, encoding))
    # R puts the names of rows in quotes, so that the last line of its file starts with one.
    quoted = kind == "text" and bool(re.search(rb'\n"[^\n]*\s*$', raw[-10_000:]))
    return typed_table(text_table(lines, quoted=quoted), separator, decimal)


@contextmanager
def _explaining_failures(kind: str) -> Iterator[None]:
    """Turn the many exceptions of the readers' libraries into errors that say what to do."""
    try:
        yield
    except (DataError, DataWarning):  # a warning is raised if the user has made warnings errors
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


def _choose_sheet(names: list[str], with_data: list[str], sheet: str | None, noun: str) -> str:
    """Choose the sheet or member that was asked for, or else the only one that holds data."""
    if sheet is None and len(with_data) == 1:
        return with_data[0]
    if sheet is not None and sheet in names:
        return sheet
    raise DataError(
        f'its {noun} are {listing(names, 20)}. Name one: sheet="…" (--sheet on the command line).'
    )


# Excel workbooks


def _sheet_lines(raw: bytes, sheet: str | None, decimal: str) -> list[Line]:
    """The rows of a workbook's sheet as text, to be read by the rules of a text file."""
    _check_workbook(raw)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # it warns about cell styles
            with pd.ExcelFile(io.BytesIO(raw)) as book:
                names = list(map(str, book.sheet_names))
                tables = [name for name in names if sheet is None and _is_table(book, name)]
                name = _choose_sheet(names, tables or names[:1], sheet, "sheets")
                cells = pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
    except ImportError:
        raise DataError("workbooks need another package: pip install openpyxl xlrd") from None
    limits.check_shape(*cells.shape)

    def text(cell: object) -> str:
        if not isinstance(cell, float):
            return str(cell)
        # With a fourth decimal, a true number such as 1.234 cannot be taken for thousands.
        return re.sub(r"\.\d{3}$", r"\g<0>0", str(cell)).replace(".", decimal)

    rows = (list(map(text, row)) for row in cells.to_numpy().tolist())
    return [(number, row) for number, row in enumerate(rows, 1) if "".join(row).strip()]


def _check_workbook(raw: bytes) -> None:
    """Refuse a locked workbook, an archive of another kind, or one that unpacks too large."""
    if not raw.startswith(b"PK"):
        if "EncryptedPackage".encode("utf-16-le") in raw:
            raise DataError("it is locked with a password. Save a copy without one.")
        return
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = [name.lower().replace("\\", "/") for name in archive.namelist()]
        if "xl/workbook.xml" not in names:
            raise DataError(
                "it is an archive, or another kind of document than .xlsx or .xls. Unpack it, or "
                "save it as .xlsx or CSV."
            )
        size = sum(member.file_size for member in archive.infolist())
    limits.check_limit(size, limits.FILE_BYTES, "it unpacks to over {} bytes", "Save it as CSV.")


def _is_table(book: pd.ExcelFile, sheet: str) -> bool:
    """Whether a sheet holds more than lines of notes."""
    top = pd.read_excel(book, sheet, header=None, nrows=TOP_LINES)
    return bool((top.notna().sum(axis=1) > 1).sum() > 1)


# Parquet and Arrow


def _arrow(raw: bytes, kind: str) -> pd.DataFrame:
    from pyarrow import BufferReader, ipc, parquet

    if kind == "Arrow":
        return from_foreign(ipc.open_file(BufferReader(raw)).read_all())
    file = parquet.ParquetFile(BufferReader(raw))
    limits.check_shape(file.metadata.num_rows, file.metadata.num_columns)
    return from_foreign(file.read())


def _tidied(table: pd.DataFrame) -> pd.DataFrame:
    """Finish the table of a file that states the types of its columns. Its rows count from 1."""
    if any(name is not None for name in table.index.names):
        table = table.reset_index()
    limits.check_shape(*table.shape)
    # Stata stores float32 by default. Going through text turns its 0.1 into the float64 0.1, so
    # that times tie as they should. A column whose whole numbers may have been rounded stays
    # float32, so that it is refused as ids.
    single = table.select_dtypes(np.float32)
    single = single.loc[:, ~(single.abs() >= 2**24).any()]
    table[single.columns] = single.to_numpy().astype(str).astype(np.float64)
    table.columns = pd.Index([" ".join(str(name).split()) for name in table.columns])
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))


# SAS, Stata and SPSS, through ReadStat

_READSTAT = {
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
}
# pyreadstat converts the commonest formats of dates itself, and must be told of these others.
_DATE_FORMATS = r"%-?t?d|MONYY|WORDDAT|WEEKDAT|YYMON|YYQ|MMYY|YYMM|JULIAN|NLDATE|MOYR|QYR|WKYR"
_DATETIME_FORMATS = r"%-?t[cC]"
_PERIODS_IN_YEAR = {"y": 1, "h": 2, "q": 4, "m": 12, "w": 52}
_RECORD = 80  # a transport file is a whole number of records of this many bytes


def _statistical_table(raw: bytes, kind: str, encoding: str | None) -> pd.DataFrame:
    """Read the table as its own package shows it. Every special missing code becomes missing."""
    # ReadStat takes iconv's names of encodings.
    options = {"encoding": codecs.lookup(encoding).name.replace("_", "-")} if encoding else {}
    table, meta = _readstat(raw, kind, **options)
    if kind == "Stata":
        _check_stata_end(raw, meta)
    return table


def _readstat(raw: bytes, kind: str, **options: Any) -> tuple[pd.DataFrame, Any]:
    """Return the table, with its dates and value labels converted, and ReadStat's metadata."""
    import pyreadstat

    def read(**more: Any) -> tuple[pd.DataFrame, Any]:
        return getattr(pyreadstat, _READSTAT[kind])(io.BytesIO(raw), **options, **more)

    meta = read(metadataonly=True)[1]
    limits.check_shape(meta.number_rows or 0, meta.number_columns)
    formats = {name: shown or "" for name, shown in meta.original_variable_types.items()}
    table, meta = read(
        dates_as_pandas_datetime=True,
        extra_date_formats=[shown for shown in formats.values() if re.match(_DATE_FORMATS, shown)],
        extra_datetime_formats=[
            shown for shown in formats.values() if re.match(_DATETIME_FORMATS, shown)
        ],
    )
    # As times of day, durations of over 24 hours would wrap round.
    if durations := [name for name in table.columns if infer_dtype(table[name]) == "time"]:
        seconds = read(usecols=durations, disable_datetime_conversion=True)[0]
        table[durations] = seconds.apply(pd.to_timedelta, unit="s")

    def typed(name: str, values: pd.Series) -> pd.Series:
        stored = meta.readstat_variable_types[name]
        if stored == "string":
            return values.mask(values == "")
        if values.dtype.kind in "mM":
            return values
        values = values.astype(np.float32) if stored == "float" else pd.to_numeric(values)
        if period := re.match("%-?t([yhqmw])", formats[name]):
            return _period_starts(values.astype(float), period[1])
        return labelled(values, meta.variable_value_labels.get(name, {}))

    return pd.DataFrame({name: typed(str(name), values) for name, values in table.items()}), meta


def _period_starts(periods: pd.Series, unit: str) -> pd.Series:
    """The first days of Stata's years, or of its halves, quarters, months or weeks since 1960."""
    years, part = divmod(periods.dropna(), _PERIODS_IN_YEAR[unit])
    months, days = (0, 7 * part) if unit == "w" else (12 // _PERIODS_IN_YEAR[unit] * part, 0)
    first = pd.DataFrame(
        {"year": years if unit == "y" else years + 1960, "month": months + 1, "day": 1}
    )
    return (pd.to_datetime(first) + pd.to_timedelta(days, unit="D")).reindex(periods.index)


def _check_stata_end(raw: bytes, meta: Any) -> None:
    """Notice a file that is cut within its value labels, which ReadStat would silently skip."""
    if raw.startswith(b"<stata_dta>"):
        if b"</stata_dta>" not in raw:
            raise EOFError("it ends within its value labels")
    # Before Stata 13 nothing marks the end, and a whole file may name labels that were dropped.
    elif lost := [c for c, own in meta.variable_to_label.items() if own not in meta.value_labels]:
        message = (
            f"The file lacks the value labels that it names for {listing(lost)}, so their codes "
            "are read as numbers. Check that it was copied whole, or write C() around them."
        )
        warn(DataWarning(message))


def _transport(raw: bytes, sheet: str | None, encoding: str | None) -> pd.DataFrame:
    """Read one member of a SAS transport file. ReadStat would take the next for more rows."""
    library, *members = re.split(rb"(?=HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7})", raw)
    if not members:
        raise EOFError("it ends before its first table")
    name = slice(2 * _RECORD + 8, 2 * _RECORD + (40 if b"LIBV8" in library[:_RECORD] else 16))
    names = [member[name].decode("latin-1").strip() for member in members]
    member = members[names.index(_choose_sheet(names, names, sheet, "members"))]
    table, meta = _readstat(library + member, "SAS transport", encoding="ISO-8859-1")

    # The format holds no count of its rows, but after the last there are only blanks.
    rows = member[member.index(b"HEADER RECORD*******OBS") + _RECORD :]
    rest = rows[len(table) * sum(meta.variable_storage_width.values()) :]
    if len(member) % _RECORD or rest.strip(b" \0"):
        raise EOFError("it ends within a row")

    # The format names no encoding either. Latin-1 has kept the bytes, which are now decoded
    # together, since one word is too short to tell its encoding.
    words = [name for name, stored in meta.readstat_variable_types.items() if stored == "string"]
    found = list({word for name in words for word in table[name].dropna().unique()})
    joined = "".join(f"{word}\n\x1f" for word in found).encode("latin-1")
    meant = decode(joined, encoding).split("\n\x1f")
    return table.assign(**{n: table[n].map(dict(zip(found, meant, strict=False))) for n in words})
