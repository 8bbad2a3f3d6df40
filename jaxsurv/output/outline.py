"""The rows of a table or a forest plot for a paper, in which a factor is a heading over its levels.

Each fit says what its own rows are. This module chooses among them, and lines up several fits.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from jaxsurv.output.tables import INDENT, format_cell

Labels = Mapping[str, str] | None
Chosen = str | Iterable[str] | None

REFERENCE = "reference"  # what stands in place of the estimate of a reference level


class Row(NamedTuple):
    """A coefficient of one fit, or the reference level of a factor."""

    key: tuple[Hashable, Hashable]  # the term and the row within it, whatever their labels
    heading: str  # empty if the row stands alone
    text: str
    coefficient: str | None  # None for a reference level

    @property
    def in_full(self) -> str:
        """Its name where it has no heading above it."""
        return f"{self.heading}: {self.text}" if self.heading else self.text


class Outlined(Protocol):
    def _outline(self, labels: Labels, term: str | None = None) -> list[Row]: ...
    def _chosen(self, terms: Chosen) -> Any: ...


class Line(NamedTuple):
    """A heading or a row, with what each fit has there. No fit has anything in a heading."""

    text: str
    depth: int
    rows: Sequence[Row | None]

    @property
    def indented(self) -> str:
        return INDENT * self.depth + self.text


def lined_up(fits: Sequence[Outlined], labels: Labels, terms: Chosen) -> list[Line]:
    """List the rows of these `terms` in their order, or else of all. Some fits may lack a term."""
    if labels is not None and not isinstance(labels, Mapping):
        raise ValueError('labels must be a dict, such as {"sex": "Sex", "sex[f]": "Women"}')
    names = [terms] if terms is None or isinstance(terms, str) else list(terms)
    if not names:
        raise ValueError("name at least one term")
    blocks: dict[Hashable, dict[Hashable, list[Row | None]]] = {}
    for name in names:
        outlines = [fit._outline(labels, name) for fit in fits]
        if not any(outlines):
            fits[0]._chosen([name])  # type: ignore[list-item]  # its error lists the terms
        for number, outline in enumerate(outlines):
            for row in outline:
                block = blocks.setdefault(row.key[0], {})
                block.setdefault(row.key[1], [None] * len(fits))[number] = row

    lines = []
    for block in blocks.values():
        firsts = [next(filter(None, rows)) for rows in block.values()]
        if heading := firsts[0].heading:
            lines.append(Line(heading, 0, [None] * len(fits)))
        for first, rows in zip(firsts, block.values(), strict=True):
            lines.append(Line(first.text, int(bool(heading)), rows))
    return lines


def scale_of(ratio: str, exponentiated: bool) -> str:
    """Say what a fit's estimates are, given what it calls exp(coef)."""
    return ratio if exponentiated else f"log {ratio}" if ratio else "coefficient"


def with_limits(numbers: Iterable[float], digits: int) -> str:
    """Write an estimate with its lower and upper limits.

    >>> with_limits([0.4593, 0.3426, 0.6157], 2)
    '0.46 (0.34, 0.62)'
    """
    return "{} ({}, {})".format(*(format_cell(number, digits=digits) for number in numbers))
