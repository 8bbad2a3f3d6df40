"""Several fits side by side."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pandas as pd

from jaxsurv.models.result import Result
from jaxsurv.options import check_count
from jaxsurv.output.outline import Chosen, Labels, lined_up, scale_of
from jaxsurv.output.tables import Report
from jaxsurv.postfit import paper
from jaxsurv.postfit.report import Reportable

_COUNTS = {"rows": "n_rows", "subjects": "n_subjects", "events": "n_events"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Reportable):
    """What `compare` returns. It prints as text; `table` gives the other styles."""

    _values: pd.DataFrame
    _cells: pd.DataFrame
    _notes: tuple[str, ...]
    _saved_as = "comparison"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each term, and for each fit the columns of its own ``to_frame``."""
        return self._values.copy()

    def summary(self) -> Report:
        """Show the estimates with their limits and p-values, above each fit's counts."""
        names = list(map(" ".join, self._values.columns))
        return Report([], self._cells, self._notes, values=self._values.set_axis(names, axis=1))


def compare(
    fits: Mapping[str, Result] | Iterable[Result],
    *,
    level: float = 0.95,
    ratios: bool = False,
    digits: int = 3,
    labels: Labels = None,
    terms: Chosen = None,
) -> Comparison:
    """Put the coefficients of several fits side by side, for a paper.

    Parameters
    ----------
    fits : dict or list of results
        A dict's keys head the columns; in a list, the models' names do.
    level : float
        The level of the confidence limits.
    ratios : bool
        Show exp(coef), the time or hazard ratio, in place of the coefficient.
    digits : int
        The significant digits shown. CSV has them all.
    labels, terms
        As in `Result.table`. A term need not be in every fit.

    Examples
    --------
    >>> import jaxsurv as js
    >>> eyes = js.datasets.load("retinopathy")
    >>> fit = js.aft("Surv(time, event) ~ trt + risk", eyes, cluster="id")
    >>> js.compare({"adjusted": fit}).to_frame()["adjusted", "coef"].round(2).to_dict()
    {'trt': 0.99, 'risk': -0.22}
    """
    check_count("digits", digits, least=1, most=17)
    named = _named(fits)
    lines = lined_up(list(named.values()), labels, terms)
    values, columns, failures, notes = {}, [], [], []
    for number, (name, fit) in enumerate(named.items()):
        values[name] = _values(name, fit, level, ratios).loc[paper.coefficients(lines, number)]
        cells = paper.arranged(paper.estimates(values[name], name, digits), lines, number)
        columns.append(pd.concat([cells, _below(fit, ratios).set_axis(cells.columns, axis=1)]))
        failures += [] if fit.converged else [f"{name} did not converge."]
        own = map(paper.naming_of(fit, labels).reworded, fit.notes)
        notes += [f"{name}: {note}" for note in (*paper.left_out(fit, lines, labels, number), *own)]

    index = pd.Index(dict.fromkeys(t for own in values.values() for t in own.index), name="term")
    return Comparison(
        _values=pd.concat({name: own.reindex(index) for name, own in values.items()}, axis=1),
        _cells=pd.concat(columns, axis=1),
        _notes=(f"In parentheses: {100 * level:g}% confidence limits.", *failures, *notes),
    )


def _named(fits: Mapping[str, Result] | Iterable[Result]) -> dict[str, Result]:
    fits = [fits] if isinstance(fits, Reportable) else fits  # type: ignore[list-item]
    results = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not results or not all(isinstance(fit, Result) for fit in results):
        raise ValueError("fits must be a list or a dict of one or more fitted regressions")
    names = list(map(str, fits)) if isinstance(fits, Mapping) else [fit.model for fit in results]
    repeats = Counter(names)
    return {
        name if repeats[name] == 1 else f"{name} ({number})": fit
        for number, (name, fit) in enumerate(zip(names, results, strict=True), 1)
    }


def _values(name: str, fit: Result, level: float, ratios: bool) -> pd.DataFrame:
    if not ratios:
        return fit.to_frame(level)
    if not fit._ratio:
        raise ValueError(f"exp(coef) is no ratio in {name!r}: compare with ratios=False")
    return paper.numbers(fit, level, ratios)


def _below(fit: Result, ratios: bool) -> pd.DataFrame:
    """Write the rows under a fit's estimates, with an empty column under its p-values."""
    counts = {name: f"{getattr(fit, field):,}" for name, field in _COUNTS.items()}
    return pd.Series({"estimate": scale_of(fit._ratio, ratios)} | counts).to_frame().assign(p="")
