"""From a formula and a frame to spells at risk, in the groups of the formula's right side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data import columns
from jaxsurv.data.expressions import evaluate
from jaxsurv.data.formula import Formula, parse
from jaxsurv.data.gaps import gaps
from jaxsurv.data.histories import terminal_flags
from jaxsurv.data.intervals import Intervals, read_intervals
from jaxsurv.data.messages import count, listing, refuse
from jaxsurv.data.records import Selection, covariates
from jaxsurv.data.response import Response
from jaxsurv.data.risk_rows import follow_up, number_strata, strata_columns
from jaxsurv.data.ties import merge_ties
from jaxsurv.errors import DataError

MOST_GROUPS = 200


@dataclass(frozen=True)
class Spells:
    """Rows at risk over (start, stop], and at time 0 too if they start there."""

    rows: pd.DataFrame  # start, stop, event, terminal, censored, weight, cluster, group, stratum
    groups: pd.Index  # by number, with a level for each factor; unnamed if there is none
    cluster_ids: pd.Index
    n_dropped: int
    notes: tuple[str, ...]

    def assign(self, **values: NDArray) -> Self:
        return replace(self, rows=self.rows.assign(**values))


def time_spells(
    formula: str,
    data: pd.DataFrame,
    *,
    cluster: str | None,
    weights: str | None,
    id: str | None,
    strata: str | Sequence[str] | None = None,
    one_event: bool = False,
) -> Spells:
    """The rows of ``Surv(time, event)`` or ``Surv(start, stop, event)``, as they stand."""
    data = columns.as_frame(data)
    by = strata_columns(strata)
    parsed = parse(formula, data.columns, [cluster, weights, id, *by])
    if parsed.kind == "Gap":
        raise DataError(
            "A subject's later gaps are censored by its earlier ones, which would bias this "
            "estimate. For Gap(length, event), use gap_survival or gap_aft."
        )
    selection, (start, stop, event) = follow_up(
        parsed, data, weights=weights, id=id, cluster=cluster, strata=by
    )
    spells = _spells(parsed, data, selection, Response(stop, event, start), cluster or id)
    if by:
        spells = spells.assign(stratum=number_strata(data, selection, by)[0])
    if id is None:
        return spells
    subject, ids = columns.number_ids(selection.of(data[id]))
    refuse(
        one_event & event & (stop < pd.Series(stop).groupby(subject).transform("max").to_numpy()),
        ids[subject],
        "Follow-up goes on after an event, but a survival curve is of one event",
        "For recurrent events, use mean_function or gap_survival.",
        "subject",
    )
    return _with_ends(spells, subject)


def history_spells(
    formula: str, data: pd.DataFrame, *, id: str, terminal: str | None, weights: str | None
) -> Spells:
    """Recurrent events, on the time since each subject's origin."""
    data = columns.as_frame(data)
    parsed, selection, response, intervals = _histories(formula, data, id, weights, terminal)
    order, stop = intervals.order, intervals.stops()
    start = np.where(intervals.first, 0, np.roll(stop, 1))
    if response.start is not None:
        start = np.where(intervals.delayed, response.start[order], start)
    back = np.argsort(order)
    start, stop = merge_ties(np.append(start[back], stop[back])).reshape(2, -1)

    spells = _spells(parsed, data, selection, Response(stop, response.event, start), id)
    _check_one_group(spells, intervals)
    if terminal is not None:
        died = terminal_flags(parsed, response, intervals)
        intervals.refuse(
            died & intervals.delayed & (intervals.length == 0),
            "The terminal event falls outside the subject's time at risk",
            "Start the last interval before it.",
        )
        spells = spells.assign(terminal=died[back])
    return _with_ends(spells, intervals.subject[back])


def gap_spells(formula: str, data: pd.DataFrame, *, id: str, weights: str | None) -> Spells:
    """A subject's complete gaps, which share its weight; or its censored gap if it has no other."""
    data = columns.as_frame(data)
    parsed, selection, response, intervals = _histories(formula, data, id, weights)
    length, after_event = gaps(intervals)
    spells = _spells(parsed, data, selection, Response(merge_ties(length), response.event), id)
    _check_one_group(spells, intervals)
    rows = spells.rows[~after_event]
    weight = rows["weight"] / rows.groupby("cluster")["weight"].transform("size")
    note = f"Left out the censored last gap of {count(after_event.sum(), 'subject')} with events."
    notes = (*spells.notes, note) if after_event.any() else spells.notes
    return replace(spells, rows=rows.assign(weight=weight), notes=notes)


def _histories(
    formula: str, data: pd.DataFrame, id: str, weights: str | None, terminal: str | None = None
) -> tuple[Formula, Selection, Response, Intervals]:
    parsed = parse(formula, data.columns, [id, weights], terminal=terminal)
    return parsed, *read_intervals(parsed, data, id, weights=weights)


def _spells(
    formula: Formula, data: pd.DataFrame, selection: Selection, times: Response, cluster: str | None
) -> Spells:
    number, ids = np.arange(len(times.time)), data.index[selection.position]
    if cluster is not None:
        number, ids = columns.number_ids(selection.of(data[cluster]))
    group, groups = _groups(formula, data, selection)
    rows = {
        "start": 0.0 if times.start is None else times.start,
        "stop": times.time,
        "event": times.event,
        "terminal": False,
        "censored": ~times.event,
        "weight": selection.weight,
        "cluster": number,
        "group": group,
        "stratum": 0,
    }
    return Spells(pd.DataFrame(rows), groups, ids, selection.n_dropped, selection.notes)


def _with_ends(spells: Spells, subject: NDArray[np.intp]) -> Spells:
    """Only a row that is not continued by its subject's next one is censored."""
    rows = spells.rows.assign(subject=subject).sort_values(["subject", "stop", "start"])
    following = rows.groupby(["subject", "group"])["start"].shift(-1)
    ends = (following != rows["stop"]).sort_index() & ~spells.rows["terminal"]
    return spells.assign(censored=(spells.rows["censored"] & ends).to_numpy())


def _check_one_group(spells: Spells, intervals: Intervals) -> None:
    group = spells.rows["group"].to_numpy()[intervals.order]
    intervals.refuse(
        ~intervals.first & (group != np.roll(group, 1)),
        "The group changes within a subject",
        "Group by something that is fixed at entry.",
    )


def _groups(formula: Formula, data: pd.DataFrame, selection: Selection) -> tuple[NDArray, pd.Index]:
    """Number the combinations of the factors that occur, in the order of their levels."""
    index = data.index[selection.position]
    codes = formula.factors
    if not codes:
        return np.zeros(len(index), np.intp), pd.Index(["all"])
    arrays = covariates(formula, data, selection)
    factors = {formula.names.restore(code): _factor(code, arrays, formula, index) for code in codes}
    grouped = pd.DataFrame(factors).groupby(list(factors), observed=True)
    if grouped.ngroups > MOST_GROUPS:
        raise DataError(
            f"{listing(list(factors))} would make {grouped.ngroups:,} groups; the limit is "
            f"{MOST_GROUPS}. Cut a continuous column into a few, as in I(age > 60)."
        )
    labels = grouped.size().index.to_frame().astype(object).infer_objects()
    groups = pd.MultiIndex.from_frame(labels) if len(codes) > 1 else pd.Index(labels.iloc[:, 0])
    return grouped.ngroup().to_numpy(), groups


def _factor(code: str, arrays: dict, formula: Formula, index: pd.Index) -> pd.Categorical:
    values = evaluate(code, arrays, formula.names, index)
    problem = f"The group {formula.names.restore(code)!r} is undefined"
    refuse(values.isna().to_numpy(), index, problem, "Correct the data or the expression.")
    return columns.categorical(values)
