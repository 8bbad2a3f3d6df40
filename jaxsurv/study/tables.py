"""The summary for people: a table for each cell, as text, Markdown or LaTeX."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from jaxsurv.study.summary import Row

_COLUMNS = {
    "bias": "bias",
    "relative_bias": "rel. bias",
    "sd": "SD",
    "ase": "mean SE",
    "cp": "coverage",
}
_LEGEND = "In parentheses: Monte Carlo standard errors. Coverage is of 95% limits."
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*"},  # after \\, these would start an option
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


class Table(NamedTuple):
    """One cell, as plain strings."""

    heading: str
    lines: list[list[str]]  # the header first; two columns of names, and then numbers
    notes: list[str]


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
    return Table(cell, lines if len(lines) > 1 else [], list(_notes(rows)))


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
    return "\n".join([table.heading, *(f"  {line}" for line in [*lines, *table.notes])])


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


def _markdown_text(text: str) -> str:
    escaped = re.sub(r"[\\`*_\[\]<>|&~$#!@]|:(?=\S)|(?<=www)\.", r"\\\g<0>", text)
    return re.sub(r"^(\d*)([-+.)])(?=\s|$|-)", r"\1\\\2", escaped)  # or it would start a list


def _markdown(table: Table) -> str:
    lines = [list(map(_markdown_text, line)) for line in table.lines]
    if lines:
        lines.insert(1, [":--", ":--", *["--:"] * (len(lines[0]) - 2)])
    blocks = [
        f"### {_markdown_text(table.heading)}",
        "\n".join(f"| {' | '.join(line)} |" for line in lines),
        "\n".join(f"- {_markdown_text(note)}" for note in table.notes),
    ]
    return "\n\n".join(filter(None, blocks))


def _latex_text(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in text)


def _latex(table: Table) -> str:
    width = len(table.lines[0]) if table.lines else 2

    def across(text: str) -> str:
        return rf"\multicolumn{{{width}}}{{l}}{{{_latex_text(text)}}} \\"

    def line(entries: list[str]) -> str:
        numbers = (re.sub(r"^-", "$-$", _latex_text(entry)) for entry in entries[2:])
        return " & ".join([*map(_latex_text, entries[:2]), *numbers]) + r" \\"

    header, body = map(line, table.lines[:1]), map(line, table.lines[1:])
    begin = rf"\begin{{tabular}}{{ll{'r' * (width - 2)}}}"
    rule, notes = r"\hline", map(across, table.notes)
    return "\n".join(
        [begin, across(table.heading), rule, *header, rule, *body, rule, *notes, r"\end{tabular}"]
    )


_STYLES: dict[str, tuple[Callable[[str], str], Callable[[Table], str]]] = {
    "text": (str, _text),
    "markdown": (_markdown_text, _markdown),
    "latex": (_latex_text, _latex),
}
