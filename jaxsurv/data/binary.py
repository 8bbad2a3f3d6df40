"""Excel, Parquet, Arrow, Stata and SAS files, through pandas."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from jaxsurv.data import limits
from jaxsurv.data.frames import from_arrow
from jaxsurv.data.header import TOP_LINES, Line
from jaxsurv.data.messages import listing
from jaxsurv.errors import DataError

# A file is known by its first bytes, as standard input has no name and names can be wrong.
_SIGNATURES = {
    "Excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1\x15",
    "Arrow": rb"ARROW1\0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}",
}
_XPORT_ZERO = 16.0**-65  # what pandas makes of a 0 in a transport file


def format_of(raw: bytes) -> str | None:
    """The name of a binary format, or None for what may be text."""
    return next((name for name, start in _SIGNATURES.items() if re.match(start, raw)), None)


def sheet_lines(raw: bytes, sheet: str | None, decimal: str) -> list[Line]:
    """The rows of a workbook's sheet as text, to be read by the rules of a text file."""
    with _explained("Excel", "'jaxsurv[excel]'"):
        if raw.startswith(b"PK"):
            _check_workbook(raw)
        with pd.ExcelFile(io.BytesIO(raw)) as book:
            name = _choose(book, sheet)
            cells = pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
    limits.check_shape(*cells.shape)

    def text(cell: object) -> str:
        if not isinstance(cell, float):
            return str(cell)
        # With a fourth decimal, a true number such as 1.234 cannot be taken for thousands.
        return re.sub(r"\.\d{3}$", r"\g<0>0", str(cell)).replace(".", decimal)

    rows = (list(map(text, row)) for row in cells.to_numpy().tolist())
    return [(number, row) for number, row in enumerate(rows, 1) if "".join(row).strip()]


def typed_table(raw: bytes, kind: str) -> pd.DataFrame:
    """The table of a file that states the types of its columns, with rows numbered from 1."""
    with _explained(kind, "pyarrow"):
        table = _arrow(raw, kind) if kind in ("Parquet", "Arrow") else _statistical(raw, kind)
    if any(name is not None for name in table.index.names):
        table = table.reset_index()
    limits.check_shape(*table.shape)
    # Single precision is Stata's default. Its 0.1 is meant as 0.1, and must tie as that does.
    single = table.select_dtypes(np.float32)
    table[single.columns] = single.to_numpy().astype(str).astype(np.float64)
    table.columns = pd.Index([" ".join(str(name).split()) for name in table.columns])
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))


def _arrow(raw: bytes, kind: str) -> pd.DataFrame:
    from pyarrow import BufferReader, ipc, parquet

    if kind == "Arrow":
        return from_arrow(ipc.open_file(BufferReader(raw)).read_all())
    file = parquet.ParquetFile(BufferReader(raw))
    limits.check_shape(file.metadata.num_rows, file.metadata.num_columns)
    return from_arrow(file.read())


def _statistical(raw: bytes, kind: str) -> pd.DataFrame:
    if kind == "Stata":
        return pd.read_stata(io.BytesIO(raw))
    if kind == "SAS":
        return pd.read_sas(io.BytesIO(raw), format="sas7bdat", encoding="infer")
    try:
        table = pd.read_sas(io.BytesIO(raw), format="xport", encoding="utf-8")
    except UnicodeDecodeError:  # the format names no encoding
        table = pd.read_sas(io.BytesIO(raw), format="xport", encoding="latin-1")
    return table.replace(_XPORT_ZERO, 0.0)


def _check_workbook(raw: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if not any(name.lower().startswith("xl/") for name in archive.namelist()):
            raise DataError("it is an archive, and no Excel workbook. Unpack it, or save as CSV.")
        size = sum(member.file_size for member in archive.infolist())
    limits.check_limit(size, limits.FILE_BYTES, "it unpacks to over {} bytes", "Save it as CSV.")


def _choose(book: pd.ExcelFile, sheet: str | None) -> str:
    names = list(map(str, book.sheet_names))
    if sheet is None:
        used = [name for name in names if _is_table(book, name)]
        if len(used) <= 1:
            return (used or names)[0]
    elif sheet in names:
        return sheet
    raise DataError(
        f'its sheets are {listing(names, 20)}. Name one: sheet="…" (--sheet on the command line).'
    )


def _is_table(book: pd.ExcelFile, sheet: str) -> bool:
    """Whether a sheet holds more than lines of notes."""
    top = pd.read_excel(book, sheet, header=None, nrows=TOP_LINES)
    return bool((top.notna().sum(axis=1) > 1).sum() > 1)


@contextmanager
def _explained(kind: str, package: str) -> Iterator[None]:
    """The readers fail in many ways on a damaged file, and remark on styles that we never use."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
            warnings.filterwarnings("error", "xport file may be corrupted")
            yield
    except DataError:
        raise
    except ImportError:
        raise DataError(f"{kind} files need another package: pip install {package}") from None
    except Exception as error:
        reason = " ".join(str(error).split())[:200]
        raise DataError(f"this {kind} file is cut, locked or damaged ({reason}).") from None
