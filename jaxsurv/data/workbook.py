"""A sheet of an Excel workbook as lines of text."""

import io
import re
import warnings
import zipfile

import pandas as pd

from jaxsurv.data import limits
from jaxsurv.data.header import TOP_LINES, Line
from jaxsurv.data.messages import choose_sheet
from jaxsurv.errors import DataError


def sheet_lines(raw: bytes, sheet: str | None, decimal: str) -> list[Line]:
    """The rows of a workbook's sheet as text, to be read by the rules of a text file."""
    _check_workbook(raw)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles, which we never use
            with pd.ExcelFile(io.BytesIO(raw)) as book:
                names = list(map(str, book.sheet_names))
                tables = [name for name in names if sheet is None and _is_table(book, name)]
                name = choose_sheet(names, tables or names[:1], sheet, "sheets")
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
    if not raw.startswith(b"PK"):
        if "EncryptedPackage".encode("utf-16-le") in raw:
            raise DataError("it is locked with a password. Save a copy without one.")
        return
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if "xl/workbook.xml" not in (
            name.lower().replace("\\", "/") for name in archive.namelist()
        ):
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
