"""Figures with a row for each estimate: coefficients, log-rank tests, and a study's statistics."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from jaxsurv.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vP"
# For each statistic of a study, its label and the value that a perfect method would give.
_STATISTICS = {
    "bias": ("Bias", 0.0),
    "relative_bias": ("Relative bias", 0.0),
    "cp": ("Coverage of 95% limits", 0.95),
    "sd": ("Standard deviation", None),
    "ase": ("Mean standard error", None),
    "mean": ("Mean", None),
}


@runtime_checkable
class Fit(Protocol):
    """A fitted regression. Its `_ratio` says what exp(coef) is called, and may be empty."""

    @property
    def _ratio(self) -> str: ...
    @property
    def model(self) -> str: ...
    def to_frame(self, level: float = 0.95) -> pd.DataFrame: ...


class Test(Protocol):
    @property
    def p(self) -> float: ...
    def to_frame(self) -> pd.DataFrame: ...


class Study(Protocol):
    def summary(self) -> pd.DataFrame: ...


def forest(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    ax: "Axes | None" = None,
    *,
    level: float = 0.95,
    ratios: bool = False,
) -> "Axes":
    """Draw the coefficients and limits of one fit, a list of fits, or a dict of fits by name.

    With `ratios` it shows exp(coef) on a log scale: hazard ratios of a Cox model, or time ratios
    of an AFT model. An infinite limit is an arrow at the edge.
    """
    named = _named(fits)
    tables = [fit.to_frame(level)[["coef", "lower", "upper"]] for _, fit in named]
    terms = pd.Index(np.concatenate([table.index for table in tables])).unique()
    tables, quantity = _with_arrows(tables), "Coefficient"
    if ratios:
        kinds = {fit._ratio for _, fit in named}
        if len(kinds) > 1 or "" in kinds:
            raise ValueError("ratios need fits whose exp(coef) is one kind of ratio")
        tables, quantity = [table.apply(np.exp) for table in tables], kinds.pop().capitalize()
    ax, entries = canvas.axes(ax, 1.2 + len(terms) * (0.2 + 0.15 * len(named))), []
    for number, ((name, _), table) in enumerate(zip(named, tables, strict=True)):
        y = terms.get_indexer(table.index) + _offset(number, len(named))
        point = _points(ax, y, table["coef"], table["lower"], table["upper"], number)
        for side, arrow in ("lower", "<"), ("upper", ">"):
            if (is_open := table[f"open {side}"].notna()).any():
                ax.plot(table[side][is_open], y[is_open], arrow, color=f"C{number}", markersize=5)
        entries.append((point, name if table["coef"].notna().any() else f"{name} (not converged)"))
    ax.axvline(int(ratios), **canvas.GUIDE)
    if ratios:
        canvas.log_axis(ax)
    ax.set_xlabel(f"{quantity} ({100 * level:g}% limits)")
    canvas.label_rows(ax, list(terms))
    if len(named) > 1 or isinstance(fits, Mapping) or tables[0]["coef"].isna().all():
        canvas.legend(ax, entries, **canvas.BESIDE)
    return ax


def draw_logrank(test: Test, ax: "Axes | None") -> "Axes":
    """Draw each group's observed events, beside those expected if all hazards were equal."""
    table = test.to_frame()
    ax, y = canvas.axes(ax, 1.4 + 0.5 * len(table)), np.arange(len(table))
    entries = [
        (ax.barh(y + shift, table[name], height=0.36, color=colour), name)
        for name, shift, colour in [("observed", -0.19, "C0"), ("expected", 0.19, "0.75")]
    ]
    canvas.label_rows(ax, list(table.index))
    ax.set(xlabel="Events", ylabel=canvas.text(tuple(table.index.names)), title=f"p = {test.p:.2g}")
    canvas.legend(ax, entries, **canvas.BESIDE)
    return ax


def study(
    results: Study | pd.DataFrame,
    statistic: str = "bias",
    ax: "Axes | None" = None,
    *,
    parameter: str | None = None,
    methods: Sequence[str] | str | None = None,
) -> "Axes":
    """Draw one statistic in every cell, ± 2 Monte Carlo errors, beside its published value.

    Parameters
    ----------
    results : study.Results, or the frame of its summary.csv
    statistic : str
        Such as "bias", "cp" (the coverage), "relative_bias", "sd" or "ase". A published mean or
        relative bias is shown as a bias too.
    parameter : str, optional
        By default, the first that has the statistic.
    methods : list of str, optional
        By default, all that have it.
    """
    table = results if isinstance(results, pd.DataFrame) else results.summary()
    # In a table read from CSV, a column with no parameter in it has the type float.
    table = table.astype({"parameter": object}).fillna({"parameter": ""})
    table = table.set_index(["cell", "method", "parameter"])
    chosen = _choose(table, "statistic", statistic).copy()
    if statistic == "bias":
        chosen["published"] = chosen["published"].fillna(_implied_bias(table))
    chosen = chosen.reset_index()
    parameter = chosen["parameter"].iloc[0] if parameter is None else parameter
    chosen = _choose(chosen, "parameter", parameter)
    methods = [methods] if isinstance(methods, str) else methods or list(chosen["method"].unique())
    parts = [_choose(chosen, "method", method) for method in methods]

    cells, entries = pd.Index(chosen["cell"].unique()), []
    ax = canvas.axes(ax, 1.4 + len(cells) * (0.2 + 0.11 * len(methods)), width=8)
    for number, (method, part) in enumerate(zip(methods, parts, strict=True)):
        y = cells.get_indexer(pd.Index(part["cell"])) + _offset(number, len(methods))
        value, margin = part["value"], 2 * part["mc_se"]
        upper = np.minimum(value + margin, 1 if statistic == "cp" else np.inf)
        entries.append((_points(ax, y, value, value - margin, upper, number), method))
        published = ax.plot(part["published"], y, "x", color="0.1", markersize=4.5, zorder=3)[0]
    if any(part["published"].notna().any() for part in parts):
        entries.append((published, "published"))
    for row in range(1, len(cells), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=-1)
    label, ideal = _STATISTICS.get(statistic, (statistic, None))
    if ideal is not None:
        ax.axvline(ideal, **canvas.GUIDE)
    label += f", {parameter}" if parameter else ""
    ax.set_xlabel(f"{canvas.text(label)} (± 2 Monte Carlo errors)")
    canvas.label_rows(ax, list(cells))
    canvas.legend(ax, entries, **canvas.BESIDE)
    return ax


def _named(fits: Any) -> list[tuple[Any, Fit]]:
    """List the fits with their names for the legend."""
    several = fits.values() if isinstance(fits, Mapping) else fits
    listed = list(several) if isinstance(several, Iterable) else [fits]
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise ValueError("pass a fitted regression, a list of them, or a dict of them by name")
    if isinstance(fits, Mapping):
        return list(fits.items())
    return [
        (f"({k}) {fit.model}" if listed[1:] else fit.model, fit) for k, fit in enumerate(listed, 1)
    ]


def _offset(number: int, total: int) -> float:
    """Return the vertical shift that keeps one of `total` points in a row clear of the others."""
    return (number - (total - 1) / 2) * 0.8 / (total + 1)


def _with_arrows(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Move infinite limits just beyond all finite values, and mark them in columns "open ..."."""
    values = np.concatenate([[0.0], *(table.to_numpy().ravel() for table in tables)])
    values = values[np.isfinite(values)]
    margin = np.ptp(values) / 4 or 1.0
    low, high = values.min() - margin, values.max() + margin
    marked = (table.join(table.where(np.isinf(table)).add_prefix("open ")) for table in tables)
    return [table.clip(low, high) for table in marked]


def _points(ax: "Axes", y: Any, value: Any, lower: Any, upper: Any, number: int) -> Any:
    """Draw points with their intervals, and return the artist for the legend."""
    ax.hlines(y, lower, upper, color=f"C{number}", linewidth=1.4)
    return ax.plot(value, y, _MARKERS[number % len(_MARKERS)], color=f"C{number}", markersize=5)[0]


def _choose(table: pd.DataFrame, what: str, name: str) -> pd.DataFrame:
    """Keep the rows of a study's summary that have this `name` in the column `what`."""
    column = table[what]
    if not (column == name).any():
        known = ", ".join(map(repr, column.unique()))
        raise ValueError(f"the study has no {what} {name!r} to draw; it has {known}")
    return table[column == name]


def _implied_bias(table: pd.DataFrame) -> pd.Series:
    """Work out the published bias from a published mean or relative bias."""

    def of(statistic: str, column: str) -> pd.Series:
        return table.loc[table["statistic"] == statistic, column]

    truth = of("mean", "value") - of("bias", "value")
    return (of("mean", "published") - truth).combine_first(of("relative_bias", "published") * truth)
