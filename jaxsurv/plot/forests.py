"""Forest plots: a line for each estimate, between its name and its numbers."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from jaxsurv.options import check_count
from jaxsurv.output.outline import (
    REFERENCE,
    Chosen,
    Labels,
    Line,
    Outlined,
    lined_up,
    scale_of,
    with_limits,
)
from jaxsurv.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_ESTIMATE = "no estimate"
_GAP = 1.2  # between columns of text, in heights of the font
_PLOT_WIDTH = 3.4  # inches, without the text on either side


class Direction(NamedTuple):
    """What negative and positive coefficients mean."""

    negative: str
    positive: str
    delays: bool  # whether a positive one makes events later or fewer


_TIMES = Direction("shorter times", "longer times", delays=True)
_HAZARD = Direction("lower hazard", "higher hazard", delays=False)
_EVENTS = Direction("fewer events", "more events", delays=False)
# By the name of the model, if that settles it, and otherwise by the name of its ratio.
_DIRECTIONS = {
    "recurrent_aft": _TIMES,  # in both its parts, and under proportional hazards too
    "additive_hazards": _HAZARD,
    "time ratio": _TIMES,
    "gap ratio": Direction("shorter gaps", "longer gaps", delays=True),
    "hazard ratio": _HAZARD,
    "rate ratio": _EVENTS,
    "mean ratio": _EVENTS,
}


@runtime_checkable
class Fit(Outlined, Protocol):
    """A fitted regression. Its `_ratio` says what exp(coef) is called, and may be empty."""

    @property
    def _ratio(self) -> str: ...
    @property
    def model(self) -> str: ...
    def to_frame(self, level: float = 0.95) -> pd.DataFrame: ...


class Entry(NamedTuple):
    """A line of a forest plot. One with neither limits nor cells is a heading."""

    text: str
    depth: int = 0
    limits: Any = None  # the coefficient, and its lower and upper limits
    fit: int = 0  # the number of the fit whose scale and colour it has
    cells: Mapping[str, str] = {}  # text for the columns to the right, by their headers


def direction_of(fit: Fit) -> Direction | None:
    return _DIRECTIONS.get(fit.model) or _DIRECTIONS.get(fit._ratio)


def forest(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    ax: "Axes | None" = None,
    *,
    level: float = 0.95,
    ratios: bool = False,
    labels: Labels = None,
    terms: Chosen = None,
    digits: int = 3,
) -> "Axes":
    """Draw the estimates and limits of one fit, a list of fits, or a dict of fits by name.

    The axis says what each side means. If fits differ in that, as Cox and AFT models do, those that
    differ from the first have open markers and a reversed axis at the top. One side then means
    later or fewer events in all of them. An infinite limit is an arrow at the edge.

    Parameters
    ----------
    ratios : bool
        Show exp(coef), such as the hazard ratio or the time ratio, on a log scale.
    labels, terms
        As in `Result.table`. A term need not be in every fit.
    digits : int
        The significant digits in the column of estimates.
    """
    names, listed = _named(fits)
    tables = [fit.to_frame(level)[["coef", "lower", "upper"]] for fit in listed]
    lines, by_name = lined_up(listed, labels, terms), len(listed) > 1 or isinstance(fits, Mapping)
    entries = [e for line in lines for e in _entries(line, tables, names if by_name else None)]
    for name, fit in zip(names, listed, strict=True):
        if ratios and not fit._ratio:
            raise ValueError(f"exp(coef) is no ratio in {name!r}: draw it with ratios=False")
    return draw_forest(entries, listed, ax, level=level, ratios=ratios, digits=digits)


def draw_forest(
    entries: Sequence[Entry],
    fits: Sequence[Fit],
    ax: "Axes | None",
    *,
    level: float,
    ratios: bool,
    digits: int,
    headers: Sequence[str] = ("",),
    title: str = "",
    footnote: str = "",
) -> "Axes":
    """Draw the entries. In the `headers` of their columns, "" stands for that of the estimates."""
    check_count("digits", digits, least=1, most=17)
    directions = list(map(direction_of, fits))
    if None in directions:  # then no side can be said to mean the same for all
        directions = [None] * len(fits)
    senses = [direction and direction.delays for direction in directions]
    mirrored = [sense != senses[0] for sense in senses]
    scales = [scale_of(fit._ratio, ratios) for fit in fits]
    is_mixed = len(set(scales)) > 1

    limits = f"({100 * level:g}% limits)"
    quantity = scales[0].capitalize() if ratios and not is_mixed else "Estimate"
    columns = {header: [entry.cells.get(header, "") for entry in entries] for header in headers}
    columns[""] = [_typeset(written(entry, ratios, digits)) for entry in entries]
    columns = {
        _header(header or f"{quantity} {limits}"): cells for header, cells in columns.items()
    }
    if is_mixed:
        columns["Scale"] = ["" if e.limits is None else scales[e.fit] for e in entries]

    widths = [_width(header, cells) for header, cells in columns.items()]
    text_width = (_names_width(entries) + sum(widths)) / 72
    line_height = 1.75 * canvas.points() / 72
    height = line_height * (len(entries) + 5.5 + 3 * any(mirrored) + bool(footnote))
    ax = canvas.axes(ax, height, max(canvas.WIDTH, _PLOT_WIDTH + text_width))

    _draw_estimates(ax, entries, mirrored, ratios)
    _write_names(ax, entries)
    _write_columns(ax, columns, widths)
    if title:
        ax.set_title(canvas.text(title), fontsize="medium", fontweight="bold")
    if footnote:
        below: dict[str, Any] = {"xycoords": (ax.transAxes, ax.xaxis.label), "va": "top"}
        shift = -_names_width(entries), -8 - canvas.points()
        ax.annotate(footnote, (0, 0), shift, textcoords="offset points", fontsize="small", **below)
    for on_top in sorted(set(mirrored)):
        own = [k for k, flag in enumerate(mirrored) if flag == on_top]
        label = _either(scales[k] for k in own) if ratios or is_mixed else "Coefficient"
        axis = _mirror(ax, ratios) if on_top else ax
        axis.set_xlabel(f"{label} (open markers)" if on_top else f"{label} {limits}")
        if known := [direction for k in own if (direction := directions[k])]:
            _write_sides(ax, known, int(ratios), on_top)
    return ax


def _named(fits: Any) -> tuple[list[str], list[Fit]]:
    """List the names of the fits, and the fits."""
    several = fits.values() if isinstance(fits, Mapping) else fits
    listed = list(several) if isinstance(several, Iterable) else [fits]
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise ValueError("pass a fitted regression, a list of them, or a dict of them by name")
    if isinstance(fits, Mapping):
        return list(map(str, fits)), listed
    return [f"({k}) {f.model}" if listed[1:] else f.model for k, f in enumerate(listed, 1)], listed


def _entries(line: Line, tables: list[pd.DataFrame], names: list[str] | None) -> Iterator[Entry]:
    """Give a line one entry or, if the fits have `names`, one more for each of them."""

    def entry(text: str, depth: int, number: int, coefficient: str | None) -> Entry:
        if coefficient is None:
            return Entry(text, depth, cells={"": REFERENCE})
        return Entry(text, depth, tables[number].loc[coefficient].to_numpy(), number)

    held = {number: row.coefficient for number, row in enumerate(line.rows) if row}
    if held and (names is None or set(held.values()) == {None}):
        yield entry(line.text, line.depth, *next(iter(held.items())))
        return
    yield Entry(line.text, line.depth)
    if names:
        yield from (entry(names[k], line.depth + 1, k, name) for k, name in held.items())


def written(entry: Entry, ratios: bool, digits: int) -> str:
    """Write an entry's own numbers, whichever axis it is drawn on."""
    if entry.limits is None:
        return entry.cells.get("", "")
    if np.isnan(entry.limits[0]):
        return NO_ESTIMATE
    with np.errstate(over="ignore"):
        return with_limits(np.exp(entry.limits) if ratios else entry.limits, digits)


def _typeset(numbers: str) -> str:
    return numbers.replace("inf", "∞").replace("-", "−")


def _header(text: str) -> str:
    """Break a header before its last part, so that its column stays narrow."""
    return re.sub(
        r" (?=\(|interaction)", "\n", text if text.startswith("p ") else text.capitalize()
    )


def _draw_estimates(
    ax: "Axes", entries: Sequence[Entry], mirrored: list[bool], ratios: bool
) -> None:
    """Draw each fit's points and limits, and the line of no effect."""
    y = np.array([k for k, entry in enumerate(entries) if entry.limits is not None], int)
    fit = np.array([entries[k].fit for k in y], int)
    values = np.array([entries[k].limits for k in y], float).reshape(-1, 3)
    values = np.where(np.take(mirrored, fit)[:, None], -values[:, [0, 2, 1]], values)

    # An infinite limit ends just beyond all finite values, and so does one too large for an axis.
    is_open = np.abs(values) > (canvas.LARGEST_LOG if ratios else np.finfo(float).max)
    finite = np.append(values[np.isfinite(values) & ~is_open], 0.0)
    margin = np.ptp(finite) / 4 or 1.0
    values = values.clip(finite.min() - margin, finite.max() + margin)
    place = np.exp if ratios else np.asarray

    for number, is_mirrored in enumerate(mirrored):
        own, colour = fit == number, f"C{number}"
        estimate, lower, upper = place(values[own].T)
        point = canvas.intervals(ax, y[own], estimate, lower, upper, number)
        point.set_markerfacecolor(ax.get_facecolor() if is_mirrored else colour)
        for side, arrow in (1, "<"), (2, ">"):
            if (ends := own & is_open[:, side]).any():
                ax.plot(place(values[ends, side]), y[ends], arrow, color=colour, markersize=5)
    ax.axvline(int(ratios), **canvas.GUIDE)
    # Both sides of the line need room, even if every estimate is on one of them.
    ax.update_datalim(np.column_stack([place([-margin / 2, margin / 2]), [0, 0]]))
    ax.autoscale_view()
    if ratios:
        canvas.log_axis(ax)


def _weights(entries: Sequence[Entry]) -> list[str]:
    """Choose the weight of each name's font. The outermost headings are bold."""
    pairs = zip(entries, [*entries[1:], Entry("")], strict=True)
    return ["bold" if entry.depth == 0 < later.depth else "normal" for entry, later in pairs]


def _names_width(entries: Sequence[Entry]) -> float:
    """Measure the column of names, with a gap after it, in points."""
    return max(
        canvas.width([entry.text], weight=weight) + (entry.depth + 0.5) * canvas.points()
        for entry, weight in zip(entries, _weights(entries), strict=True)
    )


def _write_names(ax: "Axes", entries: Sequence[Entry]) -> None:
    """Write the names flush left, each indented below its heading."""
    from matplotlib.transforms import ScaledTranslation

    canvas.label_rows(ax, [entry.text for entry in entries])
    ax.tick_params(axis="y", pad=_names_width(entries), labelsize="medium")
    ax.spines[["left", "top", "right"]].set_visible(False)
    for label, entry, weight in zip(ax.get_yticklabels(), entries, _weights(entries), strict=True):
        indent = ScaledTranslation(entry.depth * canvas.points() / 72, 0, ax.figure.dpi_scale_trans)
        indented = label.get_transform() + indent
        label.set(horizontalalignment="left", fontweight=weight, transform=indented)


def _width(header: str, cells: list[str]) -> float:
    """Measure a column, with the gap before it, in points."""
    return max(canvas.width([header], weight="bold"), canvas.width(cells)) + _GAP * canvas.points()


def _write_columns(ax: "Axes", columns: dict[str, list[str]], widths: list[float]) -> None:
    """Write the columns to the right of the axes, each flush right under its header."""
    style: dict[str, Any] = {"textcoords": "offset points", "ha": "right", "annotation_clip": False}
    for (header, cells), edge in zip(columns.items(), np.cumsum(widths), strict=True):
        top: dict[str, Any] = {"xycoords": ax.transAxes, "va": "bottom", "fontweight": "bold"}
        ax.annotate(header, (1, 1), (edge, 2), **top, **style)
        for y, cell in enumerate(cells):
            if cell:
                row: dict[str, Any] = {
                    "xycoords": ax.get_yaxis_transform(),
                    "va": "center_baseline",
                }
                ax.annotate(canvas.text(cell), (1, y), (edge, 0), **row, **style)


def _mirror(ax: "Axes", ratios: bool) -> Any:
    """Add an axis at the top, on which each value stands above its opposite."""

    def opposite(x: Any) -> Any:
        with np.errstate(divide="ignore"):
            return 1 / np.asarray(x, float) if ratios else -x

    top = ax.secondary_xaxis("top", functions=(opposite, opposite))
    if ratios:
        canvas.plain_ticks(top.xaxis, *sorted(opposite(ax.get_xlim())))
    return top


def _write_sides(ax: "Axes", known: list[Direction], null: int, on_top: bool) -> None:
    """Say what each side of the line of no effect means, beyond the label of an axis."""
    negative, positive = _either(d.negative for d in known), _either(d.positive for d in known)
    left, right = (positive, negative) if on_top else (negative, positive)
    # The label of the top axis has no place yet when the figure is laid out, so it is no anchor.
    anchor, shift = (ax.transAxes, 14 + 2.2 * canvas.points()) if on_top else (ax.xaxis.label, -4)
    for words, side in (f"← {left}", -1), (f"{right} →", 1):
        ax.annotate(
            words,
            (null, int(on_top)),
            (6 * side, shift),
            xycoords=(ax.get_xaxis_transform(), anchor),
            textcoords="offset points",
            horizontalalignment="left" if side > 0 else "right",
            verticalalignment="bottom" if on_top else "top",
            fontsize="small",
            annotation_clip=False,
        )


def _either(phrases: Iterable[str]) -> str:
    """Join the distinct phrases, as in "Rate ratio, mean ratio or hazard ratio"."""
    *firsts, last = dict.fromkeys(phrases)
    return (f"{', '.join(firsts)} or {last}" if firsts else last).capitalize()
