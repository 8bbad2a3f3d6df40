"""Functions of time or of a covariate: curves, predictions, baselines and checks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LINES = 20  # that a legend, or a table of numbers at risk, can name
_FINE_GRID = 20  # times; between fewer, the steps of a prediction are unknown
_MOST_TICKS = 500  # of censoring, beyond which they would only thicken the line
_SURVIVAL, _MEAN = "Survival probability", "Mean number of events"


class Curves(Protocol):
    def to_frame(self, times: ArrayLike | None = None) -> pd.DataFrame: ...


class HasBaseline(Protocol):
    def baseline(self) -> pd.DataFrame: ...


class Check(Protocol):
    @property
    def p(self) -> pd.Series: ...
    def paths(self, term: str) -> pd.DataFrame: ...


def draw_curves(
    curves: Curves,
    ax: "Axes | None",
    ends: Sequence[float],
    *,
    bands: bool,
    at_risk: bool,
    times: ArrayLike | None,
) -> "Axes":
    """The figure of `Curves.plot`. After each group's time in `ends`, few are at risk."""
    table = curves.to_frame()
    groups = list(canvas.by_group(table))
    at_risk = at_risk and len(groups) <= MOST_LINES
    ax = canvas.axes(ax, 4.2 + 0.2 * at_risk * (len(groups) + 1))
    column, origin = ("survival", 1.0) if "survival" in table else ("mean", 0.0)
    entries = []
    for number, (name, steps) in enumerate(groups):
        whole = _step(ax, steps, column, origin, number, bands)
        time, height = whole.get_data()
        supported = np.append(time[time <= ends[number]], ends[number])
        solid = height[time.searchsorted(supported, side="right") - 1]
        entries.append(
            (ax.step(supported, solid, where="post", **canvas.line_style(number))[0], name)
        )
        whole.set(linestyle=":", linewidth=1.1)
        if len(ticks := steps.loc[steps["censored"] > 0, column]) <= _MOST_TICKS:
            ax.plot(ticks.index, ticks, "|", color=f"C{number}", markersize=5, markeredgewidth=0.8)
    _finish(ax, _SURVIVAL if origin else _MEAN, entries, table.index.names[:-1])
    if any(steps.index[-1] > end for (_, steps), end in zip(groups, ends, strict=True)):
        ax.set_title("dotted: few at risk", loc="right", fontsize="small", color="0.4")
    if times is not None:
        grid = curves.to_frame(times).index.unique(-1)
        ax.set_xticks(grid)
        ax.set_xlim(0, grid[-1] or None)
    if at_risk:
        ticks_shown = [tick for tick in ax.get_xticks() if 0 <= tick <= ax.get_xlim()[1]]
        ax.set_xticks(ticks_shown)
        _numbers_at_risk(ax, curves.to_frame(ticks_shown))
    return ax


def predicted(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """The result of ``predict_survival`` or ``predict_mean``: a line for each row, by its label."""
    if not isinstance(table, pd.DataFrame) or table.columns.dtype.kind not in "fiu":
        raise ValueError(
            "pass the table of predict_survival or predict_mean: a column for each time"
        )
    ax, table = canvas.axes(ax), table.sort_index(axis=1)
    shape: dict[str, Any] = {"drawstyle": "steps-post"}
    if table.shape[1] < _FINE_GRID:
        shape = {"marker": "o", "markersize": 4}
    entries = []
    if len(table) > MOST_LINES:
        ax.plot(table.columns, table.to_numpy().T, color="C0", alpha=0.3, linewidth=0.6, **shape)
    else:
        for number, (name, row) in enumerate(table.iterrows()):
            entries.append((ax.plot(row.index, row, **shape, **canvas.line_style(number))[0], name))
    falls = (table.diff(axis=1) < 0).any(axis=None)
    rises = (table.diff(axis=1) > 0).any(axis=None) or (table > 1).any(axis=None)
    label = "Prediction" if rises == falls else _MEAN if rises else _SURVIVAL
    _finish(ax, label, entries, table.index.names)
    return ax


def baseline(
    fit: HasBaseline | pd.DataFrame, ax: "Axes | None" = None, *, bands: bool = True
) -> "Axes":
    """The baseline cumulative hazard in each stratum: of a fit, or the table of its `baseline`."""
    if not isinstance(fit, pd.DataFrame) and not hasattr(fit, "baseline"):
        raise ValueError("only a fit of cox or additive_hazards has a baseline hazard")
    table = fit if isinstance(fit, pd.DataFrame) else fit.baseline()
    ax, entries = canvas.axes(ax), []
    for number, (name, steps) in enumerate(canvas.by_group(table)):
        steps = steps.sort_index()
        if "monotone" in steps:
            style: dict[str, Any] = canvas.line_style(number) | {"linewidth": 0.8, "linestyle": ":"}
            ax.step(steps.index, steps["monotone"], where="post", **style)
        entries.append((_step(ax, steps, "cumulative_hazard", 0.0, number, bands), name))
    _finish(ax, "Baseline cumulative hazard", entries, table.index.names[:-1])
    return ax


def draw_check(check: Check, term: str | None, ax: "Axes | None", null_paths: int) -> "Axes":
    """The figure of `Check.plot`."""
    if term is None:
        if check.p.isna().all():
            raise ValueError("no test of this check has a p-value: name the term to draw")
        term = str(check.p.idxmin())
    paths, ax = check.paths(term), canvas.axes(ax)
    null = paths.drop(columns="observed").iloc[:, :null_paths].to_numpy()
    faint = ax.step(paths.index, null, where="post", color="0.75", linewidth=0.5)
    bold = ax.step(paths.index, paths["observed"], where="post", color="C0", linewidth=1.8)
    ax.axhline(0, **canvas.GUIDE)
    p = check.p[term]
    finding = "no test" if np.isnan(p) else f"p = {p:.2g}"
    ax.set(xlabel=canvas.text(paths.index.name), ylabel="Cumulative residual")
    ax.set_title(f"{canvas.text(term)}: {finding}")
    canvas.legend(ax, [(bold[0], "observed"), *((line, "under the model") for line in faint[:1])])
    return ax


def _step(
    ax: "Axes", steps: pd.DataFrame, column: str, origin: float, number: int, bands: bool
) -> Any:
    """Draw a step function that starts from `origin` at time 0."""
    time = np.append(0, steps.index)
    if bands and "lower" in steps:
        # Each step has its own stretch, so that limits last until a time at which they are unknown.
        lower, upper = (
            np.append(origin, steps[side]).repeat(2)[:-1] for side in ("lower", "upper")
        )
        ax.fill_between(time.repeat(2)[1:], lower, upper, color=f"C{number}", alpha=0.18, lw=0)
    style = canvas.line_style(number)
    return ax.step(time, np.append(origin, steps[column]), where="post", **style)[0]


def _finish(ax: "Axes", label: str, entries: list[tuple[Any, Any]], names: Any) -> None:
    ax.set(xlabel="Time", ylabel=label, xlim=(0, None))
    ax.set_ylim(min(ax.dataLim.y0, 0), 1.02 if label == _SURVIVAL else None)
    if len(names) and len(entries) <= MOST_LINES:
        title = tuple(name for name in names if name is not None)
        canvas.legend(ax, entries, title, **(canvas.beside() if len(entries) > 6 else {}))


def _numbers_at_risk(ax: "Axes", table: pd.DataFrame) -> None:
    def write(words: str, x: float, line: int, left: bool = False, **style: Any) -> None:
        ax.annotate(
            words,
            (x, 0),
            (-18 * left, -40 - 13 * line),
            xycoords=ax.transAxes if left else ax.get_xaxis_transform(),
            textcoords="offset points",
            horizontalalignment="right" if left else "center",
            verticalalignment="top",
            fontsize="small",
            annotation_clip=False,
            **style,
        )

    named = table.index.nlevels > 1
    write("At risk", 0, 0, left=True, fontweight="bold")
    for number, (name, steps) in enumerate(canvas.by_group(table)):
        write(canvas.text(name), 0, number + named, left=True, color=f"C{number}")
        for time, size in zip(steps.index, steps["at_risk"], strict=True):
            write(f"{size:,.1f}".removesuffix(".0"), time, number + named, color=f"C{number}")
