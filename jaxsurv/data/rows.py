"""From a formula and a frame to checked rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data import columns
from jaxsurv.data.design import Design, build_design
from jaxsurv.data.formula import Formula, parse
from jaxsurv.data.gaps import gaps
from jaxsurv.data.intervals import read_intervals
from jaxsurv.data.leverage import HeavyCluster, heavy_clusters
from jaxsurv.data.messages import count, listing, refuse
from jaxsurv.data.records import Selection, covariates, read_records
from jaxsurv.data.ties import merge_ties
from jaxsurv.errors import DataError


@dataclass(frozen=True)
class Rows:
    """The N rows that enter a fit, in the caller's order."""

    time: NDArray[np.float64]  # (N,) times equal but for rounding are exactly equal
    event: NDArray[np.bool_]  # (N,)
    x: NDArray[np.float64]  # (N, p) of full rank, without an intercept
    weight: NDArray[np.float64]  # (N,) positive
    cluster: NDArray[np.intp]  # (N,) 0..n-1 in the sorted order of the ids; or 0..N-1
    cluster_ids: pd.Index  # (n,) the caller's ids; or `index`
    index: pd.Index  # (N,) the caller's labels
    design: Design
    n_dropped: int  # rows left out for a fault: a missing value, or no follow-up
    notes: tuple[str, ...]  # what was left out and why, for the summary

    @cached_property
    def heavy_clusters(self) -> list[HeavyCluster]:
        """The clusters on which some contrast of the covariates largely rests."""
        return heavy_clusters(self.x, self.cluster)


def survival_rows(
    formula: str, data: pd.DataFrame, *, cluster: str | None = None, weights: str | None = None
) -> Rows:
    """The rows of ``Surv(time, event) ~ ...``, independent or clustered."""
    data = columns.as_frame(data)
    parsed = parse(formula, data.columns, [cluster, weights])
    if parsed.kind != "Surv" or "start" in parsed.response:
        raise DataError(
            "This model takes Surv(time, event). For the gaps between recurrent events, use "
            "gap_aft with id. For delayed entry or a covariate that changes, use cox or "
            "additive_hazards."
        )
    selection, response = read_records(parsed, data, weights=weights, cluster=cluster)
    time, event = response.time, response.event
    if (zero := time == 0).any():
        refuse(
            zero & event,
            data.index[selection.position],
            f"An event has {parsed.names.restore(parsed.response['time'])!r} 0, which has no log",
            "Give it the time at which it happened, such as half a day, or leave the row out.",
        )
        note = f"Dropped {count(zero.sum(), 'row')} censored at time 0."
        selection = selection.without(zero, note, dropped=True)
        time, event = time[~zero], event[~zero]
    return build_rows(parsed, data, selection, time, event, cluster)


def gap_rows(formula: str, data: pd.DataFrame, *, id: str, weights: str | None = None) -> Rows:
    """The gap times of recurrent events, clustered by subject.

    A subject gives its complete gaps, or its censored gap if it has no event. They share the
    subject's weight equally.
    """
    data = columns.as_frame(data)
    parsed = parse(formula, data.columns, [id, weights])
    selection, response, intervals = read_intervals(parsed, data, id, weights=weights)
    length, after_event = gaps(intervals)

    note = f"Left out the censored last gap of {count(after_event.sum(), 'subject')} with events."
    selection = selection.without(after_event, note, dropped=False)
    length, event = length[~after_event], response.event[~after_event]
    zero = length == 0
    note = f"Dropped {count(zero.sum(), 'subject')} censored at time 0."
    selection = selection.without(zero, note, dropped=True)

    rows = build_rows(parsed, data, selection, length[~zero], event[~zero], id)
    weight = rows.weight / np.bincount(rows.cluster)[rows.cluster]
    return replace(rows, weight=weight, notes=rows.notes + _varying_note(rows))


def build_rows(
    formula: Formula,
    data: pd.DataFrame,
    selection: Selection,
    time: NDArray[np.float64],
    event: NDArray[np.bool_],
    cluster: str | None,
    stratum: NDArray[np.intp] | None = None,
) -> Rows:
    """Code the covariates and number the clusters of the selected rows, which need an event."""
    code, notes = formula.response["event"], selection.notes
    # As a misspelt level would give, here or within a function of the user's.
    if event.all() and any(sign in code for sign in ["!=", *formula.names.functions]):
        notes += (f"No row is censored: {formula.names.restore(code)} is true in all of them.",)
    if not event.any():
        held = [
            f"{name!r} holds {listing(selection.of(data[name]).unique())}."
            for name in formula.names.read_by(code)
        ]
        problem = (
            f"There are no events: {formula.names.restore(code)!r} is false in every row used."
        )
        raise DataError(" ".join([problem, *held, *notes, "Check the event's coding."]))
    time = merge_ties(time)  # before x is made, so that their peaks of memory do not add up
    index = data.index[selection.position]
    x, design = build_design(formula, covariates(formula, data, selection), index, stratum)
    number, ids = np.arange(len(index)), index
    if cluster is not None:
        number, ids = columns.number_ids(selection.of(data[cluster]))
    return Rows(
        time=time,
        event=event,
        x=x,
        weight=selection.weight,
        cluster=number,
        cluster_ids=ids,
        index=index,
        design=design,
        n_dropped=selection.n_dropped,
        notes=notes + design.notes,
    )


def _varying_note(rows: Rows) -> tuple[str, ...]:
    """Say which covariates differ between a subject's gaps: the method assumes that none does."""
    one_row = np.empty(len(rows.cluster_ids), np.intp)
    one_row[rows.cluster] = np.arange(len(rows.cluster))
    differs = np.abs(rows.x - rows.x[one_row[rows.cluster]]) > 1e-12 * np.abs(rows.x)
    if not differs.any():
        return ()
    names = listing(np.array(rows.design.names)[differs.any(axis=0)])
    subjects = count(len(np.unique(rows.cluster[differs.any(axis=1)])), "subject")
    return (
        f"Covariates ({names}) change between the gaps of {subjects}. Each gap keeps its own "
        "values, though the method assumes that a subject's gaps are alike.",
    )
