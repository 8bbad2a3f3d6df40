"""The summary for people: a table for each cell, as text, Markdown or LaTeX."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

from jaxsurv.output import tables
from jaxsurv.output.tables import Table
from jaxsurv.study.summary import Row

_COLUMNS = {
    "bias": "bias",
    "relative_bias": "rel. bias",
    "sd": "SD",
    "ase": "mean SE",
    "cp": "coverage",
}
_LEGEND = "In parentheses: Monte Carlo standard errors. Coverage is of 95% limits."


def render(rows: Sequence[Row], style: str, title: str, source: str) -> str:
    """The tables in a style: "text", "markdown" or "latex"."""
    if style not in _STYLES:
        raise ValueError(f"style must be one of {', '.join(map(repr, _STYLES))}, not {style!r}")
    paragraph, table = _STYLES[style]
    cells = [_table(cell, list(own)) for cell, own in groupby(rows, lambda row: row.cell)]
    closing = _LEGEND + (f" Published: {source}" if source else "")
    blocks = [
        paragraph(" ".join(title.split())),
        *map(table, cells),
        paragraph(" ".join(closing.split())),
    ]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _table(cell: str, rows: list[Row]) -> Table:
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
    """The figures that have no column."""
    tabled = {row.method for row in rows if row.parameter}
    for row in rows:
        published = _published(row)
        if row.parameter:
            wanted = bool(published) and row.statistic not in _COLUMNS
        else:
            wanted = row.method not in tabled or row.statistic not in ("failed", "replicates")
        if wanted:
            name = " ".join(filter(None, [row.parameter, row.statistic]))
            yield f"{row.method}: {name} {_estimate(row)}" + (
                published and f", published {published}"
            )


def _estimate(row: Row | None) -> str:
    """Three decimals, or as many more as it takes to show the standard error."""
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


def _text(table: Table) -> str:
    # A bare figure is filled up to the width of a standard error, to stand below its estimate.
    columns = [_aligned(column, i > 1) for i, column in enumerate(zip(*table.lines, strict=True))]
    lines = ["  ".join(line).rstrip() for line in zip(*columns, strict=True)]
    return "\n".join([*table.heading, *(f"  {line}" for line in [*lines, *table.notes])])


def _aligned(column: Sequence[str], numbers: bool) -> list[str]:
    if not numbers:
        return [entry.ljust(max(map(len, column))) for entry in column]
    parts = [entry.partition(" (") for entry in column[1:]]
    tail = max(len(bracket + error) for _, bracket, error in parts)
    entries = [
        column[0],
        *(value + (bracket + error).ljust(tail) for value, bracket, error in parts),
    ]
    return [entry.rjust(max(map(len, entries))) for entry in entries]


_STYLES: dict[str, tuple[Callable[[str], str], Callable[[Table], str]]] = {
    "text": (str, _text),
    "markdown": (tables.escape_markdown, tables.as_markdown),
    "latex": (tables.escape_latex, tables.as_latex),
}
