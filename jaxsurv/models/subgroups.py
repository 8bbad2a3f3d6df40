"""A term's effect in subgroups, with tests of whether it differs between them.

Each subgroup is fitted on its own, so this works with any regression. The tests compare those fits.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data import columns
from jaxsurv.data.formula import parse
from jaxsurv.data.messages import count, listing, refuse, warn
from jaxsurv.data.rows import HistoryRows, Rows
from jaxsurv.errors import ConvergenceWarning, DataError, DataWarning
from jaxsurv.models.histories import recurrences_of
from jaxsurv.models.regression import Regression
from jaxsurv.models.result import Result, saved
from jaxsurv.options import check_count, check_level
from jaxsurv.output.outline import Labels, Line, lined_up, scale_of
from jaxsurv.output.tables import Report, format_cell
from jaxsurv.plot.forests import Entry, draw_forest, written
from jaxsurv.postfit import paper
from jaxsurv.postfit.interaction import interaction_test
from jaxsurv.postfit.naming import Wording
from jaxsurv.postfit.report import Reportable, heading

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NUMERIC_LEVELS = 20  # a column of numbers with more is taken for a measurement
OVERALL = ("", "overall")  # the column and the subgroup of the fit to all rows
# In these models a row with a start of its own needs none of its subject's other rows.
_OF_THE_HAZARD = ("cox", "additive_hazards")
_INTERACTION = "p for interaction"
_MARK = "*"
_DOUBTFUL = f"{_MARK} The estimate or its limits may be unreliable."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Subgroups(Reportable):
    """What `subgroups` returns.

    Attributes
    ----------
    term : str
    overall : Result
        The fit to all rows.
    interaction : DataFrame
        For each column of `by`, the statistic, df and p of the test that the effect is the same in
        all its subgroups that have an estimate.
    level : float
        That of the limits.
    notes : tuple of str
        Why a subgroup has no estimate, and the warnings of the subgroups' fits, except those
        that are only about other terms.
    terminal : Subgroups or None
        For a joint model, the same for the terminal event.
    """

    term: str
    overall: Result
    interaction: pd.DataFrame
    level: float
    notes: tuple[str, ...]
    terminal: Subgroups | None = None
    _effects: pd.DataFrame  # with a column that flags the subgroups whose fits warned
    _saved_as = "subgroups"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each subgroup and coefficient, and last those of all rows.

        The index has the levels by, subgroup (as text) and term. The columns are subjects, events,
        those of `Result.to_frame`, and p_interaction.
        """
        p = self.interaction["p"].reindex(self._effects.index.get_level_values("by"))
        return self._effects.drop(columns="warned").assign(p_interaction=p.to_numpy())

    def summary(self) -> Report:
        """Show the counts and the effect of each subgroup, with the tests and the notes."""
        return self._report(None, ratios=True, digits=3, for_paper=False)

    def table(
        self, style: str = "text", *, labels: Labels = None, ratios: bool = True, digits: int = 3
    ) -> str:
        """Write the summary for a paper, as `Result.table` does. CSV has `to_frame`.

        It shows `ratios` if the model has them. The `labels` may name the subgroups too, as in
        ``{"sex": "Sex", "sex[f]": "Women"}``.
        """
        check_count("digits", digits, least=1, most=17)
        return self._report(labels, ratios, digits, for_paper=True)._styled(style)

    def plot(
        self, ax: Axes | None = None, *, labels: Labels = None, ratios: bool = True, digits: int = 3
    ) -> Axes:
        """Draw a forest plot, dotted at the overall effect. The options are those of `table`."""
        entries, ratios = list(self._entries(labels)), ratios and bool(self.overall._ratio)
        headers = "subjects", "events", "", _INTERACTION
        ax = draw_forest(
            entries,
            [self.overall],
            ax,
            level=self.level,
            ratios=ratios,
            digits=digits,
            headers=headers,
            title=self._subject(labels),
            footnote=_DOUBTFUL if self._effects["warned"].any() else "",
        )
        if len(overall := self._effects["coef"].loc[[OVERALL[0]]]) == 1:
            place = np.exp(overall.iloc[0]) if ratios else overall.iloc[0]
            ax.axvline(place, color="C0", linewidth=0.8, linestyle=":", zorder=0)
        return ax

    def _lines(self, labels: Labels) -> list[Line]:
        return lined_up([self.overall], labels, self.term)

    def _subject(self, labels: Labels) -> str:
        """Say whose effect it is, as in "Treatment: drug vs placebo"."""
        rows = [row for line in self._lines(labels) if (row := line.rows[0])]
        estimated = [row for row in rows if row.coefficient is not None]
        reference = "".join(f" vs {row.text}" for row in rows if row.coefficient is None)
        if len(estimated) == 1:
            return estimated[0].in_full + reference
        return f"{rows[0].heading}: each{reference}" if reference else rows[0].heading

    def _entries(self, labels: Labels) -> Iterator[Entry]:
        """List the lines of the table and the plot."""
        wording, rows = Wording(labels), (line.rows[0] for line in self._lines(labels))
        words = {row.coefficient: row.text for row in rows if row}
        for by, effects in self._effects.groupby(level="by", sort=False):
            column, depth = str(by), int(by != OVERALL[0])
            if depth:
                p = self.interaction["p"][column]
                cells = {_INTERACTION: "no test" if np.isnan(p) else format_cell(p, "p")}
                yield Entry(wording.of(column) or column, cells=cells)
            for name, own in effects.groupby(level="subgroup", sort=False):
                text = (wording.of_level([column], str(name)) or str(name)) if depth else "Overall"
                text += f" {_MARK}" if own["warned"].any() else ""
                cells = {what: f"{own[what].iloc[0]:,}" for what in ("subjects", "events")}
                limits = own[["coef", "lower", "upper"]].to_numpy()
                if len(own) == 1:
                    yield Entry(text, depth, limits[0], cells=cells)
                    continue
                yield Entry(text, depth, cells=cells)
                for term, numbers in zip(own.index.get_level_values("term"), limits, strict=True):
                    yield Entry(words[term], depth + 1, numbers)

    def _reworded(self, note: str, labels: Labels) -> str:
        """Put the labels of the subgroups and the coefficients into a note."""
        wording = Wording(labels)
        for by, name in dict.fromkeys(key[:2] for key in self._effects.index):
            labelled = _where(wording.of(by) or by, wording.of_level([by], name) or name)
            for end in " or ", ": ":
                note = note.replace(_where(by, name) + end, labelled + end)
        return paper.naming_of(self.overall, labels).reworded(note)

    def _report(self, labels: Labels, ratios: bool, digits: int, *, for_paper: bool) -> Report:
        fit, entries = self.overall, list(self._entries(labels))
        as_ratios = ratios and bool(fit._ratio)
        header = f"{scale_of(fit._ratio, as_ratios)} ({100 * self.level:g}% limits)"
        rows = [dict(e.cells) | {header: written(e, as_ratios, digits)} for e in entries]
        names = [Line(entry.text, entry.depth, ()).indented for entry in entries]
        cells = pd.DataFrame(rows, names, ["subjects", "events", header, _INTERACTION]).fillna("")

        title, formula, size, settings = heading(fit._title, fit)
        above = [title, f"The effect of {self._subject(labels)}, in subgroups"]
        notes = [*fit.notes, *self.notes]
        if self._effects["warned"].any():
            notes.insert(0, _DOUBTFUL)
        if for_paper:
            adjusted = paper.left_out(fit, self._lines(labels), labels)
            notes = [self._reworded(note, labels) for note in notes]
            notes = [*adjusted, *paper.method(fit.options, labels), *notes]
        above += [size] if for_paper else [formula, size, settings]
        report = Report(above, cells, notes, values=self.to_frame())
        if self.terminal is None:
            return report
        return report._then(self.terminal._report(labels, ratios, digits, for_paper=for_paper))


def subgroups(
    model: Callable[..., Result],
    formula: str,
    data: pd.DataFrame,
    *,
    term: str,
    by: str | Sequence[str],
    level: float = 0.95,
    **options: Any,
) -> Subgroups:
    """Estimate a term's effect in each subgroup, and test whether it differs between them.

    The model is fitted to all rows and to each subgroup on its own, there without the other terms
    that are constant in it. A subgroup whose fit fails has no estimate, and a note says why.

    The test of interaction is Wald's, of the differences between the subgroups' estimates. Where a
    cluster lies in several subgroups, their covariance comes from its influence on each.

    Parameters
    ----------
    model : function
        A regression, such as `cox` or `aft`.
    formula : str
        With `term` as a main effect. Other terms are adjusted for.
    data : DataFrame
    term : str
        A term of the formula, or one of its coefficients.
    by : str or list of str
        The columns whose values are the subgroups. Each is taken in turn.
    level : float
        The level of the confidence limits.
    **options
        Those of the model.

    Examples
    --------
    >>> import jaxsurv as js
    >>> eyes = js.datasets.load("retinopathy")
    >>> formula = "Surv(time, event) ~ trt + risk"
    >>> found = js.subgroups(js.cox, formula, eyes, term="trt", by="adult", cluster="id")
    >>> found.interaction["p"].round(3).to_dict()
    {'adult': 0.004}
    """
    description = getattr(model, "description", None)
    if not (description and issubclass(description, Regression)):
        raise ValueError("model must be the function of a regression, such as js.cox or js.aft")
    if not isinstance(term, str):
        raise ValueError("term must be the name of one term of the formula")
    level, data = check_level(level), columns.as_frame(data)
    if not data.index.is_unique:  # the rows of the fits are matched by their labels
        data = data.reset_index(drop=True)
    names: list[Any] = list(dict.fromkeys(by)) if isinstance(by, list | tuple | pd.Index) else [by]
    if not names:
        raise ValueError("by must name at least one column")
    groupings = {name: _grouping(data, name) for name in names}
    if (id := options.get("id")) is not None:
        may_change = description.name in _OF_THE_HAZARD and _has_starts(formula, data)
        for grouping in () if may_change else groupings.values():
            _check_fixed(grouping, columns.column(data, id))

    overall = model(formula, data, **options)
    whole = _Whole(overall, term)
    # A default that depends on the data must not differ between the subgroups.
    fit = partial(model, **options | {"variance": overall.options["variance"]})
    found = {
        name: [whole.subgroup(str(value), fit, data[own == value]) for value in own.cat.categories]
        for name, own in groupings.items()
    }
    notes = [
        f"{name!r} is missing in {count(own.isna().sum(), 'row')}, which only the overall fit has."
        for name, own in groupings.items()
        if own.isna().any()
    ]
    result, doubts = whole.collect(found, level, notes)
    for doubt in dict.fromkeys(doubts):
        warn(DataWarning(doubt))
    return result


# The columns of `by`.


def _grouping(data: pd.DataFrame, name: Any) -> pd.Series:
    """Code a column by the subgroups that it holds."""
    values = columns.column(data, name)
    groups = columns.categorical(values.mask(columns.is_missing(values)))
    n_groups = len(groups.categories)
    if n_groups == 0:
        raise DataError(f"{name!r} is missing in every row, so it has no subgroups.")
    if n_groups > MOST_NUMERIC_LEVELS and values.dtype.kind in "fiumM":
        raise DataError(
            f"{name!r} has {n_groups:,} values, so it looks like a measurement. Group it with "
            "pd.cut or, if each value is a subgroup, convert it with astype('category')."
        )
    return pd.Series(groups, data.index, name=name)


def _has_starts(formula: str, data: pd.DataFrame) -> bool:
    return "start" in parse(formula, data.columns).response


def _check_fixed(grouping: pd.Series, ids: pd.Series) -> None:
    """Refuse subgroups that would cut a subject's history into pieces."""
    codes = grouping.cat.codes
    refuse(
        (codes.groupby(ids, observed=True).transform("nunique") > 1).to_numpy(),
        pd.Index(ids),
        f"{grouping.name!r} changes within a subject, or is missing on only some of its rows",
        "Give all rows of a subject its value at entry, as this fit needs whole histories.",
        "subject",
    )


# The fits.


class _Subgroup(NamedTuple):
    """A subgroup with its fit, or with the reason that it has none."""

    name: str
    inside: NDArray[np.bool_]  # which rows of the overall fit are its own
    fit: Result | None
    messages: list[str]  # that reason, or the warnings of the fit

    def about(self, part: str) -> list[str]:
        """Choose the messages for the "terminal" part of a joint fit, or else for the first."""
        if self.fit is None:
            return [] if part else self.messages
        later = terminal.notes if (terminal := getattr(self.fit, "terminal", None)) else ()
        return [text for text in self.messages if (text in later) == bool(part)]


class _Whole:
    """The overall fit, which says how the term is coded and what a subgroup must leave out."""

    def __init__(self, overall: Result, term: str) -> None:
        self.overall, self.rows = overall, saved(overall._rows)
        self.term = overall._finder().find(term)
        self.chosen = list(overall.coef.index[overall._chosen(term)])
        design = self.rows.design
        self.owner = next(name for name, own in design.terms.items() if self.chosen[0] in own)
        restore = design._stand_ins.restore
        # Within braces, any factor can be written into a formula again.
        self.factors = {
            restore(str(each)): [restore(f"{{{factor.expr}}}") for factor in each.factors]
            for each in list(design._spec.formula)[1:]
        }
        own = set(self.factors[self.owner])
        if higher := [name for name in design.terms if own < set(self.factors[name])]:
            raise ValueError(
                f"{self.owner!r} is part of {listing(higher)}, so it has no one effect. Leave that "
                "out of the formula: the subgroups have their own test of interaction"
            )

    def subgroup(self, name: str, fit: Callable[..., Result], data: pd.DataFrame) -> _Subgroup:
        """Fit one subgroup, and collect its warnings in place of showing them."""
        inside = self.rows.index.isin(data.index)
        if not inside.any():
            return _Subgroup(name, inside, None, ["None of its rows can be used."])
        dropped = "".join(f" - {':'.join(self.factors[term])}" for term in self._idle(inside))
        with warnings.catch_warnings(record=True) as caught:
            for kind in DataWarning, ConvergenceWarning:
                warnings.simplefilter("always", kind)
            try:
                found = fit(self.overall.formula + dropped, data)
            except DataError as error:
                return _Subgroup(name, inside, None, [str(error)])
        messages = list(dict.fromkeys(str(each.message) for each in caught))
        if not found.converged:
            return _Subgroup(name, inside, None, messages)
        if difference := self._other_coding(saved(found._rows)):
            return _Subgroup(name, inside, None, [difference])
        return _Subgroup(name, inside, found, list(filter(self._may_concern_term, messages)))

    def _may_concern_term(self, message: str) -> bool:
        """Say whether a warning is about more than some other coefficients, which it lists."""
        named = {name for name in self.overall.coef.index if repr(name) in message}
        is_cut_short = re.search(r"' and [\d,]+ more", message)
        return not named or bool(is_cut_short or named.intersection(self.chosen))

    def _columns(self, rows: Rows, term: str) -> NDArray[np.float64]:
        return rows.x[:, np.isin(rows.design.names, rows.design.terms[term])]

    def _idle(self, inside: NDArray[np.bool_]) -> Iterator[str]:
        """Name the terms that are constant in some rows, and the interactions that add nothing.

        A main effect that merely coincides with another stays, so that confounding is refused.
        """
        terms, names = self.rows.design.terms, self.rows.design.names
        random = names[len(names) - getattr(self.rows, "n_second", 0) :]
        for term, factors in self.factors.items():
            if term not in terms:  # the strata absorb it
                yield term
            elif term != self.owner and terms[term][0] not in random:
                below = [name for name in terms if set(self.factors[name]) < set(factors)]
                lower = [self._columns(self.rows, name)[inside] for name in below]
                lower.append(np.ones((inside.sum(), 1)))
                if _rank([*lower, self._columns(self.rows, term)[inside]]) == _rank(lower):
                    yield term

    def _other_coding(self, rows: Rows) -> str:
        """Say why the term's coefficients would mean something else in a subgroup's `rows`."""
        if rows.design.terms.get(self.owner) != self.rows.design.terms[self.owner]:
            return f"It lacks a level of {self.owner!r}, or the strata absorb one."
        place = self.rows.index.get_indexer(rows.index)
        here = self._columns(rows, self.owner)[place >= 0]
        there = self._columns(self.rows, self.owner)[place[place >= 0]]
        if (np.ptp(here - there, axis=0) > 1e-8 * np.ptp(there, axis=0)).any():
            return f"{self.owner!r} is coded from each fit's own rows: make it a column beforehand."
        return ""

    def collect(
        self, found: dict[str, list[_Subgroup]], level: float, notes: list[str], part: str = ""
    ) -> tuple[Subgroups, list[str]]:
        """Make the result of one `part` of the model, and list what to warn of."""

        def own(fit: Result) -> Result:
            return getattr(fit, part) if part else fit

        overall, effects, tests, doubts = own(self.overall), {}, {}, []
        rows, about = saved(overall._rows), dict[tuple[str, str], list[str]]()
        for by, groups in found.items():
            fits = [own(group.fit) for group in groups if group.fit is not None]
            tests[by], doubt = interaction_test(fits, self.chosen)
            doubts += [f"The test of interaction for {by!r} {doubt}"] if doubt else []
            for group in groups:
                fit, messages = group.fit and own(group.fit), group.about(part)
                effect = self._effect(fit, rows, group.inside, level)
                effects[by, group.name] = effect.assign(warned=bool(fit and messages))
                for message in messages:
                    start = "Where" if fit else "No estimate where"
                    about.setdefault((start, message), []).append(_where(by, group.name))
        effects[OVERALL] = self._effect(overall, rows, ..., level).assign(warned=False)
        doubts[:0] = [f"{a} {' or '.join(where)}: {b}" for (a, b), where in about.items()]

        terminal, later = None, list[str]()
        if getattr(overall, "terminal", None):
            terminal, later = self.collect(found, level, [], "terminal")
        result = Subgroups(
            term=self.term,
            overall=overall,
            interaction=pd.DataFrame(tests.values(), pd.Index(list(tests), name="by")),
            level=level,
            notes=(*notes, *doubts),
            terminal=terminal,
            _effects=_in_order(pd.concat(effects, names=["by", "subgroup", "term"])),
        )
        return result, [*doubts, *later]

    def _effect(self, fit: Result | None, rows: Rows, inside: Any, level: float) -> pd.DataFrame:
        """Table one fit. A subgroup without one is counted among the `rows` of the overall fit."""
        if fit is not None:
            counts = {"subjects": fit.n_subjects, "events": fit.n_events}
            table = fit.to_frame(level).loc[self.chosen]
        else:
            is_history = isinstance(rows, HistoryRows) and rows is self.rows
            events = recurrences_of(rows) if is_history else rows.event  # type: ignore[arg-type]
            counts = {"subjects": len(set(rows.cluster[inside])), "events": events[inside].sum()}
            table = pd.DataFrame(np.nan, self.chosen, ["coef", "se", "z", "p", "lower", "upper"])
        return pd.DataFrame(counts, table.index).join(table)


def _rank(blocks: list[NDArray]) -> int:
    """Give the rank of some columns, whatever their units."""
    x = np.hstack(blocks)
    size = np.abs(x).max(axis=0)
    return int(np.linalg.matrix_rank(x / np.where(size > 0, size, 1)))


def _where(by: str, subgroup: str) -> str:
    return f"{by!r} is {subgroup}"


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    """Number the levels of the index as they appear, so that pandas can look a subgroup up."""
    codes, levels = zip(
        *map(pd.factorize, map(table.index.get_level_values, range(3))), strict=True
    )
    return table.set_axis(pd.MultiIndex(levels, codes, names=table.index.names))
