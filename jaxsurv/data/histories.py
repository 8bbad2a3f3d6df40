"""From intervals to one row for each subject, with the times of its recurrences."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data import columns
from jaxsurv.data.formula import Formula, parse
from jaxsurv.data.intervals import Intervals, read_intervals
from jaxsurv.data.messages import count
from jaxsurv.data.records import Selection, covariates
from jaxsurv.data.response import Response
from jaxsurv.data.rows import Rows, build_rows
from jaxsurv.data.ties import merge_ties
from jaxsurv.errors import DataError


@dataclass(frozen=True)
class HistoryRows(Rows):
    """A row for each subject, in the order of the ids: its `time` is its exit.

    Its `event` says whether it had any recurrence.
    """

    terminal: NDArray[np.bool_]  # (N,)
    recurrence_time: NDArray[np.float64]  # (E,) from the origin
    recurrence_subject: NDArray[np.intp]  # (E,)
    n_intervals: int

    def deaths(self) -> Rows:
        """The rows of the terminal event."""
        return replace(self, event=self.terminal, notes=())


def history_rows(formula: str, data: pd.DataFrame, *, id: str, terminal: str) -> HistoryRows:
    """Check that each subject is followed from 0 without a break, and has fixed covariates."""
    data = columns.as_frame(data)
    parsed = parse(formula, data.columns, [id], terminal=terminal)
    selection, response, intervals = read_intervals(parsed, data, id)
    intervals.refuse(
        intervals.delayed,
        "Follow-up starts after 0 or has a hole, so recurrences may have been missed",
        "This model counts time from each subject's entry. Start its first interval at 0, and "
        "each other where the one before it stops.",
    )
    died = terminal_flags(parsed, response, intervals)[intervals.last]
    _check_fixed_covariates(parsed, data, selection, intervals)
    stop = merge_ties(intervals.stops())

    # One row stands for its subject, so that means and knots are of subjects too.
    last = intervals.order[intervals.last]
    chosen = replace(selection, position=selection.position[last], weight=selection.weight[last])
    exit, recurs = stop[intervals.last], np.bincount(intervals.subject, intervals.event) > 0
    unseen = (exit == 0) & ~died
    note = f"Dropped {count(unseen.sum(), 'subject')} censored at time 0."
    chosen = chosen.without(unseen, note, dropped=True)
    rows = build_rows(parsed, data, chosen, exit[~unseen], recurs[~unseen], id)
    if not died.any():
        raise DataError(
            f"There are no terminal events: {terminal!r} is 0 in every row used, so their model "
            "cannot be estimated. Check its coding. If nobody died, censoring does not depend on "
            "death: use gap_aft or cox, with id."
        )
    return HistoryRows(
        **vars(rows),
        terminal=died[~unseen],
        recurrence_time=stop[intervals.event],
        recurrence_subject=(np.cumsum(~unseen) - 1)[intervals.subject[intervals.event]],
        n_intervals=len(stop) - int(unseen.sum()),
    )


def terminal_flags(formula: Formula, response: Response, intervals: Intervals) -> NDArray[np.bool_]:
    """Which of the sorted `intervals` end in the terminal event."""
    if response.terminal is None:
        raise DataError('Give terminal, a column or an expression such as "status == 2".')
    flags, name = response.terminal[intervals.order], formula.response["terminal"]
    intervals.refuse(
        flags & ~intervals.last,
        f"The terminal event {formula.names.restore(name)!r} is 1 on a row that is not its "
        "subject's last",
        "It ends follow-up: set it to 1 on the last row alone, and remove any rows after it.",
    )
    return flags


def _check_fixed_covariates(
    formula: Formula, data: pd.DataFrame, selection: Selection, intervals: Intervals
) -> None:
    arrays = covariates(formula, data, selection)
    for name, array in zip(formula.covariates, arrays.values(), strict=True):
        values = (array if array.dtype == np.float64 else pd.factorize(array)[0])[intervals.order]
        same = np.isclose(values, np.roll(values, 1), rtol=1e-12, atol=0, equal_nan=True)
        intervals.refuse(
            ~same & ~intervals.first,
            f"The covariate {name!r} changes within a subject, but this model takes fixed ones",
            f"Use its value at entry, as from data.groupby({intervals.ids.name!r})[{name!r}]"
            ".transform('first') on rows in time order; or use cox, which lets it change.",
        )
