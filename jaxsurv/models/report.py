"""A table with a heading and notes, as text and as HTML."""

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import pandas as pd

WIDTH = 100


class Report(str):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    _html: str

    def __new__(cls, heading: Sequence[str], table: pd.DataFrame, notes: Sequence[str]) -> Self:
        cells = table.apply(lambda column: column.map(_p if column.name == "p" else _number))
        cells = cells.rename_axis(index=None)
        parts = _wrap(heading), cells.to_string(), _wrap(notes)
        report = super().__new__(cls, "\n\n".join(filter(None, parts)))
        with pd.option_context("display.max_colwidth", None):
            # Without MathJax, a name such as $a$ stays text in a notebook.
            body = _paragraph(heading) + cells.to_html(escape=True) + _paragraph(notes)
        report._html = f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
        return report

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)

    def _repr_html_(self) -> str:
        return self._html


class Reportable(ABC):
    """Something that prints as its summary."""

    @abstractmethod
    def summary(self) -> Report: ...

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _number(value: float) -> str:
    return f"{value:#.4g}".removesuffix(".")


def _p(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _wrap(lines: Sequence[str]) -> str:
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, lines))


def _paragraph(lines: Sequence[str]) -> str:
    return f"<p>{'<br>'.join(map(html.escape, lines))}</p>" if lines else ""
