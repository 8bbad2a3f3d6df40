"""Using a fitted Cox model: hazard ratios, the baseline, predictions and residuals."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike, NDArray
from scipy.special import xlogy

from jaxsurv.core.cox.equation import CoxData, CoxEquation
from jaxsurv.core.inference import check_choice
from jaxsurv.data.columns import as_frame
from jaxsurv.data.risk_rows import RiskRows
from jaxsurv.data.ties import TOLERANCE
from jaxsurv.errors import DataWarning
from jaxsurv.models.cox.arrays import Arrays, centres
from jaxsurv.models.fitting import call_core, warn
from jaxsurv.models.grids import time_grid
from jaxsurv.models.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoxResult(Result):
    r"""A fit of :math:`\lambda(t) = \lambda_0(t) e^{x^\top\beta}`: positive means a higher hazard.

    Attributes
    ----------
    frailties : Series or None
        With a frailty, each cluster's expected factor on the hazard, given its data.
    """

    frailties: pd.Series | None = None
    _rows: RiskRows

    @property
    def frailty_variance(self) -> float:
        """The estimated variance of the frailty; 0 for a model without one."""
        return float(self.details.get("frailty_variance", 0))

    def hazard_ratios(self, level: float = 0.95, *, kind: str = "wald") -> pd.DataFrame:
        """exp(coef), the factor by which one unit of a term multiplies the hazard, with limits."""
        return self._ratios(level, kind)

    def influence(self) -> pd.DataFrame:
        """Each subject's or cluster's effect on the coefficients: R's weighted dfbeta."""
        if self.frailties is not None:
            raise ValueError("a fit with a frailty has no influence terms: see its frailties")
        return super().influence()

    def baseline(self, times: ArrayLike | None = None, *, centered: bool = False) -> pd.DataFrame:
        """The cumulative hazard where all terms are 0 or, if `centered`, at their means.

        It has a row for each of `times`, by default those of the events, in each stratum. After
        a stratum's follow-up it is NaN. With a frailty, it is that of a frailty of 1.
        """
        rows, hazards = self._rows, self._hazards
        if times is None:
            stratum, time = hazards.index.get_level_values(0), hazards.index.get_level_values(1)
        else:
            grid, n = time_grid(times, rows.time), len(self._ends)
            stratum, time = pd.Index(np.arange(n).repeat(len(grid))), pd.Index(np.tile(grid, n))
        shift = (centered * rows.x.mean(axis=0) - centres(rows)) @ self._usable_coef()
        if np.abs(shift).max() > 600:
            raise ValueError(
                "the hazard is too large or small to hold so far from the data: pass "
                "centered=True, or use predict_survival"
            )
        hazard = self._hazard_at(stratum.to_numpy(), time.to_numpy()) * np.exp(shift)[stratum]
        index = time.rename("time")
        if rows.stratum_ids is not None:
            index = pd.MultiIndex.from_arrays([rows.stratum_ids[stratum], index])
        return pd.DataFrame({"cumulative_hazard": hazard}, index)

    def predict_survival(
        self, newdata: pd.DataFrame, times: ArrayLike | None = None
    ) -> pd.DataFrame:
        """The chance to outlast each of `times`: a row for each new row, a column for each time.

        Covariates are held fixed. By default the times are up to 100 of the fit's event times.
        After the follow-up of a row's stratum the chance is NaN, with a warning. With a frailty
        it is for a new cluster: the mean over the frailty's distribution.
        """
        rows, newdata = self._rows, as_frame(newdata)
        grid, stratum = time_grid(times, rows.time[rows.event]), rows.strata_of(newdata)
        shift = (rows.design.matrix(newdata) - centres(rows)[stratum]) @ self._usable_coef()
        with np.errstate(divide="ignore", over="ignore"):
            hazard = np.exp(np.log(self._hazard_at(stratum[:, None], grid)) + shift[:, None])
        if variance := self.frailty_variance:
            hazard = np.log1p(variance * hazard) / variance
        if (unknown := np.isnan(hazard).sum()) and times is not None:
            message = f"{unknown:,} of the predictions lie beyond the end of follow-up, so are NaN."
            warn(DataWarning(message))
        return pd.DataFrame(np.exp(-hazard), newdata.index, pd.Index(grid, name="time"))

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals under the caller's index, without the rows' weights, as in R.

        "cox-snell" is a row's cumulative hazard, "martingale" its event flag less that, and
        "deviance" a more symmetric form of the same. "score" has a column for each term; so has
        "schoenfeld", for the rows with events.
        """
        check_choice("kind", kind, ["martingale", "cox-snell", "deviance", "score", "schoenfeld"])
        rows = self._rows
        values = self._call(_residuals)
        if kind in ("score", "schoenfeld"):
            table = pd.DataFrame(values[kind][: self.n_rows], rows.index, self.coef.index)
            return table if kind == "score" else table[rows.event]
        expected = values["expected"][: self.n_rows]
        residual = expected if kind == "cox-snell" else rows.event - expected
        if kind == "deviance":
            squared = -2 * (residual + xlogy(rows.event, expected))
            residual = np.sign(residual) * np.sqrt(np.maximum(squared, 0))
        return pd.Series(residual, rows.index, name=kind)

    def _call(self, function: Any) -> Any:
        """Evaluate a function of the equation, the coefficients, the data and the weights."""
        coef, arrays = self._usable_coef(), Arrays.of(self._rows)
        offset = None
        if self.frailties is not None:
            offset = np.log(self.frailties.to_numpy())[self._rows.cluster]
        equation = CoxEquation(self.options["ties"])
        return call_core(function, equation, coef, arrays.data(offset), arrays.weight)

    @cached_property
    def _strata(self) -> NDArray[np.intp]:
        stratum = self._rows.stratum
        return np.zeros(self.n_rows, np.intp) if stratum is None else stratum

    @cached_property
    def _ends(self) -> NDArray[np.float64]:
        return pd.Series(self._rows.time).groupby(self._strata).max().to_numpy()

    @cached_property
    def _hazards(self) -> pd.Series:
        """The cumulative hazard at its stratum's centre, by stratum and event time."""
        rows = self._rows
        hazard = pd.Series(self._call(_own_hazard)[: self.n_rows][rows.event])
        return hazard.groupby([self._strata[rows.event], rows.time[rows.event]]).first()

    def _hazard_at(self, stratum: NDArray[np.intp], time: NDArray[np.float64]) -> NDArray:
        steps = self._hazards.index
        own, when = (steps.get_level_values(level).to_numpy() for level in (0, 1))
        # Complex numbers sort by their real part, then by their imaginary one.
        reach = np.minimum(time * (1 + TOLERANCE), when.max())
        step = np.searchsorted(own + 1j * when, stratum + 1j * reach, side="right") - 1
        hazard = np.where((step >= 0) & (own[step] == stratum), self._hazards.to_numpy()[step], 0)
        return np.where(time * (1 - TOLERANCE) <= self._ends[stratum], hazard, np.nan)


@partial(jax.jit, static_argnums=0)
def _own_hazard(equation: CoxEquation, coef: Array, data: CoxData, weight: Array) -> Array:
    return equation.cumulative_hazard(coef, data, weight)[data.sets.stop]


@partial(jax.jit, static_argnums=0)
def _residuals(
    equation: CoxEquation, coef: Array, data: CoxData, weight: Array
) -> dict[str, Array]:
    steps = equation.steps(coef, data, weight)
    return {
        "expected": steps.expected,
        "score": steps.score_residuals(data.x),
        "schoenfeld": steps.schoenfeld_residuals(data.x),
    }
