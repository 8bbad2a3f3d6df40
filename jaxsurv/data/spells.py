"""The views of a table of follow-up that the descriptive curves and tests take.

They need no covariate matrix. The right side of the formula only divides the spells into groups.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data import columns, views
from jaxsurv.data.expressions import evaluate
from jaxsurv.data.follow_up import FollowUp, Intervals
from jaxsurv.data.messages import listing, refuse
from jaxsurv.data.times import merge_ties
from jaxsurv.errors import DataError

MOST_GROUPS = 200


@dataclass(frozen=True)
class Spells:
    """Rows that are at risk over (start, stop], and at time 0 too if they start there."""

    rows: pd.DataFrame  # start, stop, event, terminal, censored, weight, cluster, group, stratum
    groups: pd.Index  # by number, with a level for each factor; it is unnamed if there is none
    cluster_ids: pd.Index
    n_dropped: int
    notes: tuple[str, ...]


def time_spells(table: FollowUp, *, one_event: bool = False) -> Spells:
    """The rows of ``Surv(time, event)`` or ``Surv(start, stop, event)``, as they stand.

    With `one_event`, no subject may be followed after an event.
    """
    if table.formula.kind == "Gap":
        raise DataError(
            "A subject's later gaps are censored by its earlier ones, which would bias this "
            "estimate. For Gap(length, event), use gap_survival or gap_aft."
        )
    table = views.checked_at_risk(table)
    spells = _spells(table)
    if table.roles.id is None:
        return spells
    subject, ids = table.subjects()
    if one_event:
        last_stop = pd.Series(table.stop).groupby(subject).transform("max").to_numpy()
        refuse(
            table.event & (table.stop < last_stop),
            ids[subject],
            "Follow-up goes on after an event, but a survival curve is of one event",
            "For recurrent events, use mean_function or gap_survival.",
            "subject",
        )
    return _censored_only_at_ends(spells, subject)


def history_spells(table: FollowUp) -> Spells:
    """The intervals between recurrent events, in time since each subject's origin."""
    intervals = table.intervals()
    stop = intervals.stops()
    start = np.where(intervals.first, 0, np.roll(stop, 1))
    if table.start is not None:
        start = np.where(intervals.delayed, table.start[intervals.order], start)
    start, stop = map(intervals.unsorted, np.split(merge_ties(np.append(start, stop)), 2))
    spells = _spells(replace(table, start=start, stop=stop))
    _check_one_group(spells, intervals)
    intervals.refuse(
        views.ends_in_terminal(table, intervals) & intervals.delayed & (intervals.length == 0),
        "The terminal event falls outside the subject's time at risk",
        "Start the last interval before it.",
    )
    return _censored_only_at_ends(spells, intervals.unsorted(intervals.subject))


def gap_spells(table: FollowUp) -> Spells:
    """The gap times of recurrent events, weighted by `gap_weights`."""
    intervals = table.intervals()
    table, counted = views.weighted_gaps(table, intervals)
    # The groups are formed on all gaps, so that a change in a subject's last one is seen too.
    spells = _spells(replace(table, stop=merge_ties(table.stop)))
    _check_one_group(spells, intervals)
    notes = views.without_last_gaps(table, counted).notes
    return replace(spells, rows=spells.rows[counted], notes=notes)


def _spells(table: FollowUp) -> Spells:
    (cluster, cluster_ids), (group, groups) = table.clusters(), _groups(table)
    stratum = table.strata()[0]
    rows = {
        "start": 0.0 if table.start is None else table.start,
        "stop": table.stop,
        "event": table.event,
        "terminal": False if table.terminal is None else table.terminal,
        "censored": ~table.event,
        "weight": table.weight,
        "cluster": cluster,
        "group": group,
        "stratum": 0 if stratum is None else stratum,
    }
    return Spells(pd.DataFrame(rows), groups, cluster_ids, table.n_dropped, table.notes)


def _censored_only_at_ends(spells: Spells, subject: NDArray[np.intp]) -> Spells:
    """Do not count a row as censored if its subject's next row continues it, or if it is fatal."""
    rows = spells.rows[["start", "stop", "group"]].assign(subject=subject)
    rows = rows.sort_values(["subject", "stop", "start"])
    following = rows.groupby(["subject", "group"])["start"].shift(-1)
    ends = (following != rows["stop"]).sort_index() & ~spells.rows["terminal"]
    return replace(spells, rows=spells.rows.assign(censored=spells.rows["censored"] & ends))


def _check_one_group(spells: Spells, intervals: Intervals) -> None:
    group = spells.rows["group"].to_numpy()[intervals.order]
    intervals.refuse(
        ~intervals.first & (group != np.roll(group, 1)),
        "The group changes within a subject",
        "Group by something that is fixed at entry.",
    )


def _groups(table: FollowUp) -> tuple[NDArray, pd.Index]:
    """Number the combinations of the factors that occur, in the order of their levels."""
    names, codes, index = table.formula.names, table.formula.factors, table.index
    if not codes:
        return np.zeros(len(index), np.intp), pd.Index(["all"])
    arrays, factors = table.covariates(), {}
    for code in codes:
        name, values = names.restore(code), evaluate(code, arrays, names, index)
        remedy = "Correct the data or the expression."
        refuse(values.isna().to_numpy(), index, f"The group {name!r} is undefined", remedy)
        factors[name] = columns.categorical(values)
    grouped = pd.DataFrame(factors).groupby(list(factors), observed=True)
    if grouped.ngroups > MOST_GROUPS:
        raise DataError(
            f"{listing(list(factors))} would make {grouped.ngroups:,} groups; the limit is "
            f"{MOST_GROUPS}. Cut a continuous column into a few, as in I(age > 60)."
        )
    labels = grouped.size().index.to_frame().astype(object).infer_objects()
    groups = pd.MultiIndex.from_frame(labels) if len(codes) > 1 else pd.Index(labels.iloc[:, 0])
    return grouped.ngroup().to_numpy(), groups
