"""Choose the rows of a frame that a fit can use, and evaluate the response on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from jaxsurv.data import columns
from jaxsurv.data.formula import Formula, evaluation_error
from jaxsurv.data.messages import count, listing, refuse
from jaxsurv.data.pitfalls import check_code
from jaxsurv.data.transforms import FUNCTIONS
from jaxsurv.errors import DataError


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


@dataclass(frozen=True)
class Response:
    """The left side of a formula on the selected rows. Times are finite and not negative."""

    time: NDArray[np.float64]  # or stop, or length
    event: NDArray[np.bool_]
    start: NDArray[np.float64] | None = None


def select(
    formula: Formula,
    data: pd.DataFrame,
    *,
    weights: str | None = None,
    cluster: str | None = None,
    id: str | None = None,
    others: Sequence[str | None] = (),
) -> Selection:
    """The rows with positive weight and no missing value, in the columns `others` too.

    With `id`, subjects go or stay whole.
    """
    options = [name for name in (weights, cluster, *others) if name is not None]
    found = {}
    for name in [*formula.names.columns, *options]:
        found[name] = columns.column(data, name)
    weight = np.ones(len(data)) if weights is None else _weights(found[weights])
    subject = None if id is None else _subjects(columns.column(data, id), weight, weights)

    zero = weight == 0
    note = f"Left out {count(zero.sum(), 'row')} of weight 0."
    selection = Selection(np.arange(len(data)), weight).without(zero, note, dropped=False)

    missing = {n: columns.is_missing(selection.of(found[n])) for n in [*formula.columns, *options]}
    where = ", ".join(f"{name!r} ({rows.sum():,})" for name, rows in missing.items() if rows.any())
    if not where:
        return selection
    rows = np.any(list(missing.values()), axis=0)
    what = count(rows.sum(), "row")
    if subject is not None:
        # Dropping one row would join two gaps or renumber the episodes.
        subject = subject[selection.position]
        incomplete = np.unique(subject[rows])
        rows = np.isin(subject, incomplete)
        what = f"{count(len(incomplete), 'whole subject')} ({count(rows.sum(), 'row')})"
    return selection.without(rows, f"Dropped {what} for missing values in {where}.", dropped=True)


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


def variables(
    formula: Formula, data: pd.DataFrame, selection: Selection, names: tuple[str, ...]
) -> dict[str, Any]:
    """The columns `names` on the selected rows, as plain arrays under their stand-ins."""
    arrays = {}
    for name in names:
        values = selection.of(data[name])
        array = columns.plain(values)
        is_text = isinstance(array, pd.Categorical) and values.dtype != "category"
        if is_text and name not in formula.labels:
            columns.check_text(values, array)
        arrays[formula.names.stand_in(name)] = array
    return arrays


def evaluate_response(formula: Formula, data: pd.DataFrame, selection: Selection) -> Response:
    """Evaluate and check the left side of the formula."""
    index = data.index[selection.position]
    parts: dict[str, Any] = {}
    for role, code in formula.response.items():
        name, read = formula.names.restore(code), formula.names.read_by(code)
        if read and code == formula.names.stand_in(read[0]):
            values = selection.of(data[read[0]])
        else:
            arrays = variables(formula, data, selection, read)
            check_code([code], arrays, formula.names)
            values = evaluate(code, arrays, formula, index)
        parts[role] = _events(values, name, formula) if role == "event" else _times(values, name)
    return Response(**parts)


def evaluate(code: str, arrays: dict[str, Any], formula: Formula, index: pd.Index) -> pd.Series:
    """The value of a piece of the formula in each row, given its `variables`."""
    scope = {name: pd.Series(array) for name, array in arrays.items()}
    try:
        with np.errstate(all="ignore"):
            value = eval(code, FUNCTIONS | scope)
        # formulaic's transforms return a proxy of their values.
        values = pd.Series(getattr(value, "__wrapped__", value), range(len(index)))
    except Exception as error:
        raise evaluation_error(error, formula.names, code) from None
    return values.set_axis(index)


def _times(values: pd.Series, name: str) -> NDArray[np.float64]:
    if infer_dtype(values) == "boolean":
        raise DataError(f"The time {name!r} holds booleans. The event comes last in the response.")
    time = columns.numbers(values, name)
    refuse(
        ~np.isfinite(time) | (time < 0),
        values.index,
        f"The time {name!r} is negative, infinite or undefined",
        "Correct it or mark it as missing; a censored row takes the time last seen.",
    )
    return time


def _events(values: pd.Series, name: str, formula: Formula) -> NDArray[np.bool_]:
    if values.dtype == "category":
        values = values.astype(object)
    if infer_dtype(values) in {"boolean", *columns.NUMBERS}:
        event = values.to_numpy(np.float64, na_value=np.nan)
        bad = (event != 0) & (event != 1)
    else:
        bad = ~values.isin([0, 1]).to_numpy()
        event = values.isin([1]).to_numpy()
    if bad.any():
        found = columns.categorical(values).categories
        # Restored inside the call, a name gets its backticks.
        *times, code = formula.response.values()
        cure = formula.names.restore(f"{formula.kind}({', '.join(times)}, {code} == ")
        # Among words, the last is no likelier than the first to be the event.
        example = listing(found[-1:]) if infer_dtype(found) in columns.NUMBERS else "'...'"
        refuse(
            bad,
            values.index,
            f"The event {name!r} must be 0/1 or boolean, but holds {listing(found, 8) or 'NaN'}",
            f"Say which value is the event, as in {cure}{example or 1}).",
        )
    return event == 1
