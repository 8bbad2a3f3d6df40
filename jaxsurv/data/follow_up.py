"""The table of follow-up, from which every model takes its data.

`read_follow_up` parses the formula, selects the usable rows and checks their times and events. It
knows nothing of any model: the functions of `views` and `spells` refuse what a model cannot take,
and turn the table into its arrays. The table comes first in this file, then the checks of the
response, and last the ordering of each subject's intervals.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from jaxsurv.data import columns
from jaxsurv.data.expressions import evaluate
from jaxsurv.data.formula import Formula, parse
from jaxsurv.data.messages import count, listing, refuse, warn
from jaxsurv.data.selection import Roles, Selection, select_rows
from jaxsurv.data.times import merge_ties, same_time
from jaxsurv.errors import DataError, DataWarning

EPISODE = "episode"  # in a model of trend, the number of a gap within its subject

_CENSORING_NAMES = r"(?i)cnsr|(is_?)?censor(ed|ing)?"  # in such a column, 0 is the event
_MOST_STATUS_CODES = 10

Numbering = tuple[NDArray[np.intp], pd.Index]  # each row's number from 0, and the ids by number


@dataclass(frozen=True, kw_only=True)
class FollowUp(Selection):
    """The selected rows in the caller's order, with their times and events.

    The times are finite and not negative, and ties among them are not yet merged. The methods
    work on demand and keep nothing, since the table may outlive the view that it was read for.
    """

    start: NDArray[np.float64] | None = None  # (N,) None unless the response has three arguments
    stop: NDArray[np.float64]  # (N,) with Gap(length, event), the length
    event: NDArray[np.bool_]  # (N,)
    terminal: NDArray[np.bool_] | None = None  # (N,)
    adds_episodes: bool  # whether the column "episode" of `data` is ours, and still to be filled

    def subjects(self) -> Numbering:
        """Number the subjects in the sorted order of their ids. This needs an id column."""
        return columns.number_ids(self.column(self.roles.id))

    def clusters(self) -> Numbering:
        """Number the clusters if there are any, or else the subjects, or else the rows."""
        if self.roles.cluster is not None:
            return columns.number_ids(self.column(self.roles.cluster))
        if self.roles.id is not None:
            return self.subjects()
        return np.arange(len(self.position)), self.index

    def strata(self) -> Numbering | tuple[None, None]:
        """Number the strata in sorted order. Several columns are crossed."""
        parts = [self.column(name) for name in self.roles.strata]
        if not parts:
            return None, None
        for values in parts:
            number, ids = columns.number_ids(values)
            if values.dtype != "category" and ids.inferred_type == "string":
                remedy = " If they are different strata, convert it with astype('category')."
                columns.check_spelling(str(values.name), ids, remedy)
        if len(parts) == 1:
            return number, ids
        cells = columns.crossed(parts)
        return np.asarray(cells.cat.codes, np.intp), cells.cat.categories.rename(cells.name)

    def intervals(self) -> "Intervals":
        """Order each subject's rows in time, and refuse those that cannot be one history."""
        return _order_intervals(self)


def read_follow_up(
    formula: str,
    data: pd.DataFrame,
    *,
    cluster: str | None = None,
    id: str | None = None,
    weights: str | None = None,
    strata: str | Sequence[str] | None = None,
    terminal: str | None = None,
    end: str | None = None,
    random: str | None = None,
    episodes: bool = False,
) -> FollowUp:
    """Read a formula and a frame into a table of follow-up.

    Parameters
    ----------
    cluster, id, weights, strata, end : str, optional
        The names of columns; `strata` may be a list of them. A row is dropped if one of these or
        a part of the formula is missing, and with `id` its whole subject is dropped.
    terminal : str, optional
        A column or an expression that marks the terminal event.
    random : str, optional
        A second right side, whose terms follow those of the formula.
    episodes : bool
        Whether the formula may use ``episode`` even if the data have no such column. The view
        `gap_pairs` fills it in.
    """
    data = columns.as_frame(data)
    if adds_episodes := episodes and EPISODE not in data.columns:
        data = data.assign(**{EPISODE: 0})
    by: Any = strata if isinstance(strata, list | tuple) else [] if strata is None else [strata]
    roles = Roles(id, weights, cluster, tuple(by), end)
    parsed = parse(formula, data.columns, [id, *roles.besides_id], terminal=terminal, second=random)
    if adds_episodes and EPISODE in parsed.names.read_by(" ".join(parsed.response.values())):
        raise DataError(f"{EPISODE!r} numbers a subject's gaps. It belongs after the ~.")

    rows = select_rows(parsed, roles, data)
    response, notes = _read_response(rows)
    doubts = [*_censoring_as_event(parsed), *_mixed_endpoints(rows)]
    for doubt in doubts:
        warn(DataWarning(doubt))
    return FollowUp(**vars(rows.noting(*notes, *doubts)), **response, adds_episodes=adds_episodes)


# The response


def _read_response(rows: Selection) -> tuple[dict[str, Any], list[str]]:
    """The checked arguments of the left side by their role, and notes on the coding of events."""
    formula, response, notes = rows.formula, dict[str, Any](), list[str]()
    for role, code in formula.response.items():
        read, name = rows.columns_of([code]), formula.names.restore(code)
        values = read.get(code)  # a bare column is taken as it is
        if values is None:
            values = evaluate(code, rows.checked_arrays([code], read), formula.names, rows.index)
        if role in ("start", "stop"):
            response[role] = _checked_times(values, name)
        else:
            response[role] = _checked_events(values, name, role, formula)
            if code not in read:
                notes += _coding_notes(response[role], role, read.values())
    return response, notes


def _checked_times(values: pd.Series, name: str) -> NDArray[np.float64]:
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


def _checked_events(values: pd.Series, name: str, role: str, formula: Formula) -> NDArray[np.bool_]:
    """Accept only booleans and 0/1 for the event or the terminal event, and never guess."""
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
        # The example names a value only where a convention says which one is the event.
        if re.fullmatch(_CENSORING_NAMES, name):
            value = "0"
        elif set(found) <= {0, 1, 2}:
            value = "2"
        else:
            value = "..." if infer_dtype(found) in columns.NUMBERS else "'...'"
        what, cure = "event", _response_with_event(formula, value)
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


def _response_with_event(formula: Formula, value: str) -> str:
    """Write out the left side with its event compared with `value`, for a message."""
    parts = [code for role, code in formula.response.items() if role != "terminal"]
    return formula.names.restore(f"{formula.kind}({', '.join(parts)} == {value})")


def _coding_notes(event: NDArray[np.bool_], role: str, read: Iterable[pd.Series]) -> Iterator[str]:
    """Say which values of a status column were taken as events, if it has more than two."""
    meanings = ("censored", "events") if role == "event" else ("no terminal event", "terminal")
    for values in read:
        n_values = values.nunique()
        is_text = infer_dtype(values) in ("string", "categorical")
        is_status = n_values > 2 and (n_values <= _MOST_STATUS_CODES or is_text)
        if is_status and event.any() and not event.all():
            coded = columns.categorical(values)
            yield (
                f"Of {values.name!r}, taken as {meanings[0]}: {_tally(coded[~event])}; "
                f"as {meanings[1]}: {_tally(coded[event])}."
            )


def _tally(values: pd.Categorical) -> str:
    counts = values.remove_unused_categories().value_counts()
    first, rest = counts.iloc[:_MOST_STATUS_CODES], counts.iloc[_MOST_STATUS_CODES:]
    shown = [f"{level!r} ({count(n, 'row')})" for level, n in first.items()]
    if len(rest):
        shown.append(f"others ({count(rest.sum(), 'row')})")
    return ", ".join(shown) or "none"


def _censoring_as_event(formula: Formula) -> Iterator[str]:
    """Yield a warning if the name of the event column says that it marks censoring."""
    name = formula.names.restore(formula.response["event"])
    if re.fullmatch(_CENSORING_NAMES, name):
        yield (
            f"The event is {name!r}, whose name suggests that 1 means censored, as in CDISC data. "
            f"If so, write {_response_with_event(formula, '0')}. If 1 is the event, say so with "
            f"{name} == 1."
        )


def _mixed_endpoints(rows: Selection) -> Iterator[str]:
    """Yield a warning if the rows mix endpoints, which CDISC's ADaM stacks under PARAMCD."""
    used = [*rows.formula.covariates, *rows.roles.besides_id]
    for name in {"PARAMCD", "paramcd"}.intersection(rows.data.columns).difference(used):
        if len(found := rows.column(name).dropna().unique()) > 1:
            yield (
                f"The rows mix the endpoints {listing(found)} of {name!r}. Keep the rows of one, "
                f"as with data[data[{name!r}] == {listing(found[:1])}]."
            )


# Each subject's intervals in order


@dataclass(frozen=True)
class Intervals:
    """The N rows of a table of follow-up, sorted by subject and then by time."""

    order: NDArray[np.intp]  # where each interval is in the table
    subject: NDArray[np.intp]
    ids: pd.Index  # the caller's ids, by subject number
    length: NDArray[np.float64]  # it is 0 only on a subject's last row, if that is censored
    event: NDArray[np.bool_]
    first: NDArray[np.bool_]  # whether it is its subject's first
    last: NDArray[np.bool_]
    delayed: NDArray[np.bool_]  # whether it starts after the previous stop, or after 0 if first
    _stop: NDArray[np.float64] | None  # None if the response gives lengths

    def time_at_risk(self) -> NDArray[np.float64]:
        """How long the subject has been at risk by the end of each interval."""
        # One running total over all subjects would carry the rounding errors of the earlier ones.
        return np.asarray(pd.Series(self.length).groupby(self.subject).cumsum(), np.float64)

    def stops(self) -> NDArray[np.float64]:
        """When each interval ends, in time since its subject's origin."""
        return self.time_at_risk() if self._stop is None else self._stop

    def unsorted(self, values: NDArray) -> NDArray:
        """Put a value for each interval back in the order of the table."""
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def refuse(self, bad: NDArray[np.bool_], problem: str, remedy: str) -> None:
        """Raise a DataError that names the subjects of any `bad` intervals."""
        if bad.any():
            noun = f"{self.ids.name!r} of the subject"
            refuse(bad, self.ids[self.subject], problem, remedy, noun)


def _order_intervals(table: FollowUp) -> Intervals:
    (subject, ids), are_lengths = table.subjects(), table.formula.kind == "Gap"
    # Lengths say nothing of their order, so they keep that of the rows.
    order = np.argsort(subject if are_lengths else _sort_key(table, subject), kind="stable")
    subject, stop, event = subject[order], table.stop[order], table.event[order]
    first = np.append(True, subject[1:] != subject[:-1])
    last = np.roll(first, -1)

    previous = np.where(first | are_lengths, 0.0, np.roll(stop, 1))
    start = previous if table.start is None else table.start[order]
    # No number is near 0 in relative terms, so a first start is measured against its stop.
    adjoins = np.where(first, same_time(stop - start, stop), same_time(start, previous))
    length = np.where(same_time(start, stop), 0.0, stop - start)
    delayed = ~adjoins & (start > previous)

    intervals = Intervals(
        order, subject, ids, length, event, first, last, delayed, None if are_lengths else stop
    )
    intervals.refuse(length < 0, "An interval stops before it starts", "Correct its times.")
    intervals.refuse(
        ~adjoins & (start < previous),
        "Intervals overlap or repeat",
        "Remove repeated rows, and start each interval where the one before it stops.",
    )
    remedy = "Remove the row or correct its time: only a last, censored interval may be empty."
    if not are_lengths and table.start is None:
        remedy += " If the times are the lengths of gaps, write Gap(length, event)."
    intervals.refuse(
        (length == 0) & (event | ~last),
        "An interval has length 0, as when a row is repeated or an event is at time 0",
        remedy,
    )
    return intervals


def _sort_key(table: FollowUp, subject: NDArray[np.intp]) -> NDArray[np.intp]:
    """One integer that orders the rows by subject, then by stop, then events first.

    On a million rows, sorting by it is 1.5 to 4 times as fast as `np.lexsort` of the three keys.
    """
    # Ties are merged first, so that rounding cannot put a closing row before its event.
    rank = np.unique(merge_ties(table.stop), return_inverse=True)[1]
    return (subject * len(rank) + rank) * 2 + ~table.event
