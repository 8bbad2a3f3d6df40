"""SAS, Stata and SPSS files, through ReadStat: their rows, dates, labels and missing codes."""

import codecs
import io
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from jaxsurv.data import limits, text
from jaxsurv.data.caller import warn
from jaxsurv.data.labels import labelled
from jaxsurv.data.messages import choose_sheet, listing
from jaxsurv.errors import DataWarning

READERS = {
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
}
# pyreadstat converts the commonest formats of dates, and any others that it is given.
_DATES = r"%-?t?d|MONYY|WORDDAT|WEEKDAT|YYMON|YYQ|MMYY|YYMM|JULIAN|NLDATE|MOYR|QYR|WKYR"
_CLOCKS = r"%-?t[cC]"
_PERIODS_IN_YEAR = {"y": 1, "h": 2, "q": 4, "m": 12, "w": 52}
_RECORD = 80  # bytes, of which a transport file has a whole number


def read_table(raw: bytes, kind: str, sheet: str | None, encoding: str | None) -> pd.DataFrame:
    """The table as its package shows it. Every missing code is missing."""
    if kind == "SAS transport":
        return _transport(raw, sheet, encoding)
    # ReadStat takes iconv's names of encodings.
    options = {"encoding": codecs.lookup(encoding).name.replace("_", "-")} if encoding else {}
    table, about = _read(raw, kind, **options)
    if kind == "Stata":
        _check_stata_end(raw, about)
    return table


def _check_stata_end(raw: bytes, about: Any) -> None:
    """The value labels come last, and ReadStat passes over those that are cut off."""
    if raw.startswith(b"<stata_dta>"):
        if b"</stata_dta>" not in raw:
            raise EOFError("it ends within its value labels")
    # Before Stata 13 nothing marks the end, and a whole file may name labels that were dropped.
    elif lost := [c for c, own in about.variable_to_label.items() if own not in about.value_labels]:
        message = (
            f"The file lacks the value labels that it names for {listing(lost)}, so their codes "
            "are read as numbers. Check that it was copied whole, or write C() around them."
        )
        warn(DataWarning(message))


def _read(raw: bytes, kind: str, **options: Any) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    def read(**more: Any) -> tuple[pd.DataFrame, Any]:
        return getattr(pyreadstat, READERS[kind])(io.BytesIO(raw), **options, **more)

    about = read(metadataonly=True)[1]
    limits.check_shape(about.number_rows or 0, about.number_columns)
    formats = {name: shown or "" for name, shown in about.original_variable_types.items()}
    table, about = read(
        dates_as_pandas_datetime=True,
        extra_date_formats=[shown for shown in formats.values() if re.match(_DATES, shown)],
        extra_datetime_formats=[shown for shown in formats.values() if re.match(_CLOCKS, shown)],
    )
    # As times of day, durations of over 24 hours would wrap round.
    if durations := [name for name in table.columns if infer_dtype(table[name]) == "time"]:
        seconds = read(usecols=durations, disable_datetime_conversion=True)[0]
        table[durations] = seconds.apply(pd.to_timedelta, unit="s")

    def typed(name: str, values: pd.Series) -> pd.Series:
        stored = about.readstat_variable_types[name]
        if stored == "string":
            return values.mask(values == "")
        if values.dtype.kind in "mM":
            return values
        values = values.astype(np.float32) if stored == "float" else pd.to_numeric(values)
        if period := re.match("%-?t([yhqmw])", formats[name]):
            return _period_starts(values.astype(float), period[1])
        return labelled(values, about.variable_value_labels.get(name, {}))

    return pd.DataFrame({name: typed(str(name), values) for name, values in table.items()}), about


def _period_starts(periods: pd.Series, unit: str) -> pd.Series:
    """The first days of Stata's years, or of its halves, quarters, months or weeks since 1960."""
    years, part = divmod(periods.dropna(), _PERIODS_IN_YEAR[unit])
    months, days = (0, 7 * part) if unit == "w" else (12 // _PERIODS_IN_YEAR[unit] * part, 0)
    first = pd.DataFrame({"year": years + 1960 * (unit != "y"), "month": months + 1, "day": 1})
    return (pd.to_datetime(first) + pd.to_timedelta(days, unit="D")).reindex(periods.index)


def _transport(raw: bytes, sheet: str | None, encoding: str | None) -> pd.DataFrame:
    """One member of a transport file. ReadStat alone would take the next member for more rows."""
    library, *members = re.split(rb"(?=HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7})", raw)
    if not members:
        raise EOFError("it ends before its first table")
    name = slice(2 * _RECORD + 8, 2 * _RECORD + (40 if b"LIBV8" in library[:_RECORD] else 16))
    names = [member[name].decode("latin-1").strip() for member in members]
    member = members[names.index(choose_sheet(names, names, sheet, "members"))]
    table, about = _read(library + member, "SAS transport", encoding="ISO-8859-1")

    # The format holds no count of its rows, but after the last there are only blanks.
    rows = member[member.index(b"HEADER RECORD*******OBS") + _RECORD :]
    rest = rows[len(table) * sum(about.variable_storage_width.values()) :]
    if len(member) % _RECORD or rest.strip(b" \0"):
        raise EOFError("it ends within a row")

    # Nor does it name its encoding, so its bytes came through as Latin-1.
    words = [name for name, stored in about.readstat_variable_types.items() if stored == "string"]
    found = list({word for name in words for word in table[name].dropna().unique()})
    joined = "".join(f"{word}\n\x1f" for word in found).encode("latin-1")
    meant = (joined.decode(encoding) if encoding else text.decode(joined)).split("\n\x1f")
    return table.assign(**{n: table[n].map(dict(zip(found, meant, strict=False))) for n in words})
