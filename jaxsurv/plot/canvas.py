"""What all figures share. Only this module imports matplotlib, and only when it first draws."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDTH = 6.4
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
_LINES = ("-", "--", ":", "-.")
_TALLEST = 40.0  # inches


def axes(ax: "Axes | None", height: float = 4.2, width: float = WIDTH) -> "Axes":
    """The caller's axes as they are, or new ones in a figure of this size."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    ax = pyplot.subplots(figsize=(width, min(height, _TALLEST)), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: Any) -> str:
    """A name as matplotlib must get it, so that it shows as typed and not as mathematics."""
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(map(str, parts)).replace("$", r"\$")


def line_style(number: int) -> dict[str, Any]:
    """The colours of the current style, and other dashes when they run out."""
    from matplotlib import rcParams

    colours = len(rcParams["axes.prop_cycle"].by_key().get("color", "k"))
    return {"color": f"C{number}", "linestyle": _LINES[number // colours % len(_LINES)]}


def legend(ax: "Axes", entries: Sequence[tuple[Any, Any]], title: Any = None, **place: Any) -> None:
    """A legend of (artist, name). matplotlib's own would leave out a name that starts with _."""
    if entries:
        artists, names = zip(*entries, strict=True)
        heading = text(title) if title else None
        drawn = ax.legend(artists, ["."] * len(names), title=heading, frameon=False, **place)
        for label, name in zip(drawn.get_texts(), names, strict=True):
            label.set_text(text(name))


def beside() -> dict[str, Any]:
    """The place of a legend that has no room inside the axes."""
    return {"loc": "upper left", "bbox_to_anchor": (1, 1)}


def rows(ax: "Axes", names: Sequence[Any]) -> None:
    """Name the rows 0, 1, ... from the top."""
    ax.set_yticks(range(len(names)), [text(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def log_axis(ax: "Axes") -> None:
    """A horizontal log scale with plain numbers, such as 0.5, 1 and 2."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < 1000 * low:
        even = MaxNLocator(6, steps=[1, 2, 5, 10])
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else even)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)


def by_group(table: pd.DataFrame) -> Iterator[tuple[tuple, pd.DataFrame]]:
    """Split a table whose index is the time, or groups and then the time."""
    levels: list[Any] = list(range(table.index.nlevels - 1))
    if not levels:
        yield (), table
        return
    for name, part in table.groupby(level=levels if levels[1:] else 0, sort=False):
        yield name if isinstance(name, tuple) else (name,), part.droplevel(levels)
