"""A table with a heading and notes, in each style that people want it in."""

import io
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral, Real
from os import PathLike
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv.data.messages import count
from jaxsurv.output import tables

STYLES = (*tables.STYLES, "csv")


class _Section(NamedTuple):
    shown: tables.Table
    values: pd.DataFrame


class Report(str):
    """Text that shows as itself at a prompt, and as a table in a notebook.

    The `table` may hold floats, integers and text. CSV has its numbers in full, or those of
    `values` if the table is already text.
    """

    _sections: tuple[_Section, ...]

    def __new__(
        cls,
        heading: Sequence[str],
        table: pd.DataFrame,
        notes: Sequence[str],
        *,
        values: pd.DataFrame | None = None,
    ) -> Self:
        shown = tables.Table(heading, _lines(table), notes, table.index.nlevels)
        report = super().__new__(cls, tables.text(shown))
        report._sections = (_Section(shown, table if values is None else values),)
        return report

    def _then(self, other: "Report") -> "Report":
        """This report with another below it."""
        joined = str.__new__(Report, f"{self}\n\n{other}")
        joined._sections = self._sections + other._sections
        return joined

    def _styled(self, style: str) -> str:
        if style not in STYLES:
            raise ValueError(f"style must be one of {', '.join(map(repr, STYLES))}, not {style!r}")
        if style == "csv":
            return "\n".join(_csv(section.values) for section in self._sections)
        return "\n\n".join(tables.STYLES[style](section.shown) for section in self._sections) + "\n"

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)

    def _repr_html_(self) -> str:
        return self._styled("html")


class Reportable(ABC):
    """Something that prints as its summary."""

    @abstractmethod
    def summary(self) -> Report: ...

    def table(self, style: str = "text") -> str:
        """The summary as "text", "markdown", "latex", "html" or "csv"."""
        return self.summary()._styled(style)

    def save(self, path: str | PathLike) -> None:
        """Write this as JSON, for `jaxsurv.load`. The file holds data on single subjects."""
        from jaxsurv.models.storage.files import save  # which knows every kind of result

        save(self, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def heading(title: str, fit: Any) -> list[str]:
    """The lines above the table of a regression or a descriptive: what was fitted, to what, how."""
    sizes = {"row": fit.n_rows, "subject": fit.n_subjects, "event": fit.n_events}
    size = ", ".join(count(number, noun) for noun, number in sizes.items())
    if fit.n_dropped:
        size += f"; {count(fit.n_dropped, 'row')} dropped"
    settings = (f"{name}={'matrix' if np.ndim(v) > 1 else v}" for name, v in fit.options.items())
    return [title, fit.formula, size, ", ".join(settings)]


def format_cell(value: Any, column: Any = None, digits: int = 4) -> str:
    """A count in full, a p-value to four decimals, another number to `digits` that matter."""
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    if value != value:
        return "NaN"
    if column == "p":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    return f"{value:#.{digits}g}".removesuffix(".")


def _rows(table: pd.DataFrame) -> list[tuple[tuple, tuple]]:
    """Each row's labels and its values, which keep the type of their column."""
    several = table.index.nlevels > 1
    return [(row[0] if several else row[:1], row[1:]) for row in table.itertuples(name=None)]


def _lines(table: pd.DataFrame) -> list[list[str]]:
    if table.empty:
        return []
    # Terms speak for themselves; the levels 0 and 1 of a group do not.
    names = ("" if name in (None, "term") else str(name) for name in table.index.names)
    header = [*names, *map(str, table.columns)]
    body = (
        [*map(str, labels), *map(format_cell, row, table.columns)] for labels, row in _rows(table)
    )
    return [header, *body]


def _csv(table: pd.DataFrame) -> str:
    file = io.StringIO()
    header = [*("" if name is None else name for name in table.index.names), *table.columns]
    tables.write_csv(file, [header, *((*labels, *row) for labels, row in _rows(table))])
    return file.getvalue()
