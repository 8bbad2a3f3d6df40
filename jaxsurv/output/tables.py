"""Tables for people to read, as plain text, Markdown, LaTeX, HTML or CSV.

A `Report` is what a result's ``summary()`` returns. It formats a data frame as a `Table` of plain
strings, which one function for each style then lays out. Names come from the user's data, so each
style escapes them: they must show as they were typed, and never act as markup or as a formula.

`tabulate` aligns the columns of plain text, because it knows how wide each character prints. It
would save no code in the other styles, where a row is one ``join``. It also has no place for a
heading or notes inside a ``tabular``, and its HTML does not mark a column as left-aligned, so that
a notebook would push the names to the right.

This module does not import pandas, so that a study on the command line need not either.
"""

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import IO, TYPE_CHECKING, Any, NamedTuple, Self

from jaxsurv.options import check_choice

if TYPE_CHECKING:
    import pandas as pd

WIDTH = 100  # the number of characters at which headings and notes are wrapped
INDENT = "\N{EM SPACE}"  # before a name, it sets the row under a heading, in each style's own way


class Table(NamedTuple):
    """A table of plain strings that are not yet escaped, with a heading above and notes below."""

    heading: Sequence[str]
    lines: Sequence[Sequence[str]]  # the header, and then the rows
    notes: Sequence[str]
    n_names: int = 1  # how many columns hold names; those after them hold numbers


class Report(str):
    """A summary that shows as plain text at a prompt, and as a table in a notebook.

    The `table` may hold floats, integers and text. The style "csv" gives its numbers with all their
    digits. If the table is already formatted as text, pass those numbers as `values`.
    """

    _sections: tuple[tuple[Table, "pd.DataFrame"], ...]  # each table, with its unrounded values

    def __new__(
        cls,
        heading: Sequence[str],
        table: "pd.DataFrame",
        notes: Sequence[str],
        *,
        values: "pd.DataFrame | None" = None,
    ) -> Self:
        shown = Table(heading, _formatted(table), notes, table.index.nlevels)
        report = super().__new__(cls, as_text(shown))
        report._sections = ((shown, table if values is None else values),)
        return report

    def _then(self, other: "Report") -> "Report":
        """Return this report with another below it."""
        return Report._of(self._sections + other._sections)

    @staticmethod
    def _of(sections: Sequence[tuple[Table, "pd.DataFrame"]]) -> "Report":
        """Put several tables below one another."""
        joined = str.__new__(Report, "\n\n".join(as_text(shown) for shown, _ in sections))
        joined._sections = tuple(sections)
        return joined

    def _styled(self, style: str) -> str:
        """Lay the report out as "text", "markdown", "latex", "html" or "csv"."""
        check_choice("style", style, [*_LAYOUTS, "csv"])
        if style == "csv":
            return "\n".join(_as_csv(values) for _, values in self._sections)
        return "\n\n".join(_LAYOUTS[style](shown) for shown, _ in self._sections) + "\n"

    def _headings_and_notes(self) -> str:
        """Return the text around the tables, for which CSV has no place."""
        lines = (line for shown, _ in self._sections for line in (*shown.heading, *shown.notes))
        return "\n".join(one_line(line) for line in lines if line)

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)  # a copy or a pickle is the plain text

    def _repr_html_(self) -> str:
        return self._styled("html")


def format_cell(value: Any, column: Any = None, digits: int = 4) -> str:
    """Format a number with so many significant `digits`.

    A count is given in full, and a number in the `column` "p" with four decimals.

    >>> format_cell(0.5), format_cell(123456), format_cell(2e-5, "p")
    ('0.5000', '123456', '<0.0001')
    """
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    if math.isnan(value):
        return "NaN"
    if column == "p":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    return f"{value:#.{digits}g}".removesuffix(".")


def _formatted(frame: "pd.DataFrame") -> list[list[str]]:
    """Format the header and the rows of a data frame."""
    if frame.empty:
        return []
    # A column of terms needs no header, but one of levels such as 0 and 1 does.
    names = ("" if name in (None, "term") else str(name) for name in frame.index.names)
    header = [*names, *map(str, frame.columns)]
    body = (
        [*map(str, labels), *map(format_cell, row, frame.columns)] for labels, row in _rows(frame)
    )
    return [header, *body]


def _rows(frame: "pd.DataFrame") -> list[tuple[tuple, tuple]]:
    """List each row's labels and its values, which keep the types of their columns."""
    several = frame.index.nlevels > 1
    return [(row[0] if several else row[:1], row[1:]) for row in frame.itertuples(name=None)]


# Plain text


def as_text(table: Table) -> str:
    """Lay a table out in aligned columns."""
    blocks = _wrapped(table.heading), aligned(table), _wrapped(table.notes)
    return "\n\n".join("\n".join(block) for block in blocks if block)


def aligned(table: Table) -> list[str]:
    """Align the lines of a table, with the names to the left and the numbers to the right."""
    from tabulate import tabulate  # imported late, so that `jaxsurv --help` does not wait for it

    # The header goes in as an ordinary row, because tabulate would widen the columns of a real one.
    return tabulate(
        [[one_line(cell).replace(INDENT, "  ") for cell in line] for line in table.lines],
        tablefmt="plain",
        colalign=["left"] * table.n_names,
        stralign="right",
        disable_numparse=True,
        preserve_whitespace=True,
    ).splitlines()


def one_line(text: str) -> str:
    """Replace the line breaks and control codes that would end a row or drive a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def _wrapped(texts: Sequence[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return [line for entry in texts for line in wrapper.wrap(one_line(entry))]


# Markdown


def as_markdown(table: Table) -> str:
    """Lay a table out with pipes. The first line of its heading becomes a title."""
    lines = [list(map(escape_markdown, line)) for line in table.lines]
    if lines:
        lines.insert(1, [":--" if i < table.n_names else "--:" for i in range(len(lines[0]))])
    heading = list(map(escape_markdown, table.heading))
    blocks = [
        *(f"### {title}" for title in heading[:1]),
        *heading[1:],
        "\n".join(f"| {' | '.join(line)} |" for line in lines),
        "\n".join(f"- {escape_markdown(note)}" for note in table.notes),
    ]
    return "\n\n".join(filter(None, blocks))


def escape_markdown(text: str) -> str:
    """Escape text for a paragraph or a cell of Markdown."""
    escaped = re.sub(r"[\\`*_\[\]<>|&~$#!@]|:(?=\S)|(?<=www)\.", r"\\\g<0>", one_line(text))
    # Text that begins like "1. " or "- " would start a list.
    return re.sub(r"^(\d*)([-+.)])(?=\s|$|-)", r"\1\\\2", escaped).replace(INDENT, "&emsp;")


# LaTeX


def as_latex(table: Table) -> str:
    """Lay a table out as a ``tabular`` that needs no package."""
    n_names = table.n_names
    width = len(table.lines[0]) if table.lines else n_names

    def across(texts: Sequence[str]) -> list[str]:
        return [rf"\multicolumn{{{width}}}{{l}}{{{escape_latex(t)}}} \\" for t in _wrapped(texts)]

    def line(entries: Sequence[str]) -> str:
        cells = list(map(escape_latex, entries))
        # The hyphen of a negative number becomes a true minus sign.
        numbers = (re.sub(r"(?<![^ (])-(?=\d|inf)", "$-$", cell) for cell in cells[n_names:])
        return " & ".join([*cells[:n_names], *numbers]) + r" \\"

    header, body = map(line, table.lines[:1]), map(line, table.lines[1:])
    begin = rf"\begin{{tabular}}{{{'l' * n_names}{'r' * (width - n_names)}}}"
    heading, rule, notes = across(table.heading), r"\hline", across(table.notes)
    return "\n".join([begin, *heading, rule, *header, rule, *body, rule, *notes, r"\end{tabular}"])


def escape_latex(text: str) -> str:
    """Escape text for a paragraph or a cell of LaTeX."""
    return "".join(_LATEX.get(sign, sign) for sign in unicodedata.normalize("NFC", one_line(text)))


# pdflatex knows the accented Latin letters, but it has these signs and the Greek letters only in
# math mode.
_MATH = {
    "≤": r"\leq",
    "≥": r"\geq",
    "−": "-",
    "≠": r"\neq",
    "≈": r"\approx",
    "∞": r"\infty",
    "′": "'",
}
_MATH |= {raised: f"^{{{sign}}}" for raised, sign in zip("⁰⁴⁵⁶⁷⁸⁹⁺⁻", "0456789+-", strict=True)}
_MATH |= {lowered: f"_{{{digit}}}" for digit, lowered in enumerate("₀₁₂₃₄₅₆₇₈₉")}
# LaTeX names most Greek letters as Unicode does. It has no names for those that look Latin.
_GREEK = {g: "\\" + unicodedata.name(g).split()[-1].lower() for g in "αβγδζηθικμνξπρστυχψω"}
_GREEK |= {g.upper(): _GREEK[g].title() for g in "γδθξπσυψω"}
_GREEK |= {"ε": r"\varepsilon", "ς": r"\varsigma", "φ": r"\varphi", "Φ": r"\Phi"}
_GREEK |= {"λ": r"\lambda", "Λ": r"\Lambda"}
_GREEK |= {
    g: rf"\mathrm{{{latin}}}" for g, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)
}
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*"},  # after \\, these would start its option
    "\\": r"\textbackslash{}",
    INDENT: r"\quad{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    **{sign: f"${code}$" for sign, code in (_MATH | _GREEK).items()},
}


# HTML


def as_html(table: Table) -> str:
    """Lay a table out as a fragment of HTML, for a notebook or a web page."""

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
    # These classes turn MathJax off, so that a name such as $a$ stays text in a notebook.
    return f'<div class="tex2jax_ignore mathjax_ignore">{whole}</div>'


_LAYOUTS: dict[str, Callable[[Table], str]] = {
    "text": as_text,
    "markdown": as_markdown,
    "latex": as_latex,
    "html": as_html,
}


# CSV


def write_csv(file: IO[str], header: Iterable, rows: Iterable[tuple], digits: int = 0) -> None:
    """Write CSV, with the numbers rounded to so many significant `digits`, or in full for 0.

    NaN becomes an empty cell. Text that a spreadsheet would run as a formula gets a leading quote.
    """

    def field(value: Any) -> Any:
        if isinstance(value, Integral):
            return int(value)
        if isinstance(value, Real):
            number = float(value)
            return "" if math.isnan(number) else f"{number:.{digits}g}" if digits else number
        # A bare carriage return would start a new row, whose first cell could then be a formula.
        text = str(value).replace("\r", "\n")
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(field, header))
    writer.writerows(map(field, row) for row in rows)


def _as_csv(frame: "pd.DataFrame") -> str:
    file = io.StringIO()
    header = [*("" if name is None else name for name in frame.index.names), *frame.columns]
    write_csv(file, header, (labels + row for labels, row in _rows(frame)))
    return file.getvalue()
