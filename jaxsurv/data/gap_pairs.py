"""From a formula and a frame to the pairs of each subject's complete gaps."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data import columns
from jaxsurv.data.collinearity import ROUNDING, check_rank
from jaxsurv.data.formula import Formula, parse
from jaxsurv.data.gaps import gaps
from jaxsurv.data.intervals import Intervals, read_intervals
from jaxsurv.data.messages import count, listing
from jaxsurv.data.rows import Rows, build_rows
from jaxsurv.data.ties import same_time
from jaxsurv.errors import DataError, DataWarning

EPISODE = "episode"
MOST_PAIRS = 5_000_000
MOST_VALUES = 25_000_000  # pairs times coefficients, or subjects times coefficients squared


@dataclass(frozen=True)
class PairedGaps:
    """The complete gaps of the subjects that have two or more, and all their `m` pairs."""

    rows: Rows  # with x less its subject's mean
    earlier: NDArray[np.float64]  # (m,)
    later: NDArray[np.float64]  # (m,)
    remaining: NDArray[np.float64]  # (m,) follow-up after the later gap
    change: NDArray[np.float64]  # (m, p)
    weight: NDArray[np.float64]  # (m,)
    cluster: NDArray[np.intp]  # (m,)
    doubts: tuple[Warning, ...]  # about how follow-up ended


def pair_gaps(
    formula: str, data: pd.DataFrame, *, id: str, weights: str | None, end: str | None, timed: bool
) -> PairedGaps:
    """Pair the gaps. Follow-up ends at a time if `timed`, or else after a number of events."""
    data = columns.as_frame(data)
    has_episode = EPISODE in data.columns
    data = data if has_episode else data.assign(**{EPISODE: 0})
    parsed = parse(formula, data.columns, [id, weights, end])
    if EPISODE in parsed.names.read_by(" ".join(parsed.response.values())) and not has_episode:
        raise DataError(f"{EPISODE!r} numbers a subject's gaps. It belongs after the ~.")
    selection, response, intervals = read_intervals(parsed, data, id, weights=weights, others=[end])
    length = gaps(intervals).length
    position = selection.position[intervals.order]
    data = _with_episodes(parsed, data, intervals, position, has_episode)

    complete = np.bincount(intervals.subject, intervals.event).astype(np.intp)
    _check_pairs(complete, intervals.ids)
    planned = None if end is None else columns.numbers(data[end].take(position), end)
    remaining = _remaining(intervals, planned, end) if timed else np.full(len(length), np.inf)
    paired = complete[intervals.subject] >= 2

    lone = ~paired[np.argsort(intervals.order)]
    note = f"Left out {count((complete < 2).sum(), 'subject')} with fewer than two complete gaps."
    selection = selection.without(lone, note, dropped=False)
    censored = ~response.event[~lone]
    note = f"Left out the censored last gap of {count(censored.sum(), 'other subject')}."
    selection = selection.without(censored, note, dropped=False)
    kept = response.event & ~lone
    # Here only censored rows are left out, so `build_rows` must not remark that there are none.
    parsed = replace(parsed, response=parsed.response | {"event": "1"})
    rows = build_rows(parsed, data, selection, length[kept], response.event[kept], id)

    in_order = (np.cumsum(kept) - 1)[intervals.order[kept[intervals.order]]]
    first, second = pairs_within(rows.cluster[in_order])
    remaining = remaining[kept[intervals.order]][second]
    first, second = in_order[first], in_order[second]
    change = _changes(rows, first, second)
    notes = rows.notes + _lost_early(intervals, planned, paired, end)
    return PairedGaps(
        rows=replace(rows, x=_within_subjects(rows), notes=notes),
        earlier=rows.time[first],
        later=rows.time[second],
        remaining=remaining,
        change=change,
        weight=rows.weight[second],
        cluster=rows.cluster[second],
        doubts=() if end is not None else _doubts(intervals, complete, timed),
    )


def pairs_within(group: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The positions j < k of all pairs with the same value of the sorted `group`.

    >>> np.transpose(pairs_within(np.array([0, 0, 0, 1, 2, 2]))).tolist()
    [[0, 1], [0, 2], [1, 2], [4, 5]]
    """
    start = np.searchsorted(group, group)
    before = np.arange(len(group)) - start
    second = np.repeat(np.arange(len(group)), before)
    return np.arange(len(second)) + (start + before - np.cumsum(before))[second], second


def _with_episodes(
    formula: Formula, data: pd.DataFrame, intervals: Intervals, position: NDArray, given: bool
) -> pd.DataFrame:
    """The frame with each gap's number in its subject. A column of that name must agree."""
    number = np.arange(len(position)) - np.flatnonzero(intervals.first)[intervals.subject] + 1
    if not given:
        episode = np.zeros(len(data), np.intp)
        episode[position] = number
        return data.assign(**{EPISODE: episode})
    if EPISODE in formula.covariates:
        intervals.refuse(
            data[EPISODE].take(position).to_numpy() != number,
            f"In this formula {EPISODE!r} numbers a subject's gaps 1, 2, ..., but the column of "
            "that name does not",
            "Rename the column to use it, or drop it to have the gaps numbered.",
        )
    return data


def _check_pairs(complete: NDArray[np.intp], ids: pd.Index) -> None:
    pairs = int((complete * (complete - 1) // 2).sum())
    if pairs == 0:
        raise DataError(
            f"No subject has two complete gaps: the most events for one {ids.name!r} is "
            f"{complete.max()}. A trend is measured between the gaps of one subject, and a "
            "censored gap does not count. Check the id and the event's coding."
        )
    if pairs > MOST_PAIRS:
        raise DataError(
            f"The gaps make {pairs:,} pairs, and the limit is {MOST_PAIRS:,}. The subject "
            f"{listing(ids[[int(complete.argmax())]])} has the most gaps, {complete.max():,}. "
            "Use fewer subjects, or end their follow-up sooner."
        )


def _remaining(intervals: Intervals, planned: NDArray | None, name: str | None) -> NDArray:
    """The follow-up left after each interval. It ends with the last, or as `planned`."""
    elapsed, last = intervals.elapsed(), np.flatnonzero(intervals.last)[intervals.subject]
    end: NDArray = elapsed[last]
    if planned is not None:
        intervals.refuse(
            planned != planned[last],
            f"The end of follow-up {name!r} changes within a subject",
            "Give it the same value in all rows of a subject.",
        )
        on_time = np.isfinite(planned) & same_time(np.nan_to_num(planned), end)
        intervals.refuse(
            (planned < end) & ~on_time,
            f"The gaps run past the end of follow-up {name!r}",
            "Measure it from the start of the subject's first gap, in the unit of the gaps.",
        )
        end = np.where(intervals.event[last] & ~on_time, planned, end)
    return end - elapsed


def _lost_early(
    intervals: Intervals, planned: NDArray | None, paired: NDArray[np.bool_], name: str | None
) -> tuple[str, ...]:
    if planned is None:
        return ()
    total: NDArray = np.bincount(intervals.subject, intervals.length)[intervals.subject]
    early = paired & ~intervals.event & ~same_time(np.nan_to_num(planned), total)
    subjects = count(early.sum(), "subject")
    note = f"For {subjects} censored before {name!r}, follow-up ends at the censoring time."
    return (note,) if early.any() else ()


def _doubts(intervals: Intervals, complete: NDArray[np.intp], timed: bool) -> tuple[Warning, ...]:
    """Where the last rows speak against what the user has said of follow-up."""
    paired, censored = complete >= 2, ~intervals.event[intervals.last]
    if timed and (number := (paired & ~censored).sum()) > paired.sum() / 2:
        message = (
            f"For {number:,} of {count(paired.sum(), 'subject')} with a pair the last row is an "
            "event, and follow-up is taken to end just then. If it did not, the estimate is "
            "biased: add the censored rows, name a column of planned ends with end=, or pass "
            "follow_up='events' if observation stopped at a fixed number of events."
        )
    elif not timed and (number := (censored & (complete < complete.max())).sum()):
        message = (
            "follow_up='events' says that no time limits follow-up, but "
            f"{count(number, 'subject')} had fewer than {complete.max()} events when censored. If "
            "time ran out for them, the estimate is biased towards shortening gaps: use "
            "follow_up='time'."
        )
    else:
        return ()
    return (DataWarning(message),)


def _changes(rows: Rows, first: NDArray[np.intp], second: NDArray[np.intp]) -> NDArray[np.float64]:
    """The later gap's covariates less the earlier one's, each of which must change somewhere."""
    p, n = rows.x.shape[1], len(rows.cluster_ids)
    if max(len(first), n * p) * p > MOST_VALUES:
        raise DataError(
            f"{count(p, 'coefficient')} are too many for {count(len(first), 'pair')} of "
            f"{count(n, 'subject')}: neither pairs times coefficients, nor subjects times "
            f"coefficients squared, may pass {MOST_VALUES:,}. Use fewer terms."
        )
    change = rows.x[second] - rows.x[first]
    change[np.abs(change) <= ROUNDING * np.abs(rows.x[second])] = 0
    if fixed := np.array(rows.design.names)[~change.any(axis=0)].tolist():
        raise DataError(
            f"{listing(fixed)} never {'varies' if len(fixed) == 1 else 'vary'} within a subject, "
            "and this model compares a subject's gaps only with each other. Leave that out of the "
            f"formula. To let the trend depend on it, write {EPISODE} + {EPISODE}:x, not "
            f"{EPISODE} * x; for its own effect, use gap_aft."
        )
    return change


def _within_subjects(rows: Rows) -> NDArray[np.float64]:
    """The covariates less their subject's mean, which must be of full rank."""
    x = rows.x - pd.DataFrame(rows.x).groupby(rows.cluster).transform("mean").to_numpy()
    try:
        check_rank(x, rows.design.names)
    except DataError as error:
        raise DataError(f"Within subjects, {error}") from None
    return x
