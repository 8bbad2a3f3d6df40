"""From ordered intervals to the gap times that a rank model uses."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurv.data.intervals import Intervals

_AS_GAPS = "put each subject's rows in time order and write Gap(stop - start, event)."


class Gaps(NamedTuple):
    """For each row, in the order that the rows had before sorting."""

    length: NDArray[np.float64]
    after_event: NDArray[np.bool_]  # the censored gap of a subject with events


def gaps(intervals: Intervals) -> Gaps:
    """Check that each interval is a whole gap, from time 0 or an event to the next or the end."""
    intervals.refuse(
        intervals.delayed & intervals.first,
        "A first interval starts after 0, so the first gap may have begun unobserved",
        f"For delayed entry, use cox. If that start is the origin of the first gap, {_AS_GAPS}",
    )
    intervals.refuse(
        intervals.delayed,
        "An interval starts later than the one before it stops, so events may have been missed",
        f"If each gap does begin at its own start, as after a stay in hospital, {_AS_GAPS}",
    )
    intervals.refuse(
        ~intervals.event & ~intervals.last,
        "A censored row is not its subject's last, but every gap before the last ends in an event",
        "If rows are split where a covariate changes, use cox or additive_hazards with "
        "Surv(start, stop, event); otherwise join the rows that make up one gap. If each time runs "
        "from its own origin, as for two eyes, use aft with Surv(time, event) and cluster.",
    )
    back = np.empty_like(intervals.order)
    back[intervals.order] = np.arange(len(back))
    return Gaps(intervals.length[back], (~intervals.event & ~intervals.first)[back])
