"""Order each subject's intervals in time, and refuse those that cannot be one history."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data import columns
from jaxsurv.data.formula import Formula
from jaxsurv.data.messages import refuse
from jaxsurv.data.records import Selection, read_records
from jaxsurv.data.response import Response
from jaxsurv.data.ties import merge_ties, same_time

_AS_LENGTHS = " If the times are the lengths of gaps, write Gap(length, event)."


@dataclass(frozen=True)
class Intervals:
    """Rows sorted by subject, then by time."""

    order: NDArray[np.intp]  # where each row was before sorting
    subject: NDArray[np.intp]
    ids: pd.Index  # the caller's ids, by subject number
    length: NDArray[np.float64]  # 0 only on a subject's last row, if it is censored
    event: NDArray[np.bool_]
    first: NDArray[np.bool_]  # of its subject
    last: NDArray[np.bool_]
    delayed: NDArray[np.bool_]  # starts after the previous interval's stop, or after 0 if first
    _stop: NDArray[np.float64] | None  # None if the response gives lengths

    def elapsed(self) -> NDArray[np.float64]:
        """The lengths of each interval and its subject's earlier ones, added up."""
        # Within subjects: one running total would carry the rounding of all those before.
        return np.asarray(pd.Series(self.length).groupby(self.subject).cumsum(), np.float64)

    def stops(self) -> NDArray[np.float64]:
        """When each interval ends, in time since its subject's origin."""
        return self.elapsed() if self._stop is None else self._stop

    def refuse(self, bad: NDArray[np.bool_], problem: str, remedy: str) -> None:
        """Raise a DataError that names the subjects of any `bad` rows."""
        if bad.any():
            noun = f"{self.ids.name!r} of the subject"
            refuse(bad, self.ids[self.subject], problem, remedy, noun)


def read_intervals(
    formula: Formula,
    data: pd.DataFrame,
    id: str,
    *,
    weights: str | None = None,
    others: Sequence[str | None] = (),
) -> tuple[Selection, Response, Intervals]:
    """The rows of the subjects that have no missing value, their response, and its order."""
    ids = columns.column(data, id)
    selection, response = read_records(formula, data, weights=weights, id=id, others=others)
    subject, distinct = columns.number_ids(selection.of(ids))
    lengths = formula.kind == "Gap"
    return selection, response, order_intervals(response, subject, distinct, lengths=lengths)


def order_intervals(
    response: Response, subject: NDArray[np.intp], ids: pd.Index, *, lengths: bool
) -> Intervals:
    """Sort and check intervals. Times are stops or, if `lengths`, lengths in the rows' order."""
    order = np.argsort(subject if lengths else _time_key(response, subject), kind="stable")
    subject, time, event = subject[order], response.time[order], response.event[order]
    first = np.append(True, subject[1:] != subject[:-1])
    last = np.roll(first, -1)

    previous = np.where(first | lengths, 0.0, np.roll(time, 1))
    start = previous if response.start is None else response.start[order]
    # Nothing but 0 is near 0 in relative terms, so a first start is measured against its stop.
    adjoins = np.where(first, same_time(time - start, time), same_time(start, previous))
    length = np.where(same_time(start, time), 0.0, time - start)
    delayed = ~adjoins & (start > previous)

    stop = None if lengths else time
    intervals = Intervals(order, subject, ids, length, event, first, last, delayed, stop)
    hint = "" if lengths or response.start is not None else _AS_LENGTHS
    intervals.refuse(length < 0, "An interval stops before it starts", "Correct its times.")
    intervals.refuse(
        ~adjoins & (start < previous),
        "Intervals overlap or repeat",
        "Remove repeated rows, and start each interval where the one before it stops.",
    )
    intervals.refuse(
        (length == 0) & (event | ~last),
        "An interval has length 0, as when a row is repeated or an event is at time 0",
        "Remove the row or correct its time: only a last, censored interval may be empty." + hint,
    )
    return intervals


def _time_key(response: Response, subject: NDArray[np.intp]) -> NDArray[np.intp]:
    # Ties are merged first, so that rounding cannot put a closing row before its event.
    rank = np.unique(merge_ties(response.time), return_inverse=True)[1]
    return (subject * len(rank) + rank) * 2 + ~response.event
