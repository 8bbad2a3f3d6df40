"""What every regression returns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtr, stdtrit

from jaxsurv import plot
from jaxsurv.data.messages import warn
from jaxsurv.data.rows import Rows
from jaxsurv.errors import ConvergenceWarning, DataWarning
from jaxsurv.models.calling import call_core
from jaxsurv.options import check_choice, check_level
from jaxsurv.output.tables import Report
from jaxsurv.postfit import hypotheses
from jaxsurv.postfit.hypotheses import ScoreTest, WaldTest
from jaxsurv.postfit.report import Reportable, heading
from jaxsurv.postfit.terms import Terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsurv.core.hypotheses import NullScore

_LIBERAL, _VERY_LIBERAL = 0.075, 0.09  # true levels of a Wald test at 5%
T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Reportable):
    """A fitted regression. If it has not `converged`, its numbers are NaN.

    Attributes
    ----------
    model : str
        The name of the function that fitted it.
    formula : str
    options : dict
        How it was fitted, with the choices that were left open filled in.
    coef : Series
    cov : DataFrame
    converged : bool
    iterations : int
    n_rows, n_subjects, n_events : int
        Those that entered the fit. Subjects are the independent units: clusters, if there are any.
    n_dropped : int
        Rows left out for a missing value or for want of follow-up.
    draws : DataFrame
        The resampled coefficients, NaN where a draw failed; no rows without resampling.
    notes : tuple of str
        What was left out, and every warning that the fit gave.
    details : dict
        What the model has to add. Only the keys that its documentation names are public.
    df : float
        The degrees of freedom of t limits and tests; infinite where they are normal.
    """

    model: str
    formula: str
    options: dict[str, Any]
    coef: pd.Series
    cov: pd.DataFrame
    converged: bool
    iterations: int
    n_rows: int
    n_subjects: int
    n_events: int
    n_dropped: int
    draws: pd.DataFrame
    notes: tuple[str, ...]
    details: dict[str, Any]
    df: float = np.inf
    _title: str
    _ratio: str = ""  # what exp(coef) is called, if it means anything
    _terms: dict[str, tuple[str, ...]]  # each term of the formula, with its coefficients
    _rows: Rows | None = None  # their design codes new data; only some old files lack them
    _influence: pd.DataFrame
    _correction: NDArray | float | None = 1.0  # see `influence`; None in some old files
    _kept: dict[str, Any] = field(default_factory=dict)  # the model's own; its keys are saved
    _saved_as = "regression"
    # Whether the score's variance comes from martingale residuals. They understate it a little,
    # which matters in a test of many terms.
    _sums_residuals: ClassVar[bool] = False

    @property
    def se(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.diag(self.cov)), self.coef.index, name="se")

    @property
    def n_failed(self) -> int:
        """How many draws failed. They enter neither the variance nor percentile limits."""
        return int(self.draws.isna().any(axis=1).sum())

    def conf_int(self, level: float = 0.95, *, kind: str = "wald") -> pd.DataFrame:
        """Give "wald" limits from the standard errors, or "percentile" limits from the draws."""
        check_choice("kind", kind, ["wald", "percentile"])
        tail = (1 - check_level(level)) / 2
        if kind == "wald":
            margin = -stdtrit(self.df, tail) * self.se
            return pd.DataFrame({"lower": self.coef - margin, "upper": self.coef + margin})
        if self.draws.empty:
            raise ValueError("percentile limits need draws: fit with variance='bootstrap'")
        limits = {"lower": self.draws.quantile(tail), "upper": self.draws.quantile(1 - tail)}
        return pd.DataFrame(limits).where(self.se.notna(), axis=0)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each term, with the columns coef, se, z, p, lower and upper."""
        z, p = self._z_and_p()
        table = pd.DataFrame({"coef": self.coef, "se": self.se, "z": z, "p": p})
        return table.join(self.conf_int(level))

    def ratios(self, level: float = 0.95, *, kind: str | None = None) -> pd.DataFrame:
        """Give exp(coef), the ratio that the summary names, with the columns ratio, lower, upper.

        The limits are those of the table, or of another `kind` that `conf_int` takes.
        """
        if not self._ratio:
            raise ValueError(f"exp(coef) is no ratio in this fit ({self._title}): use to_frame")
        return self._ratios(level, kind)

    def wald_test(self, terms: str | Iterable[str] | None = None) -> WaldTest:
        """Test that coefficients are all 0; by default, all of them.

        A name is a coefficient's, or a term's of the formula, which stands for all its columns.
        It warns if there are too many for the sample, as the p-value is then too small.
        """
        chosen = self._chosen(terms)
        coef, cov = self._tested(chosen)
        test = hypotheses.wald_test(coef[chosen], cov[np.ix_(chosen, chosen)], self.df)
        if self.converged and (doubt := self._wald_doubt(chosen, test)):
            warn(DataWarning(doubt))
        return test

    def score_test(self, terms: str | Iterable[str] | None = None) -> ScoreTest:
        """Test the same as `wald_test`, from the estimating function of the fit without the terms.

        It keeps its level better, above all for many coefficients at once. Unless the fit has
        ``variance="model"``, the test is robust: its variance comes from the clusters' terms of
        that function. Exact and least-squares fits are tested by the smoothed rank equation.
        """
        held = self._chosen(terms)
        self._usable_coef()
        test = self._score_test(held)
        if np.isnan(test.p):
            message = (
                "The score test is NaN: without these terms the other coefficients have no "
                "estimate, or too few subjects bear on them. Test fewer terms, or use wald_test."
            )
            warn(ConvergenceWarning(message))
        elif self._sums_residuals and self._wald_level(held) > _VERY_LIBERAL:
            message = (
                f"The sample is too small for a robust test of {test.df} coefficients in this "
                "model. The score test errs less than Wald's, but its p-value is still too small. "
                "Test fewer terms."
            )
            warn(DataWarning(message))
        return test

    def influence(self, *, corrected: bool = False) -> pd.DataFrame:
        """Give each subject's or cluster's effect on the coefficients, by the caller's ids.

        It is their derivative in a multiplier on that cluster's weights, at the fit's smoothing.
        Leaving the cluster out subtracts about this much from them.

        Some models enlarge the influences to allow for a small sample, and `corrected` does the
        same. Under the sandwich or the jackknife, ``b.T @ b`` of the corrected influences is `cov`.
        """
        return self._influence * (saved(self._correction, "its correction") if corrected else 1.0)

    def summary(self) -> Report:
        """Show the table of coefficients, with the counts and the notes."""
        title = self._title if self.converged else f"{self._title}: NOT CONVERGED"
        return Report(heading(title, self), self._shown(), self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a forest plot of the coefficients."""
        return plot.forest(self, ax=ax)

    def _z_and_p(self) -> tuple[pd.Series, pd.Series]:
        z = self.coef / self.se
        return z, 2 * stdtr(self.df, -z.abs())

    def _tested(self, chosen: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
        """Give the estimates and the covariance for a Wald test of the `chosen` coefficients."""
        return self.coef.to_numpy(), self.cov.to_numpy()

    def _wald_level(self, chosen: NDArray[np.bool_]) -> float:
        # The fit has already warned of any single coefficient that rests on too little.
        if chosen.sum() == 1 or self.options["variance"] == "model":
            return 0.05
        influence = self._influence.to_numpy()[:, chosen]
        return hypotheses.wald_level(influence, self.df, len(self.draws) - self.n_failed)

    def _wald_doubt(self, chosen: NDArray[np.bool_], test: WaldTest) -> str | None:
        if (level := self._wald_level(chosen)) <= _LIBERAL:
            return None
        return (
            f"The sample is too small for a Wald test of {test.df} coefficients: at the 5% level "
            f"it would reject some {level:.0%} of true hypotheses, or more. Use score_test."
        )

    def _score_test(self, held: NDArray[np.bool_]) -> ScoreTest:
        robust = self.options["variance"] != "model"
        score = call_core(self._null_score, held)
        return hypotheses.score_test(score, self.n_subjects, robust=robust)

    def _null_score(self, held: NDArray[np.bool_]) -> NullScore:
        """Evaluate the model's estimating function where the `held` coefficients are 0."""
        raise ValueError(f"{self.model} has no score test: use wald_test")

    def _shown(self) -> pd.DataFrame:
        return self._table().rename(columns={"lower": "lower 95%", "upper": "upper 95%"})

    def _table(self) -> pd.DataFrame:
        table = self.to_frame()
        return table.assign(**{self._ratio: self._ratios()["ratio"]}) if self._ratio else table

    def _ratios(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        limits = self.conf_int(level) if kind is None else self.conf_int(level, kind=kind)
        with np.errstate(over="ignore"):
            return pd.concat([self.coef.rename("ratio"), limits], axis=1).apply(np.exp)

    def _usable_coef(self) -> NDArray[np.float64]:
        if not self.converged:
            raise ValueError("the fit did not converge, so it cannot be used: see its notes")
        return self.coef.to_numpy()

    def _chosen(self, terms: str | Iterable[str] | None) -> NDArray[np.bool_]:
        """Flag the coefficients of some terms, however they are written; by default, all."""
        terms = self.coef.index if terms is None else terms
        names, finder = [terms] if isinstance(terms, str) else list(terms), self._finder()
        if not names:
            raise ValueError("name at least one term")
        return self.coef.index.isin([c for name in names for c in finder.known[finder.find(name)]])

    def _finder(self) -> Terms:
        return Terms(self._terms, self.coef.index)


def saved(value: T | None, what: str = "its data") -> T:
    """Return something that a fit has kept, unless it comes from an old file that lacks it."""
    if value is None:
        raise ValueError(f"this fit was saved by an earlier release, without {what}: fit it again")
    return value
