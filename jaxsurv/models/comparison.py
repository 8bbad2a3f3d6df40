"""Several fits side by side."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pandas as pd

from jaxsurv.models.result import Result
from jaxsurv.options import check_count
from jaxsurv.output.tables import Report, format_cell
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
    values = {name: _values(name, fit, level, ratios) for name, fit in named.items()}
    terms = pd.Index(dict.fromkeys(t for own in values.values() for t in own.index), name="term")
    columns = [
        column
        for name, fit in named.items()
        for column in _columns(name, fit, values[name], terms, ratios, digits)
    ]
    notes = [f"In parentheses: {100 * level:g}% confidence limits."]
    notes += [f"{name} did not converge." for name, fit in named.items() if not fit.converged]
    notes += [f"{name}: {note}" for name, fit in named.items() for note in fit.notes]
    cells = pd.DataFrame(
        list(zip(*(cells for _, cells in columns), strict=True)),
        [*terms, "estimate", *_COUNTS],
        [name for name, _ in columns],
    )
    table = pd.concat({name: own.reindex(terms) for name, own in values.items()}, axis=1)
    return Comparison(_values=table, _cells=cells, _notes=tuple(notes))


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
    table = fit.to_frame(level)
    if not ratios:
        return table
    if not fit._ratio:
        raise ValueError(f"exp(coef) is no ratio in {name!r}: compare with ratios=False")
    return fit._ratios(level).assign(p=table["p"])


def _columns(
    name: str, fit: Result, values: pd.DataFrame, terms: pd.Index, ratios: bool, digits: int
) -> list[tuple[str, list[str]]]:
    """Write the two columns of one fit: the estimates with their limits, and the p-values."""
    estimates, p = dict.fromkeys(terms, ""), dict.fromkeys(terms, "")
    for term, row in values.iterrows():
        numbers = row.iloc[0], row["lower"], row["upper"]
        estimates[term] = "{} ({}, {})".format(*(format_cell(n, digits=digits) for n in numbers))
        p[term] = format_cell(row["p"], "p")
    # A benefit is positive as a log time ratio and negative as a log hazard ratio.
    scale = fit._ratio if ratios else f"log {fit._ratio}" if fit._ratio else "coefficient"
    below = [scale, *(f"{getattr(fit, field):,}" for field in _COUNTS.values())]
    return [(name, [*estimates.values(), *below]), ("p", [*p.values(), *[""] * len(below)])]
