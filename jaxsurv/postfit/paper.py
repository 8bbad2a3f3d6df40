"""The table of a fit for a paper.

The table is the fit's summary, with its terms in words and without the numerical details. So
whatever a model adds to its summary is in the table too.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxsurv.options import check_count, check_level
from jaxsurv.output.outline import REFERENCE, Chosen, Labels, Line, Row, lined_up, with_limits
from jaxsurv.output.tables import Report, Table, format_cell
from jaxsurv.postfit.naming import Naming
from jaxsurv.postfit.report import heading

# These options say how the numbers were computed, and not what they estimate.
_NUMERICAL = {"algorithm", "solver", "dtype", "smoothing", "seed"}
_COLUMNS = {"strata", "censoring_strata", "random", "end"}  # these name columns, which have labels
_OPTIONS = {"variance": "standard errors", "n_resamples": "resamples", "follow_up": "follow-up"}
_VALUES = {name: name.title() for name in ("gehan", "efron", "breslow")}
_VALUES |= {name: name.upper() for name in ("aft", "ph", "po")}
_VALUES |= {"model": "model-based", "smooth": "smoothed", "logrank": "log-rank"}


def naming_of(fit: Any, labels: Labels) -> Naming:
    return Naming(fit._terms, fit.coef.index, fit._rows, labels)


def outline(fit: Any, labels: Labels, term: str | None) -> list[Row]:
    """List the rows of one term with any reference level, or those of all. It may have none."""
    rows = naming_of(fit, labels).rows()
    if term is None:
        return rows
    if fit._finder().search(term) is None:
        return []
    chosen = set(fit.coef.index[fit._chosen(term)])
    blocks = {row.key[0] for row in rows if row.coefficient in chosen}
    return [row for row in rows if row.key[0] in blocks and row.coefficient in (None, *chosen)]


def table(
    fit: Any,
    style: str,
    labels: Labels,
    terms: Chosen,
    ratios: bool,
    level: float,
    digits: int | None,
) -> str:
    """Write the table of `Result.table`."""
    digits = (3 if ratios else 4) if digits is None else digits
    check_count("digits", digits, least=1, most=17)
    lines, naming = lined_up([fit], labels, terms), naming_of(fit, labels)
    names = {row.coefficient: row.in_full for row in naming.rows()}
    parts = [fit, *filter(None, [getattr(fit, "terminal", None)])]
    _, formula, _, settings = heading("", fit)

    sections: list[tuple[Table, pd.DataFrame]] = []
    percent = f"{100 * check_level(level):g}%"
    for shown, values in fit.summary()._sections:
        above = [line for line in shown.heading if line not in (formula, settings)]
        notes = list(map(naming.reworded, shown.notes))
        if not sections:
            notes = [*left_out(fit, lines, labels), *method(fit.options, labels), *notes]
        if parts and "coef" in values and values.index.equals(parts[0].coef.index):
            part = parts.pop(0)
            # The terminal part of a joint model may have no ratio where the first has one.
            as_ratios = ratios and (part is fit or bool(part._ratio))
            values = numbers(part, level, as_ratios).loc[coefficients(lines, 0)]
            named = values.rename(
                columns={side: f"{side} {percent}" for side in ("lower", "upper")}
            )
            header = f"{part._ratio} ({percent} limits)"
            cells = estimates(values, header, digits) if as_ratios else _as_text(named, digits)
            sections += Report(above, arranged(cells, lines, 0), notes, values=named)._sections
        else:
            words = names if values.index.equals(fit.coef.index) else {}
            renamed = [[words.get(name, name), *cells] for name, *cells in shown.lines]
            sections.append((Table(above, renamed, notes, shown.n_names), values))
    return Report._of(sections)._styled(style)


def numbers(fit: Any, level: float, ratios: bool) -> pd.DataFrame:
    """Give the ratios with their limits and p-values, or else the columns of the summary."""
    values = fit.to_frame(level)
    if ratios:
        return fit.ratios(level).assign(p=values["p"])
    return values.assign(**{fit._ratio: fit.ratios(level)["ratio"]}) if fit._ratio else values


def estimates(values: pd.DataFrame, header: str, digits: int) -> pd.DataFrame:
    """Write two columns: the first of the `values` with its limits, and the p-values."""
    rows = zip(values.iloc[:, 0], values["lower"], values["upper"], values["p"], strict=True)
    cells = [[with_limits(limits, digits), format_cell(p, "p")] for *limits, p in rows]
    return pd.DataFrame(cells, values.index, [header, "p"])


def _as_text(values: pd.DataFrame, digits: int) -> pd.DataFrame:
    return values.apply(lambda own: own.map(lambda value: format_cell(value, own.name, digits)))


def coefficients(lines: Sequence[Line], number: int) -> list[str]:
    """List the coefficients that one of the fits has in these lines."""
    rows = (line.rows[number] for line in lines)
    return [row.coefficient for row in rows if row and row.coefficient is not None]


def arranged(cells: pd.DataFrame, lines: Sequence[Line], number: int) -> pd.DataFrame:
    """Spread the cells of one of the fits over the lines, among headings and reference levels."""

    def of(row: Row | None) -> list[str]:
        if row is None or row.coefficient is None:
            return [REFERENCE if row else "", *[""] * (cells.shape[1] - 1)]
        return cells.loc[row.coefficient].to_numpy().tolist()

    index = [line.indented for line in lines]
    return pd.DataFrame([of(line.rows[number]) for line in lines], index, cells.columns)


def left_out(fit: Any, lines: Sequence[Line], labels: Labels, number: int = 0) -> Iterator[str]:
    """Name the terms that are not shown, as the others are adjusted for them."""
    shown = set(coefficients(lines, number))
    rows = [row for row in fit._outline(labels) if row.coefficient is not None]
    begun = {row.key[0] for row in rows if row.coefficient in shown}
    hidden = (row for row in rows if row.coefficient not in shown)
    names = [row.in_full if row.key[0] in begun else row.heading or row.text for row in hidden]
    if names:
        yield f"Also in the model: {'; '.join(dict.fromkeys(names))}."


def method(options: Mapping[str, Any], labels: Labels) -> Iterator[str]:
    """Say in words how a model was fitted, as far as that bears on what it estimates."""

    def words(name: str, value: Any) -> str:
        values = value if isinstance(value, list | tuple) else [value]
        spelling = (labels or {}) if name in _COLUMNS else _VALUES
        text = ", ".join(str(spelling.get(str(each), each)) for each in values)
        return f"{_OPTIONS.get(name, name.replace('_', ' '))}: {text}"

    if said := "; ".join(words(k, v) for k, v in options.items() if k not in _NUMERICAL):
        yield f"{said[0].upper()}{said[1:]}."
