r"""The results of a study: its summary statistics, their tables, and the files for people to read.

Each statistic comes with its Monte Carlo standard error. Over the :math:`R` successful fits, let
:math:`s^2` be the variance of the estimates and :math:`m_4` their fourth central moment. The
standard error is :math:`s/\sqrt R` for a mean, and :math:`\sqrt{p(1-p)/R}` for a proportion. For
:math:`s` itself, the delta method gives

.. math:: \sqrt{\{m_4 - s^4 (R-3)/(R-1)\} / R} \; / \; (2s),

which does not assume that the estimates are normal.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurv.options import check_choice
from jaxsurv.output import tables
from jaxsurv.output.atomic import atomic
from jaxsurv.output.tables import Table
from jaxsurv.study.config import DATA, Figure, Plan, Series
from jaxsurv.study.replicates import Fits

if TYPE_CHECKING:
    import pandas as pd

_Z = NormalDist().inv_cdf(0.975)
_COUNTS = ("replicates", "failed")
_ESTIMATES = ("cell", "method", "replicate", "parameter", "estimate", "se", "failed")
_FILES = {"text": "summary.txt", "markdown": "summary.md", "latex": "summary.tex"}
# The statistics that have a column in a cell's table, with their headers.
_COLUMNS = {
    "bias": "bias",
    "relative_bias": "rel. bias",
    "sd": "SD",
    "ase": "mean SE",
    "cp": "coverage",
}
_LEGEND = "In parentheses: Monte Carlo standard errors. Coverage is of 95% limits."

Value = tuple[float, float]  # a statistic and its Monte Carlo standard error


class Results:
    """The results for the cells, methods and replicates of one `run`. They print as tables."""

    def __init__(self, plan: Plan, fits: Sequence[tuple[Series, Fits]]) -> None:
        self._title, self._source = plan.config.title, plan.config.published.source
        self._rows = [row for pair in fits for row in summarise(*pair, plan.published)]
        self._fits = [(s.cell, s.method, list(s.truth()), own) for s, own in fits]

    def summary(self) -> "pd.DataFrame":
        """Return a row for each statistic of each method in each cell.

        The columns are cell, method, parameter, statistic, value, mc_se and published.
        """
        return _frame(self._rows, Row._fields).astype({"published": float})

    def estimates(self) -> "pd.DataFrame":
        """Return a row for each parameter of each fit.

        The columns are cell, method, replicate (from 0), parameter, estimate, se and failed.
        """
        return _frame(self._estimates(), _ESTIMATES)

    def table(self, style: str = "text") -> str:
        """Lay the summary out beside the published figures, as "text", "markdown" or "latex"."""
        return render(self._rows, style, self._title, self._source)

    def __repr__(self) -> str:
        return self.table()

    def _repr_markdown_(self) -> str:
        return self.table("markdown")

    def _estimates(self) -> Iterator[tuple]:
        for cell, method, parameters, fits in self._fits:
            for number, failed in enumerate(fits.failed):
                se = fits.se[number].tolist() or [math.nan] * len(parameters)
                for values in zip(parameters, fits.coef[number].tolist(), se, strict=True):
                    yield cell, method, number, *values, bool(failed)

    def _write(self, folder: Path) -> None:
        with atomic(folder / "estimates.csv", "w") as file:
            tables.write_csv(file, _ESTIMATES, self._estimates(), digits=17)
        for style, name in _FILES.items():
            with atomic(folder / name, "w") as file:
                file.write(self.table(style))
        # With so few digits, the rounding errors of another batch size or machine seldom show.
        with atomic(folder / "summary.csv", "w") as file:
            tables.write_csv(file, Row._fields, self._rows, digits=8)


def _frame(rows: Iterable[tuple], columns: Sequence[str]) -> "pd.DataFrame":
    import pandas as pd  # it is slow to import, and the command line does not need it

    return pd.DataFrame(list(rows), columns=list(columns))


# The statistics.


class Row(NamedTuple):
    """A line of summary.csv, with NaN for any number that is unknown."""

    cell: str
    method: str
    parameter: str
    statistic: str
    value: float
    mc_se: float
    published: float


def summarise(series: Series, fits: Fits, published: Mapping[Figure, float]) -> list[Row]:
    """Compute the rows of one series. A published figure with no counterpart gets a row too."""
    found = {(series.cell, series.method, *key): value for key, value in _statistics(series, fits)}
    for figure in published:
        if figure[:2] == (series.cell, series.method):
            found.setdefault(figure, (math.nan, math.nan))
    return [
        Row(*figure, float(value), float(error), published.get(figure, math.nan))
        for figure, (value, error) in found.items()
    ]


def _statistics(series: Series, fits: Fits) -> Iterator[tuple[tuple[str, str], Value]]:
    good = ~fits.failed
    for column, (parameter, truth) in enumerate(series.truth().items()):
        coef = fits.coef[good, column]
        mean, error = _mean(coef)
        yield (parameter, "mean"), (mean, error)
        yield (parameter, "bias"), (mean - truth, error)
        unit = truth or math.nan
        yield (parameter, "relative_bias"), ((mean - truth) / unit, error / abs(unit))
        yield (parameter, "sd"), _sd(coef)
        if fits.se.shape[1]:
            se = fits.se[good, column]
            yield (parameter, "ase"), _mean(se)
            covers = np.abs(coef - truth) <= _Z * se
            yield (parameter, "cp"), _proportion(covers[:0] if math.isnan(truth) else covers)
    for name, values in zip(fits.names.tolist(), fits.statistics.T, strict=True):
        if name in _COUNTS:
            raise ValueError(f"the summary has its own statistic {name!r}; choose another name")
        yield ("", name), _mean(values[good])
    if series.method != DATA:
        yield ("", "failed"), (fits.failed.sum(), len(good) * _proportion(fits.failed)[1])
        yield ("", "replicates"), (len(good), 0.0)


def _mean(values: NDArray) -> Value:
    count = len(values)
    with np.errstate(invalid="ignore"):
        error = values.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan
        return values.mean() if count else math.nan, error


def _proportion(flags: NDArray) -> Value:
    share = flags.mean() if len(flags) else math.nan
    return share, math.sqrt(share * (1 - share) / max(len(flags), 1))


def _sd(values: NDArray) -> Value:
    count = len(values)
    if count < 2:
        return math.nan, math.nan
    sd = values.std(ddof=1)
    if sd == 0:
        return 0.0, 0.0
    kurtosis = (((values - values.mean()) / sd) ** 4).mean()
    return sd, sd * math.sqrt((kurtosis - (count - 3) / (count - 1)) / count) / 2


# The tables.


def render(rows: Sequence[Row], style: str, title: str, source: str) -> str:
    """Lay out a table for each cell, between the study's title and a legend."""
    check_choice("style", style, list(_STYLES))
    paragraph, table = _STYLES[style]
    cells = [_table(cell, list(own)) for cell, own in groupby(rows, lambda row: row.cell)]
    closing = _LEGEND + (f" Published: {source}" if source else "")
    above, below = (paragraph(" ".join(text.split())) for text in (title, closing))
    return "\n\n".join(filter(None, [above, *map(table, cells), below])) + "\n"


def _table(cell: str, rows: list[Row]) -> Table:
    """Give each method and parameter a line, with any published figures on the line below."""
    found = {(row.method, row.parameter, row.statistic): row for row in rows}
    shown = [name for name in _COLUMNS if any(row.statistic == name for row in rows)]
    lines = [["method", "parameter", *(_COLUMNS[name] for name in shown), "failed"]]
    for method, parameter in dict.fromkeys(key[:2] for key in found if key[1]):
        own = [found.get((method, parameter, name)) for name in shown]
        failed, total = (found[method, "", name].value for name in ("failed", "replicates"))
        lines.append([method, parameter, *map(_estimate, own), f"{failed:.0f}/{total:.0f}"])
        if any(published := [_published(row) for row in own]):
            lines.append(["", "published", *published, ""])
    return Table([cell], lines if len(lines) > 1 else [], list(_notes(rows)), n_names=2)


def _notes(rows: list[Row]) -> Iterator[str]:
    """Yield a note for each statistic that has no column in the table."""
    tabled = {row.method for row in rows if row.parameter}
    for row in rows:
        published = _published(row)
        if row.parameter:
            wanted = bool(published) and row.statistic not in _COLUMNS
        else:
            wanted = row.method not in tabled or row.statistic not in ("failed", "replicates")
        if wanted:
            name = " ".join(filter(None, [row.parameter, row.statistic]))
            beside = f", published {published}" if published else ""
            yield f"{row.method}: {name} {_estimate(row)}{beside}"


def _estimate(row: Row | None) -> str:
    """Format a statistic and its error with three decimals, or more if the error needs them."""
    if row is None or math.isnan(row.value):
        return "" if row is None else "n/a"
    if not math.isfinite(row.mc_se):
        return f"{row.value:.4g}"
    digits = max(3, -math.floor(math.log10(row.mc_se))) if row.mc_se > 0 else 3
    if digits > 8 or abs(row.value) >= 1e6:
        return f"{row.value:.3e} ({row.mc_se:.0e})"
    return f"{row.value:.{digits}f} ({row.mc_se:.{digits}f})"


def _published(row: Row | None) -> str:
    return "" if row is None or math.isnan(row.published) else str(row.published)


def _as_text(table: Table) -> str:
    """Lay a cell's table out compactly, indented below the cell's name."""
    columns = list(zip(*table.lines, strict=True))
    columns[table.n_names :] = map(_pad_errors, columns[table.n_names :])
    lines = tables.aligned(table._replace(lines=list(zip(*columns, strict=True))))
    return "\n".join([*table.heading, *(f"  {line}" for line in [*lines, *table.notes])])


def _pad_errors(column: Sequence[str]) -> tuple[str, ...]:
    """Pad a column's errors to one width, so that a published figure stands below its estimate."""
    parts = [entry.partition(" (") for entry in column[1:]]
    width = max(len(bracket + error) for _, bracket, error in parts)
    return column[0], *(value + (bracket + error).ljust(width) for value, bracket, error in parts)


# How each style writes a paragraph and a table.
_STYLES: dict[str, tuple[Callable[[str], str], Callable[[Table], str]]] = {
    "text": (str, _as_text),
    "markdown": (tables.escape_markdown, tables.as_markdown),
    "latex": (tables.escape_latex, tables.as_latex),
}
