"""`plot_events`."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxsurv.errors import DataWarning
from jaxsurv.models.descriptive.spells import history_spells
from jaxsurv.models.fitting import warn
from jaxsurv.plot.histories import draw_events

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_events(
    formula: str,
    data: pd.DataFrame,
    *,
    id: str,
    terminal: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each subject's follow-up and events, by group and by length of follow-up.

    The arguments are those of `mean_function`.
    """
    spells = history_spells(formula, data, id=id, terminal=terminal, weights=None)
    for note in spells.notes:
        warn(DataWarning(note))
    rows = spells.rows.sort_values("group", kind="stable")
    ids = spells.cluster_ids[rows["cluster"].to_numpy()]
    groups = None if spells.groups.names == [None] else spells.groups[rows["group"].to_numpy()]
    return draw_events(rows.set_axis(ids), groups, ax)
