"""Choose the rows of a frame that a fit can use, and evaluate the response on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data import columns, response
from jaxsurv.data.caller import warn
from jaxsurv.data.expressions import evaluate, taken_as_text
from jaxsurv.data.formula import Formula
from jaxsurv.data.labels import as_codes
from jaxsurv.data.messages import count, listing, refuse
from jaxsurv.data.missing import Mask, Missing
from jaxsurv.data.pitfalls import check_nests, check_values
from jaxsurv.data.response import Response
from jaxsurv.errors import DataError, DataWarning

# Fewer subjects than this may each have just one value of a covariate by chance.
_FEWEST_TO_TELL = 5


@dataclass(frozen=True)
class Selection:
    """The rows of the caller's frame still in use, and an account of the others."""

    position: NDArray[np.intp]  # rows go by position, as the index may have repeats
    weight: NDArray[np.float64]
    n_dropped: int = 0
    notes: tuple[str, ...] = ()

    def of(self, values: pd.Series) -> pd.Series:
        """The selected rows of one of the caller's columns, in the order of `position`."""
        whole = len(values) == len(self.position) and self._ascending
        return values if whole else values.take(self.position)

    @cached_property
    def _ascending(self) -> bool:
        return bool((self.position[1:] > self.position[:-1]).all())

    def without(self, rows: NDArray[np.bool_], note: str, *, dropped: bool) -> Self:
        """Leave out `rows`. They count as `dropped` if a fault of theirs is the reason."""
        if not rows.any():
            return self
        if rows.all():
            raise DataError(f"No rows are left to fit. {note}")
        return replace(
            self,
            position=self.position[~rows],
            weight=self.weight[~rows],
            n_dropped=self.n_dropped + dropped * int(rows.sum()),
            notes=(*self.notes, note),
        )

    def noting(self, *notes: str) -> Self:
        """The same rows, with more to say under the table."""
        return replace(self, notes=(*self.notes, *notes))


def read_records(
    formula: Formula,
    data: pd.DataFrame,
    *,
    weights: str | None = None,
    cluster: str | None = None,
    id: str | None = None,
    others: Sequence[str | None] = (),
) -> tuple[Selection, Response]:
    """The rows with positive weight and no missing value, in `others` too, and their response.

    With `id`, subjects go or stay whole.
    """
    options = [name for name in (weights, cluster, *others) if name is not None]
    for name in [*formula.names.columns, *options]:
        columns.column(data, name)
    weight = np.ones(len(data)) if weights is None else _weights(data[weights])
    subject = None if id is None else _subjects(columns.column(data, id), weight, weights)

    zero = weight == 0
    note = f"Left out {count(zero.sum(), 'row')} of weight 0."
    selection = Selection(np.arange(len(data)), weight).without(zero, note, dropped=False)
    missing: dict[str, Mask] = {}  # by the column, or else the code, that is to blame
    for role, name, rows in _missing(formula, data, selection, options):
        missing[name] = missing.get(name, False) | rows
        if (group := id or cluster) is not None and role in ("term", "terminal"):
            _check_filled(rows, selection.of(data[group]), name, terminal=role == "terminal")
    selection = _drop(selection, missing, subject)

    found, notes = _response(formula, data, selection)
    doubts = [
        *response.doubts(formula),
        *_endpoints(data, selection, [*formula.covariates, *options]),
    ]
    for doubt in doubts:
        warn(DataWarning(doubt))
    return selection.noting(*_kept_by_user(formula, data, selection), *notes, *doubts), found


def _response(
    formula: Formula, data: pd.DataFrame, selection: Selection
) -> tuple[Response, list[str]]:
    """The left side, and notes on the coding of its events."""
    parts, notes = {}, list[str]()
    for role, code in formula.response.items():
        read = _columns(formula, data, selection, [code])
        values = read.get(code)
        if values is None:
            index = data.index[selection.position]
            values = evaluate(code, _arrays(formula, read, [code]), formula.names, index)
        parts[role] = response.checked(values, role, formula)
        if role in ("event", "terminal") and code not in read:
            notes += response.coding_notes(parts[role], role, read.values())
    return Response(**parts), notes


def covariates(formula: Formula, data: pd.DataFrame, selection: Selection) -> dict[str, Any]:
    """The columns that the right side reads, as plain arrays under their stand-ins."""
    read = _columns(formula, data, selection, formula.factors, terms=True)
    arrays = _arrays(formula, read, formula.factors)
    nests = [nest for nest in formula.nests if {*nest[:2]} <= {*formula.factors}]
    check_nests(nests, arrays, formula.names)
    return arrays


def _columns(
    formula: Formula, data: pd.DataFrame, rows: Selection, pieces: list[str], *, terms: bool = False
) -> dict[str, pd.Series]:
    """The columns that some code reads. One with value labels gives its codes, unless it is a term
    by itself or is treated as text.
    """
    names, found = formula.names, {}
    as_text = taken_as_text(pieces, names)
    for name in names.read_by(" ".join(pieces)):
        key, values = names.stand_in(name), rows.of(data[name])
        found[key] = values if name in as_text or (terms and key in pieces) else as_codes(values)
    return found


def _arrays(formula: Formula, read: dict[str, pd.Series], pieces: list[str]) -> dict[str, Any]:
    arrays = {key: columns.plain(values) for key, values in read.items()}
    as_text = taken_as_text(pieces, formula.names)
    for key, values in read.items():
        is_text = isinstance(arrays[key], pd.Categorical) and values.dtype != "category"
        if is_text and values.name not in as_text:
            columns.check_text(values, arrays[key])
    check_values(pieces, arrays, formula.names)
    return arrays


def _missing(
    formula: Formula, data: pd.DataFrame, selection: Selection, options: list[str]
) -> Iterator[tuple[str, str, Mask]]:
    """Each part of a fit that is missing somewhere: its role, its name and those rows."""
    names, n = formula.names, len(selection.position)
    sides = {role: [code] for role, code in formula.response.items()} | {"term": formula.factors}
    for role, pieces in sides.items():
        missing = Missing(
            _columns(formula, data, selection, pieces, terms=role == "term"), names, n
        )
        for code in pieces:
            if (rows := missing.of(code)).any():
                own = {name: missing.of(names.stand_in(name)) for name in names.read_by(code)}
                if not np.array_equal(np.any(list(own.values()), axis=0), rows):
                    own = {names.restore(code): rows}
                yield from ((role, name, gaps) for name, gaps in own.items() if gaps.any())
    for name in options:
        if (rows := columns.is_missing(selection.of(data[name]))).any():
            yield "term", name, rows


def _drop(selection: Selection, missing: dict[str, Mask], subject: NDArray | None) -> Selection:
    """Drop the rows, or with `subject` the whole subjects, in which anything is missing."""
    if not missing:
        return selection
    rows = np.any(list(missing.values()), axis=0)
    what = count(rows.sum(), "row")
    if subject is not None:
        # Dropping one row would join two gaps or renumber the episodes.
        subject = subject[selection.position]
        incomplete = np.unique(subject[rows])
        rows = np.isin(subject, incomplete)
        what = f"{count(len(incomplete), 'whole subject')} ({count(rows.sum(), 'row')})"
    where = ", ".join(f"{name!r} ({gaps.sum():,})" for name, gaps in missing.items())
    return selection.without(rows, f"Dropped {what} for missing values in {where}.", dropped=True)


def _check_filled(blank: Mask, ids: pd.Series, name: str, *, terminal: bool) -> None:
    """Refuse a column that is filled in once for a subject, which would drop all with more rows."""
    group = pd.factorize(ids)[0] + 1
    filled, rows = np.bincount(group, ~blank), np.bincount(group)
    several = (rows > 1) & (filled > 0)
    once = several & (filled == 1)
    if once.sum() > several.sum() / 2 and (terminal or once.sum() >= _FEWEST_TO_TELL):
        fill = f"data[{name!r}] = data.groupby({ids.name!r})[{name!r}].transform('first')"
        problem = f"{name!r} is filled in on only one row of each {ids.name!r}, and missing"
        remedy = f"Fill it down, as with {fill}, and leave out any rows that hold no times."
        if terminal:
            remedy = "Put 0 on the others: a missing value drops its whole subject."
        refuse(blank & once[group], ids.index, f"{problem} on the others", remedy)


def _kept_by_user(formula: Formula, data: pd.DataFrame, selection: Selection) -> Iterator[str]:
    """A user's function may have compared a missing value, and so hidden it."""
    names = formula.names
    for code in [*formula.response.values(), *formula.factors]:
        if any(key in code for key in names.functions):
            for name in names.read_by(code):
                if n := columns.is_missing(selection.of(data[name])).sum():
                    yield (
                        f"Kept {count(n, 'row')} where {name!r} is missing, since "
                        f"{names.restore(code)} gives a value there."
                    )


def _endpoints(data: pd.DataFrame, selection: Selection, used: list[str]) -> Iterator[str]:
    """CDISC's ADaM keeps all endpoints in one table, told apart by PARAMCD."""
    for name in {"PARAMCD", "paramcd"}.intersection(data.columns).difference(used):
        if len(found := selection.of(columns.column(data, name)).dropna().unique()) > 1:
            yield (
                f"The rows mix the endpoints {listing(found)} of {name!r}. Keep the rows of one, "
                f"as with data[data[{name!r}] == {listing(found[:1])}]."
            )


def _weights(values: pd.Series) -> NDArray[np.float64]:
    weight = columns.numbers(values, str(values.name))
    refuse(
        (weight < 0) | np.isinf(weight),
        values.index,
        f"The weights {values.name!r} are negative or infinite",
        "Correct them; a weight of 0 leaves a row out.",
    )
    return weight


def _subjects(ids: pd.Series, weight: NDArray[np.float64], weights: str | None) -> NDArray[np.intp]:
    """Number the subjects, and check that each has one weight."""
    refuse(
        columns.is_missing(ids),
        ids.index,
        f"The subject's id {ids.name!r} is missing",
        "Fill it in: without that row, some subject's history would be wrong.",
    )
    subject, distinct = columns.number_ids(ids)
    if weights is not None:
        largest = np.zeros(len(distinct))
        np.fmax.at(largest, subject, weight)
        refuse(
            weight < largest[subject] * (1 - 1e-12),
            pd.Index(ids),
            f"The weights {weights!r} change within a subject",
            "Give all rows of a subject its sampling weight.",
            "subject",
        )
    return subject
