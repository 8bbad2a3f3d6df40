"""From the dates of events, entry and exit to (start, stop] rows."""

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from jaxsurv.data import columns
from jaxsurv.data.messages import listing, refuse
from jaxsurv.errors import DataError

MOST_YEARS = 120
DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_MADE = ["start", "stop", "event"]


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
    if not isinstance(unit, str) or unit not in DAYS:
        raise ValueError(f"unit must be one of {listing(list(DAYS))}, not {unit!r}")
    subjects = columns.as_frame(subjects)
    if not isinstance(events, pd.DataFrame) or len(events):
        events = columns.as_frame(events)
    if taken := [name for name in _MADE if name in subjects.columns]:
        raise DataError(f"The subjects already have the column {listing(taken)}. Rename it.")
    ids, owner = _owners(columns.column(subjects, id), columns.column(events, id))
    own_ids = ids[owner]
    began, ended, happened = _same_clock(
        _dates(columns.column(subjects, entry), ids),
        _dates(columns.column(subjects, exit), ids),
        _dates(columns.column(events, date), own_ids),
    )
    length = (ended - began) / np.timedelta64(1, "D")
    time = (happened - began[owner]) / np.timedelta64(1, "D")
    refuse(length < 0, ids, f"{exit!r} is before {entry!r}", "Correct the dates.", "subject")
    refuse(
        length > MOST_YEARS * 365.25,
        ids,
        f"From {entry!r} to {exit!r} is over {MOST_YEARS} years",
        "Replace a stand-in such as 9999-12-31 with the date last seen.",
        "subject",
    )
    at_risk = "Correct the dates, or leave out events that fall outside follow-up."
    refuse(time <= 0, own_ids, f"An event is on or before {entry!r}", at_risk, "subject")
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
    rows["stop"] /= DAYS[unit]
    rows["start"] = rows.groupby("owner")["stop"].shift(fill_value=0.0)
    kept = subjects.take(rows["owner"].to_numpy()).reset_index(drop=True)
    if terminal is not None:
        flag = columns.numbers(columns.column(subjects, terminal), terminal)
        problem = f"{terminal!r} must be 0/1 or boolean"
        refuse(~np.isin(flag, [0, 1]), ids, problem, "Make it 1 for a death, or 0.", "subject")
        kept[terminal] = flag[rows["owner"]].astype(int) * ~rows["owner"].duplicated(keep="last")
    return pd.concat([kept[id], rows[_MADE], kept.drop(columns=id)], axis=1)


def _owners(subjects: pd.Series, events: pd.Series) -> tuple[pd.Index, np.ndarray]:
    """The subjects' ids, and each event's position among them."""
    for ids in subjects, events:
        refuse(columns.is_missing(ids), ids.index, f"{ids.name!r} is missing", "Fill it in.")
    columns.number_ids(subjects)
    known = pd.Index(subjects, dtype=object)
    remedy = "Give it one row: the events go in the other table."
    refuse(known.duplicated(), known, "A subject is listed twice", remedy, "subject")
    owner = known.get_indexer(pd.Index(events, dtype=object))
    remedy = "Add it to the subjects, and check that the ids have one type in both tables."
    refuse(owner < 0, pd.Index(events), "An event's subject is not listed", remedy, "subject")
    return known, owner


def _dates(values: pd.Series, ids: pd.Index) -> pd.Series:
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


def _same_clock(*dates: pd.Series) -> list[np.ndarray]:
    """Local times of the first column's zone, in which a change to summer time splits no day."""
    zone = dates[0].dt.tz
    if any(len(column) and (column.dt.tz is None) != (zone is None) for column in dates):
        raise DataError("Some of the dates have a time zone and others have none. Make them agree.")
    local = [c if c.dt.tz is None else c.dt.tz_convert(zone).dt.tz_localize(None) for c in dates]
    return [column.to_numpy("datetime64[us]") for column in local]
