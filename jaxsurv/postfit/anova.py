"""What a fit's ``anova()`` returns, and the hypotheses that it tests."""

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data.expressions import value_of
from jaxsurv.data.messages import listing, warn
from jaxsurv.data.rows import Rows
from jaxsurv.output.tables import Report
from jaxsurv.postfit.hypotheses import ScoreTest, WaldTest
from jaxsurv.postfit.report import Reportable
from jaxsurv.postfit.terms import columns_of, split

_UNEXPLAINED = 1e-7  # the share of a line's spread that a basis which holds it may leave


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Anova(Reportable):
    """A test of each term of a formula, with all the other terms in the model.

    A spline has a second row for its non-linear part. A term that is part of an interaction has a
    row that tests it together with its interactions.

    Attributes
    ----------
    statistic, df, p : Series
        As in `Result.score_test` or `Result.wald_test`.
    test : Series
        Which of these each is: "score" or "wald".
    """

    statistic: pd.Series
    df: pd.Series
    p: pd.Series
    test: pd.Series
    _heading: tuple[str, ...]
    _notes: tuple[str, ...]
    _saved_as = "anova"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each test, with the columns statistic, df and p."""
        return pd.DataFrame({"statistic": self.statistic, "df": self.df, "p": self.p})

    def summary(self) -> Report:
        """Show the tests as a table."""
        return Report(self._heading, self.to_frame(), self._notes)


def anova_of(
    rows: Rows,
    x: NDArray,
    run: Callable[[NDArray], tuple[ScoreTest | WaldTest, Warning | None]],
    heading: tuple[str, ...],
) -> Anova:
    """Test every term. `run` tests that the rows of a matrix are 0, and says what is doubtful."""
    found, notes = {}, []
    for label, matrix in _hypotheses(rows, x):
        test, doubt = run(matrix)
        found[label] = *test, "score" if isinstance(test, ScoreTest) else "wald"
        if doubt is not None:
            notes.append(f"For {label!r}: {doubt}")
            warn(type(doubt)(notes[-1]))
    if inner := [term for term in rows.design.terms if _interactions(term, rows)]:
        note = (
            f"A term that is part of an interaction ({listing(inner, 10)}) is tested where the "
            "other factors are 0 or at their reference level, unless its row says otherwise."
        )
        notes.insert(0, note)
    index, names = pd.Index(list(found), name="term"), ["statistic", "df", "p", "test"]
    table = pd.DataFrame(list(found.values()), index, names)
    kinds = sorted(set(table["test"]))
    title = f"{kinds[0].capitalize()} tests of each term, given the others"
    if len(kinds) > 1:
        title += ", but Wald tests of single coefficients"
    columns = {name: table[name] for name in names}
    return Anova(**columns, _heading=(title, *heading), _notes=tuple(notes))


def _hypotheses(rows: Rows, x: NDArray) -> Iterator[tuple[str, NDArray]]:
    """Yield the label of each test, and the combinations that are 0 under its hypothesis."""
    design = rows.design
    picks = {
        term: np.eye(len(design.names))[np.isin(design.names, own)]
        for term, own in design.terms.items()
    }
    for term, own in picks.items():
        yield term, own
        line = _argument(term, rows) if len(own) > 1 else None
        if line is not None and (curved := _non_linear(x @ own.T, line)) is not None:
            yield f"{term}, non-linear part", curved @ own
        if others := _interactions(term, rows):
            yield f"{term}, with its interactions", np.vstack([picks[t] for t in [term, *others]])


def _interactions(term: str, rows: Rows) -> list[str]:
    """List the terms that cross all the columns of this one with some more."""
    read = {name: set(own) for name, own in columns_of(rows.design).items()}
    return [other for other in rows.design.terms if split(other)[1:] and read[term] < read[other]]


def _argument(term: str, rows: Rows) -> NDArray[np.float64] | None:
    """Evaluate the first argument of a term that is one call, as in ``bs(np.log(x), df=4)``."""
    names = rows.design._stand_ins
    coded = next(own for own in rows.design._spec.formula if names.restore(str(own)) == term)
    match [ast.parse(factor.expr, mode="eval").body for factor in coded.factors]:
        case [ast.Call(func=function, args=[first, *_])] if ast.unparse(function) != "C":
            arrays = {names.stand_in(str(k)): own.array for k, own in rows.variables().items()}
            values = np.asarray(value_of(first, arrays, names))
            if values.dtype.kind in "iuf" and values.shape == rows.time.shape:
                return values.astype(float) if np.isfinite(values).all() else None
    return None


def _non_linear(basis: NDArray, line: NDArray) -> NDArray[np.float64] | None:
    """Find the combinations that are 0 just when a basis draws a straight line, if it can draw one.

    The line has certain coefficients in the basis, and the hypothesis is a multiple of those.
    """
    basis, line = basis - basis.mean(axis=0), line - line.mean()
    unit = np.linalg.norm(basis, axis=0)
    slope = np.linalg.lstsq(basis / unit, line)[0]
    if np.linalg.norm(basis / unit @ slope - line) >= _UNEXPLAINED * np.linalg.norm(line):
        return None
    return np.linalg.svd(slope[None, :])[2][1:] * unit
