"""A table of strings as text, Markdown, LaTeX or HTML, and rows of values as CSV."""

import csv
import html
import math
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import IO, Any, NamedTuple

from jaxsurv.output import escaping

WIDTH = 100


class Table(NamedTuple):
    """Plain strings, not yet escaped."""

    heading: Sequence[str]
    lines: Sequence[Sequence[str]]  # the header first
    notes: Sequence[str]
    n_names: int = 1  # the columns of names, which come before those of numbers


def text(table: Table) -> str:
    """The table in aligned columns."""
    columns = []
    for i, column in enumerate(zip(*table.lines, strict=True)):
        cells = list(map(escaping.one_line, column))
        width, align = max(map(len, cells)), str.ljust if i < table.n_names else str.rjust
        columns.append([align(cell, width) for cell in cells])
    body = "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
    blocks = "\n".join(_wrapped(table.heading)), body, "\n".join(_wrapped(table.notes))
    return "\n\n".join(filter(None, blocks))


def markdown(table: Table) -> str:
    """The table with pipes, under its first line as a title."""
    lines = [list(map(escaping.markdown, line)) for line in table.lines]
    if lines:
        lines.insert(1, [":--" if i < table.n_names else "--:" for i in range(len(lines[0]))])
    heading = list(map(escaping.markdown, table.heading))
    blocks = [
        *(f"### {title}" for title in heading[:1]),
        *heading[1:],
        "\n".join(f"| {' | '.join(line)} |" for line in lines),
        "\n".join(f"- {escaping.markdown(note)}" for note in table.notes),
    ]
    return "\n\n".join(filter(None, blocks))


def latex(table: Table) -> str:
    """A ``tabular`` that needs no package."""
    n_names = table.n_names
    width = len(table.lines[0]) if table.lines else n_names

    def across(texts: Sequence[str]) -> list[str]:
        return [rf"\multicolumn{{{width}}}{{l}}{{{escaping.latex(t)}}} \\" for t in _wrapped(texts)]

    def line(entries: Sequence[str]) -> str:
        cells = list(map(escaping.latex, entries))
        numbers = (re.sub(r"(?<![^ (])-(?=\d|inf)", "$-$", cell) for cell in cells[n_names:])
        return " & ".join([*cells[:n_names], *numbers]) + r" \\"

    header, body = map(line, table.lines[:1]), map(line, table.lines[1:])
    begin = rf"\begin{{tabular}}{{{'l' * n_names}{'r' * (width - n_names)}}}"
    heading, rule, notes = across(table.heading), r"\hline", across(table.notes)
    return "\n".join([begin, *heading, rule, *header, rule, *body, rule, *notes, r"\end{tabular}"])


def web(table: Table) -> str:
    """A fragment of HTML, for a notebook or a page."""

    def paragraph(texts: Sequence[str]) -> str:
        return f"<p>{'<br>'.join(map(html.escape, texts))}</p>" if texts else ""

    def line(entries: Sequence[str], tag: str) -> str:
        sides = ("left" if i < table.n_names else "right" for i in range(len(entries)))
        cells = (
            f'<{tag} style="text-align: {side}">{html.escape(entry)}</{tag}>'
            for side, entry in zip(sides, entries, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>\n"

    header = "".join(line(entries, "th") for entries in table.lines[:1])
    body = "".join(line(entries, "td") for entries in table.lines[1:])
    grid = f"<table>\n<thead>\n{header}</thead>\n<tbody>\n{body}</tbody>\n</table>"
    whole = paragraph(table.heading) + (grid if table.lines else "") + paragraph(table.notes)
    # Without MathJax, a name such as $a$ stays text in a notebook.
    return f'<div class="tex2jax_ignore mathjax_ignore">{whole}</div>'


STYLES: dict[str, Callable[[Table], str]] = {
    "text": text,
    "markdown": markdown,
    "latex": latex,
    "html": web,
}


def write_csv(file: IO[str], rows: Iterable[Iterable[Any]], digits: int | None = None) -> None:
    """Write numbers in full or to `digits`, NaN as an empty cell, and all else as text."""

    def field(value: Any) -> Any:
        if isinstance(value, Integral):
            return int(value)
        if isinstance(value, Real):
            number = float(value)
            return "" if math.isnan(number) else f"{number:.{digits}g}" if digits else number
        # A bare carriage return would start a row, and so a cell that is not guarded.
        return escaping.spreadsheet(str(value).replace("\r", "\n"))

    csv.writer(file, lineterminator="\n").writerows(map(field, row) for row in rows)


def _wrapped(texts: Sequence[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return [line for entry in texts for line in wrapper.wrap(escaping.one_line(entry))]
