"""Each subject's follow-up and events."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 40  # subjects whose ids fit along the axis


def draw_events(intervals: pd.DataFrame, groups: pd.Index | None, ax: "Axes | None") -> "Axes":
    """A line for each subject, the longest of each group first. `jaxsurv.plot_events` calls it.

    Parameters
    ----------
    intervals : DataFrame
        Indexed by subject, with the columns start, stop, event and terminal.
    groups : Index or None
        The group of each interval. They are drawn in the order in which they first come.
    """
    subject, ids = pd.factorize(intervals.index)
    group, names = (0 * subject, pd.Index([])) if groups is None else groups.factorize()
    rows = intervals[["start", "stop", "event", "terminal"]].assign(group=group).set_axis(subject)
    ends = rows.groupby(level=0)[["group", "stop"]].max()
    order = np.lexsort((-ends["stop"], ends["group"]))
    rows["y"] = np.argsort(order)[subject]

    ax = canvas.axes(ax, float(np.clip(1.5 + 0.16 * len(ids), 2.5, 8)), width=7.2)
    size = float(np.clip(500 / len(ids), 1.5, 5))
    entries = []
    for number in range(max(len(names), 1)):
        own = rows[rows["group"] == number]
        ax.hlines(
            own["y"], own["start"], own["stop"], f"C{number}", linewidth=size / 3.5, alpha=0.7
        )
        if len(names):
            entries.append((ax.plot([], [], color=f"C{number}")[0], names[number]))
    for flag, marker, colour in [("event", "o", "0.15"), ("terminal", "x", "C3")]:
        if len(own := rows[rows[flag].astype(bool)]):
            scale = 0.8 if flag == "event" else 1.2
            marks = ax.plot(own["stop"], own["y"], marker, color=colour, markersize=scale * size)
            entries.append((marks[0], "terminal event" if flag == "terminal" else flag))
    if len(ids) <= MOST_NAMED:
        canvas.rows(ax, list(ids[order]))
        ax.set_ylabel(canvas.text(intervals.index.name or "Subject"))
    else:
        margin = 1 + len(ids) / 100
        ax.set(yticks=[], ylim=(len(ids) - 1 + margin, -margin), ylabel=f"{len(ids):,} subjects")
    ax.set_xlabel("Time")
    ax.set_xlim(left=-0.01 * ax.get_xlim()[1])
    canvas.legend(ax, entries, None if groups is None else tuple(groups.names), **canvas.beside())
    return ax
