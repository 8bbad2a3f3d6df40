"""Using a fitted Cox model: hazard ratios, the baseline, predictions and residuals."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri, xlogy

from jaxsurv.core.cox.check import score_paths
from jaxsurv.core.cox.equation import CoxEquation, Steps, steps_of
from jaxsurv.core.cox.fit import solved_cox
from jaxsurv.core.cox.frailty import with_frailty
from jaxsurv.core.equation import Problem
from jaxsurv.core.inference import check_choice, check_count
from jaxsurv.core.null_paths import supremum_test
from jaxsurv.core.null_score import NullScore, Solved
from jaxsurv.data.columns import as_frame
from jaxsurv.data.risk_rows import RiskRows
from jaxsurv.models.check import MOST_NULL_PATHS, Check, path_frame
from jaxsurv.models.cox.arrays import Arrays, centres
from jaxsurv.models.cox.baseline import Baseline
from jaxsurv.models.fitting import call_core
from jaxsurv.models.grids import check_level, time_grid, warn_of_recurrences, warn_of_unknown
from jaxsurv.models.randomness import check_seed, key_of
from jaxsurv.models.result import Result
from jaxsurv.numerics.padding import pad

_PERIODS = 200  # the most times at which `check` looks at its paths
_LARGEST_EXPONENT = 600


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoxResult(Result):
    r"""A fit of :math:`\lambda(t) = \lambda_0(t) e^{x^\top\beta}`: positive means a higher hazard.

    Its `details` hold the ``log_likelihood`` and, if there is a frailty, the
    ``log_likelihood_without_frailty``.

    Attributes
    ----------
    frailties : Series or None
        With a frailty, each cluster's expected factor on the hazard, given its data.
    """

    frailties: pd.Series | None = None
    _rows: RiskRows
    _sums_residuals = True

    @property
    def frailty_variance(self) -> float:
        """The estimated variance of the frailty; 0 for a model without one."""
        return float(self.details.get("frailty_variance", 0))

    def hazard_ratios(self, level: float = 0.95, *, kind: str = "wald") -> pd.DataFrame:
        """exp(coef), the factor by which one unit of a term multiplies the hazard, with limits.

        For recurrent events it multiplies their rate, and the summary calls it a rate ratio.
        """
        return self._ratios(level, kind)

    def influence(self) -> pd.DataFrame:
        """Each subject's or cluster's effect on the coefficients: R's weighted dfbeta."""
        if self.frailties is not None:
            raise ValueError("a fit with a frailty has no influence terms: see its frailties")
        return super().influence()

    def baseline(
        self, times: ArrayLike | None = None, level: float = 0.95, *, centered: bool = False
    ) -> pd.DataFrame:
        """The cumulative hazard where all terms are 0 or, if `centered`, at their means.

        It has a row for each of `times`, by default those of the events, in each stratum. The
        columns are cumulative_hazard, se, lower and upper, robust unless the fit's variance is
        "model". With a frailty there is only the first, for a frailty of 1. After a stratum's
        follow-up all is NaN, with a warning.
        """
        level = check_level(level)
        rows, steps = self._rows, self._baseline
        stratum, time = steps.stratum, steps.time
        if times is not None:
            grid, n = time_grid(times, rows.time), len(steps.ends)
            stratum, time = np.arange(n).repeat(len(grid)), np.tile(grid, n)
        x = centered * rows.x.mean(axis=0) - centres(rows)
        if np.abs(shift := x @ self._usable_coef()).max() > _LARGEST_EXPONENT:
            raise ValueError(
                "the hazard is too large or small to hold so far from the data: pass "
                "centered=True, or use predict_survival"
            )
        hazard = warn_of_unknown(steps.read(steps.hazard, stratum, time)) * np.exp(shift)[stratum]
        table = {"cumulative_hazard": hazard}
        if self.frailties is None:
            influence = None if self.options["variance"] == "model" else self._influence.to_numpy()
            spread = steps.read(steps.log_se(x, self.cov.to_numpy(), influence), stratum, time)
            with np.errstate(over="ignore"):
                factor = np.exp(ndtri((1 + level) / 2) * spread)
            table |= {"se": hazard * spread, "lower": hazard / factor, "upper": hazard * factor}
        index = pd.Index(time, name="time")
        if rows.stratum_ids is not None:
            index = pd.MultiIndex.from_arrays([rows.stratum_ids[stratum], index])
        return pd.DataFrame(table, index)

    def predict_survival(
        self, newdata: pd.DataFrame, times: ArrayLike | None = None
    ) -> pd.DataFrame:
        """The chance to outlast each of `times`: a row for each new row, a column for each time.

        Covariates are held fixed. By default the times are up to 100 of the fit's event times.
        After the follow-up of a row's stratum the chance is NaN, with a warning if the time was
        asked for. With a frailty it is for a new cluster: the mean over the frailty's values.

        For recurrent events without a frailty it is only exp(−`predict_mean`), and warns of that.
        """
        table = self._cumulative_hazard(newdata, times)
        hazard = table.to_numpy()
        if variance := self.frailty_variance:
            hazard = np.log1p(variance * hazard) / variance
        if self.frailties is None and self._rows.recurrent:
            warn_of_recurrences("For the mean number, use predict_mean.")
        return pd.DataFrame(np.exp(-hazard), table.index, table.columns)

    def predict_mean(self, newdata: pd.DataFrame, times: ArrayLike | None = None) -> pd.DataFrame:
        """The mean number of recurrent events by each of `times`, laid out as `predict_survival`.

        It is for a subject who stays at risk, so it overstates the events of those who may die.
        """
        if not self._rows.recurrent:
            raise ValueError(
                "predict_mean needs recurrent events: Surv(start, stop, event) with id, and a "
                "subject with several events in one stratum. Otherwise use predict_survival"
            )
        return self._cumulative_hazard(newdata, times)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals under the caller's index, without the rows' weights, as in R.

        "cox-snell" is a row's cumulative hazard, "martingale" its event flag less that, and
        "deviance" a more symmetric form of the same. "score" has a column for each term; so has
        "schoenfeld", for the rows with events.
        """
        check_choice("kind", kind, ["martingale", "cox-snell", "deviance", "score", "schoenfeld"])
        rows = self._rows
        values = call_core(_residuals, self._problem(), self._usable_coef())
        if kind in ("score", "schoenfeld"):
            table = pd.DataFrame(values[kind][: self.n_rows], rows.index, self.coef.index)
            return table if kind == "score" else table[rows.event]
        expected = values["expected"][: self.n_rows]
        residual = expected if kind == "cox-snell" else rows.event - expected
        if kind == "deviance":
            squared = -2 * (residual + xlogy(rows.event, expected))
            residual = np.sign(residual) * np.sqrt(np.maximum(squared, 0))
        return pd.Series(residual, rows.index, name=kind)

    def check(self, *, n_resamples: int = 1000, seed: int | None = 0) -> Check:
        """Test that each term's hazard ratio is constant, by its Schoenfeld residuals over time."""
        check_count("n_resamples", n_resamples, least=1, most=MOST_NULL_PATHS)
        if self.frailties is not None:
            raise ValueError("a fit with a frailty has no check: check the fit without one")
        rows, problem, coef = self._rows, self._problem(), self._usable_coef()
        times = np.unique(rows.time[rows.event])
        grid = np.quantile(times, np.linspace(0, 1, _PERIODS), method="lower")
        size = len(problem.weight)
        period, influence = np.searchsorted(grid, rows.time), self._influence.to_numpy()
        with jax.enable_x64(True):
            arrays = pad(influence, size), pad(period, size), key_of(check_seed(seed))
            found = score_paths(problem, coef, *arrays, n_periods=_PERIODS, n_paths=n_resamples)
            observed, null = map(np.array, found)
            statistic, p = map(np.array, supremum_test(observed.T, null.mT))
        # The path ends at 0, so it is 0 throughout if only one time says anything of a term.
        testable = np.abs(null).max(axis=(0, 1)) > 1e-8 * rows.x.std(axis=0) * rows.weight.max()
        return Check(
            statistic=pd.Series(statistic, self.coef.index, name="statistic"),
            p=pd.Series(np.where(testable, p, np.nan), self.coef.index, name="p"),
            _paths={
                term: path_frame("time", grid, observed[:, k], null[:, :, k])
                for k, term in enumerate(self.coef.index)
            },
            _title="Proportional hazards: cumulative Schoenfeld residuals",
        )

    def _cumulative_hazard(self, newdata: pd.DataFrame, times: ArrayLike | None) -> pd.DataFrame:
        rows, steps, newdata = self._rows, self._baseline, as_frame(newdata)
        grid, stratum = time_grid(times, rows.time[rows.event]), rows.strata_of(newdata)
        shift = (rows.design.matrix(newdata) - centres(rows)[stratum]) @ self._usable_coef()
        used, own = np.unique(stratum, return_inverse=True)
        hazard = steps.read(steps.hazard, used[:, None], grid)[own]
        if times is not None:
            warn_of_unknown(hazard)
        with np.errstate(divide="ignore", over="ignore"):
            hazard = np.exp(np.log(hazard) + shift[:, None])
        return pd.DataFrame(hazard, newdata.index, pd.Index(grid, name="time"))

    def _null_score(self, held: NDArray[np.bool_]) -> NullScore:
        fit = solved_cox(Arrays.of(self._rows), self.options["ties"])
        if variance := self.frailty_variance:
            problem = with_frailty(fit.problem, variance)
            fit = Solved(problem, fit.basis, self.coef.to_numpy(), self.cov.to_numpy())
        return fit.null_score(held)

    def _problem(self) -> Problem:
        arrays, offset = Arrays.of(self._rows), None
        if self.frailties is not None:
            offset = np.log(self.frailties.to_numpy())[self._rows.cluster]
        equation = CoxEquation(self.options["ties"])
        assert arrays.weight is not None
        assert arrays.cluster is not None
        return Problem(equation, arrays.data(offset), arrays.weight, arrays.cluster)

    @cached_property
    def _baseline(self) -> Baseline:
        return Baseline(self._rows, *call_core(_steps, self._problem(), self._usable_coef()))


@jax.jit
def _steps(problem: Problem, coef: Array) -> tuple[Steps, Array]:
    steps = steps_of(problem, coef)
    return steps, steps.own_hazard


@jax.jit
def _residuals(problem: Problem, coef: Array) -> dict[str, Array]:
    steps, x = steps_of(problem, coef), problem.data.x
    return {
        "expected": steps.expected,
        "score": steps.score_residuals(x),
        "schoenfeld": steps.schoenfeld_residuals(x),
    }
