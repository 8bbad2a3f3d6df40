"""Check the times and events on the left side of a formula, and say how events were coded."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from jaxsurv.data import columns
from jaxsurv.data.formula import Formula
from jaxsurv.data.messages import count, listing, refuse
from jaxsurv.errors import DataError

_CENSORING = r"(?i)cnsr|(is_?)?censor(ed|ing)?"  # the names of columns in which 0 is the event
_MOST_CODES = 10


@dataclass(frozen=True)
class Response:
    """The left side of a formula on the selected rows. Times are finite and not negative."""

    time: NDArray[np.float64]  # or stop, or length
    event: NDArray[np.bool_]
    start: NDArray[np.float64] | None = None
    terminal: NDArray[np.bool_] | None = None


def checked(values: pd.Series, role: str, formula: Formula) -> NDArray:
    """The values of one field of a `Response`."""
    name = formula.names.restore(formula.response[role])
    return (
        _times(values, name) if role in ("start", "time") else _flags(values, name, role, formula)
    )


def coding_notes(flags: NDArray[np.bool_], role: str, read: Iterable[pd.Series]) -> Iterator[str]:
    """Which values of a status were taken as what, if it has more than two."""
    meanings = ("censored", "events") if role == "event" else ("no terminal event", "terminal")
    for values in read:
        n_values = values.nunique()
        is_status = n_values <= _MOST_CODES or infer_dtype(values) in ("string", "categorical")
        if n_values > 2 and is_status and flags.any() and not flags.all():
            coded = columns.categorical(values)
            yield (
                f"Of {values.name!r}, taken as {meanings[0]}: {_tally(coded[~flags])}; "
                f"as {meanings[1]}: {_tally(coded[flags])}."
            )


def doubts(formula: Formula) -> list[str]:
    """A column that flags censoring, given as the event, would swap the two."""
    name = formula.names.restore(formula.response["event"])
    message = (
        f"The event is {name!r}, whose name suggests that 1 means censored, as in CDISC data. If "
        f"so, write {_with_event(formula, '0')}. If 1 is the event, say so with {name} == 1."
    )
    return [message] if re.fullmatch(_CENSORING, name) else []


def _tally(values: pd.Categorical) -> str:
    counts = values.remove_unused_categories().value_counts()
    shown = [f"{level!r} ({count(n, 'row')})" for level, n in counts.head(_MOST_CODES).items()]
    rest = [f"others ({count(counts.iloc[_MOST_CODES:].sum(), 'row')})"] * (
        len(counts) > _MOST_CODES
    )
    return ", ".join(shown + rest) or "none"


def _times(values: pd.Series, name: str) -> NDArray[np.float64]:
    if infer_dtype(values) == "boolean":
        raise DataError(f"The time {name!r} holds booleans. The event comes last in the response.")
    time = columns.numbers(values, name)
    refuse(
        ~np.isfinite(time) | (time < 0),
        values.index,
        f"The time {name!r} is negative, infinite or undefined",
        "Correct it or mark it as missing; a censored row takes the time last seen.",
    )
    return time


def _flags(values: pd.Series, name: str, role: str, formula: Formula) -> NDArray[np.bool_]:
    if values.dtype == "category":
        values = values.astype(object)
    if infer_dtype(values) in {"boolean", *columns.NUMBERS}:
        event = values.to_numpy(np.float64, na_value=np.nan)
        bad = (event != 0) & (event != 1)
    else:
        bad = ~values.isin([0, 1]).to_numpy()
        event = values.isin([1]).to_numpy()
    if bad.any():
        found = columns.categorical(values).categories
        # Only where a convention tells does the example name a value.
        value = "..." if infer_dtype(found) in columns.NUMBERS else "'...'"
        value = "0" if re.fullmatch(_CENSORING, name) else "2" if set(found) <= {0, 1, 2} else value
        what, cure = "event", _with_event(formula, value)
        if role == "terminal":
            what = "terminal event"
            cure = formula.names.restore(f'terminal="{formula.response[role]} == {value}"')
        refuse(
            bad,
            values.index,
            f"The {what} {name!r} must be 0/1 or boolean, but holds {listing(found, 8) or 'NaN'}",
            f"Say which value it is: if it is {value}, write {cure}.",
        )
    return event == 1


def _with_event(formula: Formula, value: str) -> str:
    """The left side, with its event compared with `value`."""
    parts = [code for role, code in formula.response.items() if role != "terminal"]
    return formula.names.restore(f"{formula.kind}({', '.join(parts)} == {value})")
