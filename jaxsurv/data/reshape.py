"""Reshape data as they are collected into the intervals that the models take.

`intervals_from_dates` and `intervals_from_wide` cut each subject's follow-up at its events.
`episodes_from_visits` joins the intervals between visits into episodes of one state.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from jaxsurv.data import columns
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.data.messages import listing, refuse, warn
from jaxsurv.data.times import same_time
from jaxsurv.errors import DataError, DataWarning

MOST_YEARS = 120
DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_INTERVAL_COLUMNS = ["start", "stop", "event"]
_EPISODE_COLUMNS = ("episode", "start", "stop", "length", "event")


@dataclass(frozen=True)
class _Subjects:
    """A table with a row for each subject, and the columns in which follow-up begins and ends."""

    data: pd.DataFrame
    ids: pd.Index  # it has the name of their column
    entry: str | None
    exit: str
    unit: str | None  # None if the times are numbers, and not dates

    @cached_property
    def origin(self) -> pd.Series:
        """When each subject enters."""
        if self.entry is None and self.unit is None:
            return pd.Series(np.zeros(len(self.ids)))
        values = columns.column(self.data, self.entry)
        return _dates(values, self.ids) if self.unit else pd.Series(_numbers(values, self.ids))

    def since_entry(self, values: pd.Series, owner: NDArray[np.intp]) -> NDArray[np.float64]:
        """The time from entry to each of the `values`, whose subjects are in the rows `owner`."""
        origin, ids = self.origin.take(owner), self.ids[owner]
        if self.unit is None:
            return _numbers(values, ids) - origin.to_numpy()
        return _days_between(origin, _dates(values, ids)) / DAYS[self.unit]

    def follow_up(self) -> NDArray[np.float64]:
        """The time from each subject's entry to its exit."""
        length = self.since_entry(columns.column(self.data, self.exit), np.arange(len(self.ids)))
        if self.unit is not None:
            too_long = length > MOST_YEARS * DAYS["years"] / DAYS[self.unit]
            problem = f"From {self.entry!r} to {self.exit!r} is over {MOST_YEARS} years"
            remedy = "Replace a stand-in such as 9999-12-31 with the date last seen."
            refuse(too_long, self.ids, problem, remedy, "subject")
        return length


def intervals_from_dates(
    events: pd.DataFrame,
    subjects: pd.DataFrame,
    *,
    id: str,
    date: str,
    entry: str,
    exit: str,
    terminal: str | None = None,
    unit: str = "days",
) -> pd.DataFrame:
    """Cut each subject's follow-up at its events, for ``Surv(start, stop, event)``.

    Parameters
    ----------
    events : DataFrame
        A row for each event, with the columns `id` and `date`.
    subjects : DataFrame
        A row for each subject, with or without events: `id`, `entry`, `exit` and any covariates.
    id, date, entry, exit : str
        Names of columns. Dates are of a date type, or text such as 2021-03-31.
    terminal : str, optional
        A column of `subjects` that is 1 if follow-up ended in death. It is set to 0 on all rows
        but a subject's last.
    unit : {"days", "weeks", "months", "years"}
        A year has 365.25 days, and a month a twelfth of that.

    Returns
    -------
    DataFrame
        `id`, start and stop in time since entry, event, and the other columns of `subjects`.

    Examples
    --------
    >>> subjects = pd.DataFrame({"id": ["a"], "entry": ["2020-01-01"], "exit": ["2020-03-01"]})
    >>> events = pd.DataFrame({"id": ["a"], "day": ["2020-01-11"]})
    >>> intervals_from_dates(events, subjects, id="id", date="day", entry="entry", exit="exit")
      id  start  stop  event       entry        exit
    0  a    0.0  10.0      1  2020-01-01  2020-03-01
    1  a   10.0  60.0      0  2020-01-01  2020-03-01
    """
    _check_unit(unit)
    subjects = columns.as_frame(subjects)
    if not isinstance(events, pd.DataFrame) or len(events):
        events = columns.as_frame(events)
    ids, owner = _match_subjects(columns.column(subjects, id), columns.column(events, id))
    cohort = _Subjects(subjects, ids, entry, exit, unit)
    return _cut(cohort, owner, cohort.since_entry(columns.column(events, date), owner), terminal)


def intervals_from_wide(
    data: pd.DataFrame,
    *,
    id: str,
    times: Sequence[str],
    exit: str,
    entry: str | None = None,
    terminal: str | None = None,
    unit: str | None = None,
) -> pd.DataFrame:
    """Turn a row for each subject, with a column for each event's time, into (start, stop] rows.

    Parameters
    ----------
    data : DataFrame
    id : str
        The column of subjects.
    times : list of str
        The columns of the first, second, ... event, blank after a subject's last. They hold the
        times at which events happened, and not the gaps between them.
    exit : str
        The column of the end of follow-up.
    entry : str, optional
        The column of its start; by default 0. Dates need it. All these columns are numbers, or
        all are dates as in `intervals_from_dates`.
    terminal : str, optional
        As in `intervals_from_dates`.
    unit : {"days", "weeks", "months", "years"}, optional
        For dates; by default "days".

    Returns
    -------
    DataFrame
        `id`, start and stop in time since entry, event, and the columns other than `times`.

    Examples
    --------
    >>> wide = pd.DataFrame({"id": [1, 2], "r1": [3, None], "r2": [7, None], "end": [10, 4]})
    >>> intervals_from_wide(wide, id="id", times=["r1", "r2"], exit="end")
       id  start  stop  event  end
    0   1    0.0   3.0      1   10
    1   1    3.0   7.0      1   10
    2   1    7.0  10.0      0   10
    3   2    0.0   4.0      0    4
    """
    data, times = columns.as_frame(data), [times] if isinstance(times, str) else list(times)
    if not times or {id, entry, exit, terminal} & set(times):
        raise DataError("times must name the columns of the events, and none that has another use.")
    ids, _ = _match_subjects(columns.column(data, id), columns.column(data, id))
    cells = [columns.column(data, name) for name in times]
    owners = [np.flatnonzero(~columns.is_missing(values)) for values in cells]
    if entry is not None and infer_dtype(columns.column(data, entry)) not in columns.NUMBERS:
        _check_unit(unit := unit or "days")
    elif unit is not None:
        raise ValueError("unit is for dates, with entry: numbers keep their own unit")
    cohort = _Subjects(data.drop(columns=times), ids, entry, exit, unit)
    elapsed = [cohort.since_entry(c.take(own), own) for c, own in zip(cells, owners, strict=True)]

    before = np.full(len(ids), -np.inf)
    for name, own, time in zip(times, owners, elapsed, strict=True):
        remedy = "Fill in the earlier event, or list the columns in the order of the events."
        refuse(np.isnan(before[own]), ids[own], f"{name!r} follows a blank", remedy, "subject")
        remedy = (
            "Leave a cell blank where there is no event. If the columns hold gaps, add them up "
            "with data[times].cumsum(axis=1)."
        )
        problem = f"{name!r} is not after the event before it, or after entry"
        refuse(time <= np.maximum(before[own], 0), ids[own], problem, remedy, "subject")
        before = np.full(len(ids), np.nan)
        before[own] = time
    return _cut(cohort, np.concatenate(owners), np.concatenate(elapsed), terminal)


def _check_unit(unit: str) -> None:
    if not isinstance(unit, str) or unit not in DAYS:
        raise ValueError(f"unit must be one of {listing(list(DAYS))}, not {unit!r}")


def _match_subjects(subjects: pd.Series, events: pd.Series) -> tuple[pd.Index, np.ndarray]:
    """The subjects' ids, and each event's position among them."""
    for ids in subjects, events:
        refuse(columns.is_missing(ids), ids.index, f"{ids.name!r} is missing", "Fill it in.")
    known, number = pd.Index(subjects, dtype=object), columns.number_ids(subjects)[0]
    twice = np.bincount(number)[number] > 1
    refuse(twice, known, "A subject is listed twice", "Give it one row.", "subject")
    owner = columns.positions(events, known)
    remedy = "Add it to the subjects, and check that the ids have one type in both tables."
    refuse(owner < 0, pd.Index(events), "An event's subject is not listed", remedy, "subject")
    return known, owner


def _dates(values: pd.Series, ids: pd.Index) -> pd.Series:
    """Convert a column of dates, or of text in ISO form. `ids` names its rows in errors."""
    name = values.name
    remedy = "Fill it in. A subject without events needs no row among the events."
    refuse(columns.is_missing(values), ids, f"The date {name!r} is missing", remedy, "subject")
    if values.dtype.kind != "M":
        values = values.astype(object)
    advice = f"Convert it with its format, as in pd.to_datetime(data[{name!r}], format='%d/%m/%Y')."
    if infer_dtype(values) == "string":
        # Only this form cannot swap the day and the month.
        values = values.str.strip()
        unclear = ~values.str.match(r"\d{4}-\d\d-\d\d").to_numpy(bool)
        problem = f"{name!r} holds {listing(values[unclear], 2)}, not dates such as '2021-03-31'"
        refuse(unclear, ids, problem, advice, "subject")
    elif len(values) and infer_dtype(values) not in ("datetime64", "datetime", "date"):
        raise DataError(f"{name!r} holds {listing(values, 2)}, which are not all dates. {advice}")
    try:
        return pd.to_datetime(values, format="ISO8601")
    except ValueError as error:
        reason = str(error).splitlines()[0].split(". ")[0]
        raise DataError(f"Cannot read the dates {name!r}: {reason}. {advice}") from None


def _days_between(first: pd.Series, second: pd.Series) -> NDArray[np.float64]:
    """Count days in the local time of `first`, so that summer time makes no fraction of a day."""
    zone = first.dt.tz
    if len(second) and (second.dt.tz is None) != (zone is None):
        raise DataError("Some of the dates have a time zone and others have none. Make them agree.")
    if second.dt.tz is not None:
        first, second = first.dt.tz_localize(None), second.dt.tz_convert(zone).dt.tz_localize(None)
    began, ended = (dates.to_numpy("datetime64[us]") for dates in (first, second))
    return (ended - began) / np.timedelta64(1, "D")


def _numbers(values: pd.Series, ids: pd.Index) -> NDArray[np.float64]:
    """Convert a column of times that are finite numbers. `ids` names its rows in errors."""
    if len(values) and infer_dtype(values) in columns.DATES:
        raise DataError(f"{values.name!r} holds dates, so entry must name a column of dates.")
    found = columns.numbers(values, str(values.name)) if len(values) else np.empty(0)
    problem = f"{values.name!r} is missing or infinite"
    refuse(~np.isfinite(found), ids, problem, "Correct it.", "subject")
    return found


def _cut(cohort: _Subjects, owner: NDArray, time: NDArray, terminal: str | None) -> pd.DataFrame:
    """Cut each subject's follow-up at its events, and repeat its columns on each interval.

    Each event has its `time` since entry, and the row of its subject as its `owner`.
    """
    subjects, ids, exit, length = cohort.data, cohort.ids, cohort.exit, cohort.follow_up()
    if taken := [name for name in _INTERVAL_COLUMNS if name in subjects.columns]:
        raise DataError(f"The subjects already have the column {listing(taken)}. Rename it.")
    own_ids, origin = ids[owner], "time 0" if cohort.entry is None else repr(cohort.entry)
    refuse(length < 0, ids, f"{exit!r} is before {origin}", "Correct the times.", "subject")
    time = np.where(same_time(time, length[owner]), length[owner], time)
    at_risk = "Correct the times, or leave out events that fall outside follow-up."
    refuse(time <= 0, own_ids, f"An event is on or before {origin}", at_risk, "subject")
    refuse(time > length[owner], own_ids, f"An event is after {exit!r}", at_risk, "subject")
    rows = pd.DataFrame({"owner": owner, "stop": time, "event": 1})
    refuse(
        rows.duplicated().to_numpy(),
        own_ids,
        "Two events of one subject have the same date",
        "Keep one of them, or add the time of day.",
        "subject",
    )

    exits = pd.DataFrame({"owner": np.arange(len(ids)), "stop": length, "event": 0})
    # An event on the day of exit ends the last interval itself.
    rows = pd.concat([rows, exits]).drop_duplicates(["owner", "stop"])
    rows = rows.sort_values(["owner", "stop"], ignore_index=True)
    rows["start"] = rows.groupby("owner")["stop"].shift(fill_value=0.0)
    kept = subjects.take(rows["owner"].to_numpy()).reset_index(drop=True)
    if terminal is not None:
        flag = columns.numbers(columns.column(subjects, terminal), terminal)
        problem = f"{terminal!r} must be 0/1 or boolean"
        refuse(~np.isin(flag, [0, 1]), ids, problem, "Make it 1 for a death, or 0.", "subject")
        is_last = ~rows["owner"].duplicated(keep="last")
        kept[terminal] = np.where(is_last, flag[rows["owner"]], 0).astype(int)
    id = str(ids.name)
    return pd.concat([kept[id], rows[_INTERVAL_COLUMNS], kept.drop(columns=id)], axis=1)


# From visits to episodes


def episodes_from_visits(
    data: pd.DataFrame,
    *,
    id: str,
    state: str,
    length: str | None = None,
    start: str | None = None,
    stop: str | None = None,
) -> pd.DataFrame:
    """Merge a subject's neighbouring intervals of equal state into episodes.

    A change of state is the event that ends an episode, so the last is censored. A subject with a
    missing value is left out whole, with a `DataWarning`.

    Parameters
    ----------
    data : DataFrame
        A row for each interval between two visits.
    id : str
        The column of subjects.
    state : str
        The column of states, such as whether adherence was above 95%.
    length : str, optional
        The column of the intervals' lengths, with each subject's rows in order.
    start, stop : str, optional
        In place of `length`, the columns of their ends, with rows in any order. Without `start`,
        each interval begins at the visit before it, and the first at 0.

    Returns
    -------
    DataFrame
        A row for each episode, with `id`, ``episode`` (1, 2, ...), ``start`` and ``stop`` from the
        subject's first visit, ``length``, ``event`` and `state`. It is ready for `gap_trend` with
        a formula such as ``"Gap(length, event) ~ episode * state"``.

    Examples
    --------
    >>> import jaxsurv as js
    >>> visits = pd.DataFrame({"id": 1, "days": [14, 28, 58, 60], "high": [0, 1, 1, 0]})
    >>> js.episodes_from_visits(visits, id="id", state="high", length="days")
       id  episode  start   stop  length  event  high
    0   1        1    0.0   14.0    14.0      1     0
    1   1        2   14.0  100.0    86.0      1     1
    2   1        3  100.0  160.0    60.0      0     0

    References
    ----------
    Liu, Huang, Chan and Chen (2023), Statistics in Biosciences 15, 455-474, section 4.
    """
    if (length is None) == (stop is None) or (start is not None and stop is None):
        raise ValueError("give either length=, or stop= with or without start=")
    data = columns.as_frame(data)
    times = [name for name in (length, start, stop) if name is not None]
    ids, states, *_ = (columns.column(data, name) for name in (id, state, *times))
    if id == state or {id, state} & set(_EPISODE_COLUMNS):
        raise DataError(
            "The id and the state must be two columns, with other names than "
            f"{', '.join(_EPISODE_COLUMNS)}, which the episodes need. Rename the column."
        )
    quoted = "".join(f"`{name}`, " for name in times)
    formula = f"{'Surv' if length is None else 'Gap'}({quoted}1) ~ 1"
    # Naming the state as the strata drops the subjects whose state is ever missing.
    table = read_follow_up(formula, data, id=id, strata=state)
    visits = table.intervals()
    visits.refuse(
        visits.delayed & ~visits.first,
        "An interval starts later than the one before it stops, so the state between is unknown",
        "Add a row for that time, or leave out the subject's later rows.",
    )
    position = table.position[visits.order]
    code = _state_codes(states.take(position))
    opens = np.flatnonzero(visits.first | (code != np.roll(code, 1)))

    lengths = pd.Series(np.add.reduceat(visits.length, opens))
    owner, first = visits.subject[opens], visits.first[opens]
    stops = lengths.groupby(owner).cumsum()
    for note in table.notes:
        warn(DataWarning(note))
    return pd.DataFrame(
        {
            id: ids.array.take(position[opens]),
            "episode": lengths.groupby(owner).cumcount() + 1,
            "start": stops.shift().mask(first, 0.0),
            "stop": stops,
            "length": lengths,
            "event": (~np.roll(first, -1)).astype(int),
            state: states.array.take(position[opens]),
        }
    )


def _state_codes(states: pd.Series) -> np.ndarray:
    """Number the states, and refuse a measurement, which would make an episode of every visit."""
    if states.dtype.kind == "f":
        refuse(
            states.to_numpy(float) != states.to_numpy(float).round(),
            states.index,
            f"The state {states.name!r} holds fractions",
            f"Make categories of them first, as in data[{states.name!r}] > 0.95.",
        )
    coded = columns.categorical(states)
    columns.check_spelling(str(states.name), coded.categories)
    return coded.codes
