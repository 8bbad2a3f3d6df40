"""Figures with a row for each group of a log-rank test, or for each cell of a study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from jaxsurv.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# For each statistic of a study, its label and the value that a perfect method would give.
_STATISTICS = {
    "bias": ("Bias", 0.0),
    "relative_bias": ("Relative bias", 0.0),
    "cp": ("Coverage of 95% limits", 0.95),
    "sd": ("Standard deviation", None),
    "ase": ("Mean standard error", None),
    "mean": ("Mean", None),
}


class Test(Protocol):
    @property
    def p(self) -> float: ...
    def to_frame(self) -> pd.DataFrame: ...


class Study(Protocol):
    def summary(self) -> pd.DataFrame: ...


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
        entries.append((canvas.intervals(ax, y, value, value - margin, upper, number), method))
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


def _offset(number: int, total: int) -> float:
    """Return the vertical shift that keeps one of `total` points in a row clear of the others."""
    return (number - (total - 1) / 2) * 0.8 / (total + 1)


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
