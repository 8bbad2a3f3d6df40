"""Using a fitted additive hazards model: its baseline, predictions, residuals and checks."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri, stdtr

from jaxsurv.core.additive.fit import NODES, solved_additive
from jaxsurv.core.additive.frailty import frailty_of
from jaxsurv.core.additive.integrals import Quadrature
from jaxsurv.core.additive.residuals import Fitted, martingale_residuals
from jaxsurv.core.inference import check_count
from jaxsurv.core.null_score import NullScore
from jaxsurv.data.columns import as_frame
from jaxsurv.data.risk_rows import RiskRows
from jaxsurv.models.additive import curves
from jaxsurv.models.additive.arrays import all_fixed, padded, panels_for, sample_of
from jaxsurv.models.additive.checks import check_fit
from jaxsurv.models.additive.diagnosis import check_not_negative
from jaxsurv.models.check import MOST_NULL_PATHS, Check
from jaxsurv.models.grids import check_level, time_grid, warn_of_recurrences, warn_of_unknown
from jaxsurv.models.randomness import check_seed, key_of
from jaxsurv.models.result import Result
from jaxsurv.numerics.padding import ladder, pad


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdditiveResult(Result):
    """A fit of additive hazards: `coef` lists the fixed effects, then the random effects' means.

    A mean cannot be negative, and near 0 its Wald statistic is too large. Its z and p are therefore
    those of the one-sided test of a fixed effect in its place. Likewise `wald_test` and
    `score_test` take every term as fixed, two-sided, if they test a random one.

    Its `details` hold ``events_due_to_x``, how many events each random effect is fitted to add;
    and the ``nodes`` and the relative ``error`` of the integrals over time.
    """

    _rows: RiskRows
    # The coefficients and covariance if every term is fixed. A fit saved in format 1 lacks them.
    _as_fixed: tuple[NDArray, NDArray] | None = None
    _sums_residuals = True

    def conf_int(self, level: float = 0.95, *, kind: str = "wald") -> pd.DataFrame:
        """As for any fit, but a random effect's lower limit is 0 unless its test rejects 0."""
        limits = super().conf_int(level, kind=kind)
        if self._as_fixed is not None:
            may_be_0 = (self._z_and_p()[1] >= 1 - level) | (limits["lower"] < 0)
            limits.loc[self._is_random & may_be_0, "lower"] = 0.0
        return limits

    def baseline(self, times: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The cumulative hazard where all covariates are 0, by time and any stratum.

        The columns are cumulative_hazard, which can fall between events; its se, lower and upper
        limit; and monotone, its running maximum. By default the times are up to 100 of the event
        times, and each stratum has those within its follow-up. Beyond that all is NaN.
        """
        level = check_level(level)
        rows, grid = self._rows, self._times(times)
        with jax.enable_x64(True):
            parts = curves.baselines(*self._fitted(), rows, grid)
            errors = curves.standard_errors(*self._fitted(), rows, grid)
        frames = []
        for part, se in zip(parts, errors, strict=True):
            cumulative, se = part.increment.cumsum(), np.where(part.known, se, np.nan)
            hazard, margin = part.read(cumulative), ndtri((1 + level) / 2) * se
            columns = {
                "cumulative_hazard": hazard,
                "se": se,
                "lower": hazard - margin,
                "upper": hazard + margin,
                "monotone": part.read(curves.running_maximum(cumulative)),
            }
            frame = pd.DataFrame(columns, pd.Index(grid, name="time"))
            frames.append(frame[part.known] if times is None else frame)
        table = frames[0]
        if rows.stratum_ids is not None:
            table = pd.concat(frames, keys=rows.stratum_ids, names=[rows.stratum_ids.name])
        warn_of_unknown(table["se"].to_numpy())
        return table

    def predict_survival(
        self, newdata: pd.DataFrame, times: ArrayLike | None = None
    ) -> pd.DataFrame:
        """The chance to outlast each of `times`: a row for each new row, a column for each time.

        It is averaged over the random effects, for covariates that stay as they are from time 0.
        Where the fitted hazard is negative, the curve stays level. By default the times are up to
        100 of the fit's event times. Beyond follow-up the chance is NaN, with a warning.
        """
        rows, newdata, grid = self._rows, as_frame(newdata), self._times(times)
        new, stratum = rows.design.matrix(newdata), rows.strata_of(newdata)
        check_not_negative(rows, new, newdata.index)
        hazard = np.empty((len(new), len(grid)))
        with jax.enable_x64(True):
            fit, quadrature = self._fitted()
            parts = curves.baselines(fit, quadrature, rows, grid)
            for number in np.unique(stratum):
                members = stratum == number
                hazard[members] = curves.monotone_hazard(fit, rows, parts[number], new[members])
        warn_of_unknown(hazard)
        if rows.recurrent and not rows.n_second:
            warn_of_recurrences("For the mean number, take minus the log.")
        return pd.DataFrame(np.exp(-hazard), newdata.index, pd.Index(grid, name="time"))

    def residuals(self) -> pd.Series:
        """The martingale residuals, under the caller's index: events less those expected."""
        with jax.enable_x64(True):
            fit, quadrature = self._fitted()
            values = martingale_residuals(fit._replace(sample=padded(fit.sample)), quadrature)
        return pd.Series(np.array(values)[: self.n_rows], self._rows.index, name="martingale")

    def check(self, *, n_resamples: int = 1000, seed: int | None = 0) -> Check:
        """Test each covariate's form and, as "omnibus", the whole model over time.

        The path of a term sums the martingale residuals up to each of its values. The omnibus path
        is, at each time, the largest absolute sum over the rows below a corner in all terms.
        """
        check_count("n_resamples", n_resamples, least=1, most=MOST_NULL_PATHS)
        with jax.enable_x64(True):
            return check_fit(*self._fitted(), self._rows, key_of(check_seed(seed)), n_resamples)

    @property
    def _is_random(self) -> NDArray[np.bool_]:
        return np.arange(len(self.coef)) >= len(self.coef) - self._rows.n_second

    def _z_and_p(self) -> tuple[pd.Series, pd.Series]:
        z, p = super()._z_and_p()
        if self._as_fixed is None:
            return z, p
        coef, cov = self._as_fixed
        z = z.mask(self._is_random, coef / np.sqrt(np.diag(cov)))
        return z, p.mask(self._is_random, stdtr(self.df, -z))

    def _tested(self, chosen: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
        if self._as_fixed is None or not self._is_random[chosen].any():
            return super()._tested(chosen)
        return self._as_fixed

    def _null_score(self, held: NDArray[np.bool_]) -> NullScore:
        fit, quadrature = self._fitted()
        sample, frailty = fit.sample, fit.frailty
        if self._is_random[held].any():
            sample, quadrature = sample_of(all_fixed(self._rows)), Quadrature(NODES, 1)
            frailty = frailty_of("gamma", None, None, 0, np.float64)
        return solved_additive(padded(sample), frailty, quadrature).null_score(held)

    def _times(self, times: ArrayLike | None) -> NDArray[np.float64]:
        return time_grid(times, self._rows.time[self._rows.event])

    def _fitted(self) -> tuple[Fitted, Quadrature]:
        """The fit as the core takes it, with rows that are not yet padded."""
        coef, sample, option = self._usable_coef(), sample_of(self._rows), self.options.get
        spread = option("frailty_variance"), option("frailty_shape")
        frailty = frailty_of(option("frailty", "gamma"), *spread, self._rows.n_second, np.float64)
        influence = pad(self._influence.to_numpy(), ladder(self.n_subjects))
        quadrature = Quadrature(int(self.details["nodes"]), panels_for(sample))
        return Fitted(sample, frailty, coef, influence), quadrature  # type: ignore[arg-type]
