"""From checked subjects to the arrays of the core, within the limits of its work."""

from typing import Any

from jaxsurv.core.recurrent.histories import Histories
from jaxsurv.data.histories import HistoryRows
from jaxsurv.data.messages import count, refuse
from jaxsurv.errors import DataError
from jaxsurv.numerics.padding import ladder, pad

# Of subjects with recurrences and with each other. Exact fits hold them all in memory.
MOST_COMPARISONS = {"smooth": 2_000_000_000, "exact": 100_000_000}


def padded_histories(rows: HistoryRows) -> Histories:
    """The subjects and their recurrences, each filled up to a rung of the ladder."""
    x = rows.x - rows.x.mean(axis=0)
    arrays = rows.time, rows.terminal * 1.0, x, rows.recurrence_time, rows.recurrence_subject
    padded: list[Any] = [pad(array, ladder(len(array))) for array in (*arrays, rows.weight)]
    return Histories(*padded)


def check_comparable(rows: HistoryRows, method: str) -> None:
    """Refuse what `recurrent_aft` cannot compare, or not in reasonable time."""
    refuse(
        rows.time == 0,
        rows.cluster_ids,
        "A terminal event is at time 0, which has no log",
        "Give it the time at which it happened, such as half a day, or leave the subject out.",
        "subject",
    )
    n, events = len(rows.time), len(rows.recurrence_time)
    if n * (n + events) > (most := MOST_COMPARISONS[method]):
        remedy = "method='smooth'" if method == "exact" else "huang_wang, or a sample of subjects"
        raise DataError(
            f"{count(n, 'subject')} with {count(events, 'recurrence')} need "
            f"{n * (n + events):,} comparisons, and the limit is {most:,}. Use {remedy}."
        )
