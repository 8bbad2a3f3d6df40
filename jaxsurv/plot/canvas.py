"""What all figures share: axes, labels, legends and line styles.

Only this module imports matplotlib, and it does so only when a figure is drawn.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDTH = 6.4
# The style of a reference line, such as that at no effect.
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
# The arguments that place a legend beside the axes, for when it has no room inside them.
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
LARGEST_LOG = (
    100.0  # of a ratio that is drawn; the ticks of a log scale overflow well before it does
)
_MARKERS = "osD^vP"
_LINES = ("-", "--", ":", "-.")
_TALLEST = 40.0  # inches


def axes(ax: "Axes | None", height: float = 4.2, width: float = WIDTH) -> "Axes":
    """Return the caller's axes as they are, or make new ones in a figure of this size."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    ax = pyplot.subplots(figsize=(width, min(height, _TALLEST)), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: Any) -> str:
    """Escape a name, so that matplotlib shows it as it was typed and not as mathematics."""
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(map(str, parts)).replace("$", r"\$")


def width(words: Iterable[str], size: Any = None, weight: Any = None) -> float:
    """Measure the widest of some unescaped texts in points, without drawing the figure."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font, measure = (
        FontProperties(size=size, weight=weight),
        text_to_path.get_text_width_height_descent,
    )
    lines = {line for each in words for line in each.splitlines()}
    # Hinting widens small text on a screen by a few percent.
    return 1.05 * max((measure(line, font, ismath=False)[0] for line in lines), default=0.0)


def points(size: Any = None) -> float:
    """Convert a size of font, such as "small", to points in the current style."""
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=size).get_size_in_points()


def line_style(number: int) -> dict[str, Any]:
    """Give a line the next colour of the current style, and other dashes once those run out."""
    from matplotlib import rcParams

    colours = len(rcParams["axes.prop_cycle"].by_key().get("color", "k"))
    return {"color": f"C{number}", "linestyle": _LINES[number // colours % len(_LINES)]}


def legend(ax: "Axes", entries: Sequence[tuple[Any, Any]], title: Any = None, **place: Any) -> None:
    """Draw a legend from pairs of an artist and its name."""
    if entries:
        artists, names = zip(*entries, strict=True)
        heading = text(title) if title else None
        # matplotlib leaves out a name that starts with _, so the names are filled in afterwards.
        drawn = ax.legend(artists, ["."] * len(names), title=heading, frameon=False, **place)
        for label, name in zip(drawn.get_texts(), names, strict=True):
            label.set_text(text(name))


def label_rows(ax: "Axes", names: Sequence[Any]) -> None:
    """Put names on the vertical axis at 0, 1, 2 and so on, with the first at the top."""
    ax.set_yticks(range(len(names)), [text(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def intervals(ax: "Axes", y: Any, value: Any, lower: Any, upper: Any, number: int) -> Any:
    """Draw points with their intervals, and return the artist of the points."""
    ax.hlines(y, lower, upper, color=f"C{number}", linewidth=1.4)
    return ax.plot(value, y, _MARKERS[number % len(_MARKERS)], color=f"C{number}", markersize=5)[0]


def log_axis(ax: "Axes") -> None:
    """Give the horizontal axis a log scale with plain numbers."""
    ax.set_xscale("log")
    plain_ticks(ax.xaxis, *ax.get_xlim())


def plain_ticks(axis: Any, low: float, high: float) -> None:
    """Mark a log scale between these ends with numbers such as 0.5, 1 and 2."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    if high < 4 * low:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high < 300 * low:
        steps = (1, 1.5, 2, 3, 5, 7) if high < 10 * low else (1, 2, 5)
        axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_tick_params(which="minor", length=0, label1On=False, label2On=False)


def by_group(table: pd.DataFrame) -> Iterator[tuple[tuple, pd.DataFrame]]:
    """Split a table by group. The last level of its index is the time, and the rest are groups."""
    levels: list[Any] = list(range(table.index.nlevels - 1))
    if not levels:
        yield (), table
        return
    for name, part in table.groupby(level=levels if levels[1:] else 0, sort=False):
        yield name if isinstance(name, tuple) else (name,), part.droplevel(levels)
