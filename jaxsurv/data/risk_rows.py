"""The rows of a model of the hazard: at risk over (start, stop], in strata."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data import columns
from jaxsurv.data.formula import Formula, parse
from jaxsurv.data.intervals import order_intervals
from jaxsurv.data.messages import count, listing, refuse
from jaxsurv.data.records import Selection, read_records
from jaxsurv.data.response import Response
from jaxsurv.data.rows import Rows, build_rows
from jaxsurv.data.ties import merge_ties
from jaxsurv.errors import DataError


@dataclass(frozen=True)
class RiskRows(Rows):
    """`Rows` whose `time` is their stop."""

    start: NDArray[np.float64] | None  # (N,) below `time`; None: at risk from time 0 inclusive
    stratum: NDArray[np.intp] | None  # (N,) 0..s-1
    stratum_ids: pd.Index | None  # (s,) the caller's values, under the column's name
    subject: NDArray[np.intp] | None  # (N,) numbers in the sorted order of `id`
    n_second: int  # how many of the last columns of x come from the second right side
    strata: tuple[str, ...] = ()  # the columns that are crossed, if there are several

    @property
    def recurrent(self) -> bool:
        """Whether subjects stay at risk after an event, so that the hazard is a rate of events.

        Without `id`, a cluster is a subject if none has two rows at risk at once. Where each event
        moves a subject to another stratum, the hazard is that of a single event again.
        """
        if self.start is None:
            return False
        who = self.cluster if self.subject is None else self.subject
        if self.stratum is not None:
            who = who * (self.stratum.max() + 1) + self.stratum
        order = np.lexsort((self.time, who))
        earlier, later = order[:-1], order[1:]
        same = who[earlier] == who[later]
        overlap = same & (self.start[later] < self.time[earlier])
        return len(np.unique(who[self.event])) < self.event.sum() and not overlap.any()

    def strata_of(self, newdata: pd.DataFrame) -> NDArray[np.intp]:
        """The stratum of each new row; 0 if the fit has none."""
        if self.stratum_ids is None:
            return np.zeros(len(newdata), np.intp)
        parts = [
            columns.column(newdata, name) for name in self.strata or [str(self.stratum_ids.name)]
        ]
        values = parts[0] if len(parts) == 1 else _crossed(parts)
        number = columns.positions(values, self.stratum_ids)
        refuse(
            number < 0,
            values.index,
            f"{values.name!r} has {listing(values[number < 0].unique())}, which is not a stratum "
            "of the fit",
            f"Its strata are {listing(self.stratum_ids, 20)}.",
        )
        return number


def risk_rows(
    formula: str,
    data: pd.DataFrame,
    *,
    cluster: str | None = None,
    strata: str | Sequence[str] | None = None,
    weights: str | None = None,
    id: str | None = None,
    second: str | None = None,
) -> RiskRows:
    """The rows of ``Surv(time, event)``, ``Surv(start, stop, event)`` or ``Gap(length, event)``.

    With `id`, a subject's intervals may not overlap, it goes whole if a value is missing, and it
    is the cluster unless another is named. The terms of a `second` right side follow the others.
    """
    data = columns.as_frame(data)
    by = strata_columns(strata)
    parsed = parse(formula, data.columns, [cluster, weights, id, *by], second=second)
    selection, (start, time, event) = follow_up(
        parsed, data, weights=weights, id=id, cluster=cluster, strata=by
    )
    stratum, stratum_ids = number_strata(data, selection, by) if by else (None, None)
    rows = build_rows(
        parsed, data, selection, time, event, id if cluster is None else cluster, stratum
    )
    terms = list(rows.design.terms.values())
    return RiskRows(
        **vars(replace(rows, time=time)),
        start=start,
        stratum=stratum,
        stratum_ids=stratum_ids,
        subject=None if id is None else columns.number_ids(selection.of(data[id]))[0],
        n_second=sum(map(len, terms[len(terms) - parsed.n_second :])),
        strata=by if len(by) > 1 else (),
    )


def follow_up(
    formula: Formula,
    data: pd.DataFrame,
    *,
    weights: str | None = None,
    id: str | None = None,
    cluster: str | None = None,
    strata: Sequence[str] = (),
) -> tuple[Selection, tuple[NDArray[np.float64] | None, NDArray[np.float64], NDArray[np.bool_]]]:
    """The usable rows with their start, stop and event. Ties are merged across starts and stops."""
    if formula.kind == "Gap" and id is None:
        raise DataError("Gap(length, event) needs id, the column of subjects.")
    selection, response = read_records(
        formula, data, weights=weights, cluster=cluster, id=id, others=strata
    )
    if id is not None:
        _check_subjects(formula, response, selection.of(data[id]))
    if response.start is None:
        return selection, (None, merge_ties(response.time), response.event)

    start, stop = np.split(merge_ties(np.concatenate([response.start, response.time])), 2)
    empty = start == stop
    refuse(
        (stop < start) | (empty & response.event),
        data.index[selection.position],
        "An interval stops before it starts, or has an event and length 0",
        "Correct its times: a row is at risk after its start, up to and including its stop.",
    )
    note = f"Left out {count(empty.sum(), 'censored interval')} of length 0."
    selection = selection.without(empty, note, dropped=False)
    later = start[start > 0]
    if id is None and cluster is None and _mostly_among(later, stop[response.event]):
        note = (
            "The rows are taken as independent, but they start where others end in an event. If "
            "they are a subject's recurrences, the standard errors and tests need id."
        )
        selection = selection.noting(note)
    return selection, (start[~empty], stop[~empty], response.event[~empty])


def strata_columns(strata: str | Sequence[str] | None) -> tuple[str, ...]:
    """The option `strata` as the names of no, one or several columns."""
    if isinstance(strata, list | tuple):
        return tuple(strata)
    return () if strata is None else (cast(str, strata),)


def number_strata(
    data: pd.DataFrame, selection: Selection, strata: Sequence[str]
) -> tuple[NDArray[np.intp], pd.Index]:
    """Number the strata in sorted order, and refuse one that is typed in two ways."""
    parts = [selection.of(data[name]) for name in strata]
    for values in parts:
        number, names = columns.number_ids(values)
        if values.dtype != "category" and names.inferred_type == "string":
            remedy = " If they are different strata, convert it with astype('category')."
            columns.check_spelling(str(values.name), names, remedy)
    if len(parts) == 1:
        return number, names
    crossed = _crossed(parts)
    return np.asarray(crossed.cat.codes, np.intp), crossed.cat.categories.rename(crossed.name)


def _crossed(parts: list[pd.Series]) -> pd.Series:
    """One factor of several columns, with levels as R writes them: "site=north, sex=f"."""
    factors = {str(values.name): columns.categorical(values) for values in parts}
    grouped = pd.DataFrame(factors).groupby(list(factors), observed=True, dropna=False)
    cells = grouped.size().index.to_frame().itertuples(index=False)
    levels = [", ".join(map("{}={}".format, factors, cell)) for cell in cells]
    crossed = pd.Categorical.from_codes(grouped.ngroup().to_numpy(), pd.Index(levels))
    return pd.Series(crossed, parts[0].index, name=", ".join(factors))


def _mostly_among(times: NDArray[np.float64], others: NDArray[np.float64]) -> bool:
    return len(times) >= 5 and bool(np.isin(times, others).mean() > 0.9)


def _check_subjects(formula: Formula, response: Response, ids: pd.Series) -> None:
    subject, distinct = columns.number_ids(ids)
    if formula.kind == "Gap" or response.start is not None:
        order_intervals(response, subject, distinct, lengths=formula.kind == "Gap")
        return
    refuse(
        np.bincount(subject)[subject] > 1,
        pd.Index(ids),
        f"With Surv(time, event), several rows of one {ids.name!r} would be at risk at once",
        "For intervals of one history, write Surv(start, stop, event) or Gap(length, event). For "
        f"separate times, such as those of two eyes, use cluster={ids.name!r} in place of id.",
        "subject",
    )
