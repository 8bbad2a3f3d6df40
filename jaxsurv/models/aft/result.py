"""Using a fitted AFT model: time ratios, predictions, residuals and the check of its form."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsurv.core.aft.equation import RankEquation
from jaxsurv.core.aft.fit import aft_null_score
from jaxsurv.core.aft.form_check import check_form, martingale_residuals
from jaxsurv.core.aft.kaplan_meier import Curve, kaplan_meier
from jaxsurv.core.aft.options import rho_of
from jaxsurv.core.inference import check_choice, check_count
from jaxsurv.core.null_score import NullScore
from jaxsurv.data.columns import as_frame
from jaxsurv.data.messages import listing
from jaxsurv.data.rows import Rows
from jaxsurv.errors import DataWarning
from jaxsurv.models.aft.arrays import (
    centre_of,
    find_repeats,
    has_sparse_term,
    in_canonical_order,
    padded_sample,
    paths_to_try,
)
from jaxsurv.models.check import MOST_NULL_PATHS, Check, path_frame
from jaxsurv.models.fitting import warn
from jaxsurv.models.grids import beyond_follow_up, check_vector, time_grid, warn_of_unknown
from jaxsurv.models.randomness import check_seed, key_of
from jaxsurv.models.result import Result
from jaxsurv.numerics.padding import pad


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AFTResult(Result):
    r"""A fit of :math:`\log T = x^\top\beta + \varepsilon`: positive means longer times.

    Predictions take the distribution of ε from the weighted Kaplan-Meier curve of the residuals.
    For `gap_aft` they are of one gap. Those beyond the longest follow-up come with a warning.

    Its `details` hold the final ``smoothing`` matrix; an exact fit's ``loss`` and duality ``gap``;
    and the working ``correlation`` of least squares.
    """

    _rows: Rows

    def time_ratios(self, level: float = 0.95, *, kind: str = "wald") -> pd.DataFrame:
        """exp(coef), the factor by which one unit of a term stretches time, with its limits."""
        return self._ratios(level, kind)

    def predict_survival(
        self, newdata: pd.DataFrame, times: ArrayLike | None = None
    ) -> pd.DataFrame:
        """The chance to outlast each of `times`: a row for each new row, a column for each time.

        By default the times are up to 100 of the fit's event times. Where the curve of the
        residuals has ended, the chance is NaN, with a warning.
        """
        newdata, grid = as_frame(newdata), time_grid(times, self._rows.time[self._rows.event])
        with np.errstate(divide="ignore"), jax.enable_x64(True):
            points = np.log(grid)[None, :] - self._shift(newdata)[:, None]
            survival = np.array(jax.jit(Curve.survival_at)(self._curve, points))
        warn_of_unknown(survival, grid, self._rows.time.max())
        return pd.DataFrame(survival, newdata.index, pd.Index(grid, name="time"))

    def predict_quantile(self, newdata: pd.DataFrame, q: ArrayLike) -> pd.Series | pd.DataFrame:
        """The time by which a share `q` has failed: a Series, or a column for each of several.

        Where the curve of the residuals never falls that far, it is NaN, with a warning.
        """
        table = self._quantiles(newdata, check_vector("q", q, 1))
        return table if np.ndim(q) else table.iloc[:, 0]

    def predict_median(self, newdata: pd.DataFrame) -> pd.Series:
        """The time by which half have failed, as in `predict_quantile`."""
        return self._quantiles(newdata, np.array([0.5])).iloc[:, 0].rename("median")

    def residuals(self, kind: str = "log-time") -> pd.Series:
        """A residual for each row of the fit, under the caller's index.

        "log-time" is log t − x'β, censored where the row is. "cox-snell" is the Nelson-Aalen
        hazard of those residuals, at the row's own. "martingale" is the event flag less that.
        """
        check_choice("kind", kind, ["log-time", "cox-snell", "martingale"])
        rows, coef = self._rows, self._usable_coef()
        if kind == "log-time":
            return pd.Series(np.log(rows.time) - rows.x @ coef, rows.index, name=kind)
        with jax.enable_x64(True):
            values = np.array(martingale_residuals(padded_sample(rows), coef))[: self.n_rows]
        values = values if kind == "martingale" else rows.event - values
        return pd.Series(values, rows.index, name=kind)

    def check(self, *, n_resamples: int = 1000, seed: int | None = 0) -> Check:
        """Test each covariate's form, by its cumulative martingale residuals and null paths."""
        check_count("n_resamples", n_resamples, least=1, most=MOST_NULL_PATHS)
        sample, coef = padded_sample(self._rows), self._usable_coef()
        influence = pad(self._influence.to_numpy(), len(sample.x))
        with jax.enable_x64(True):
            key = key_of(check_seed(seed))
            found = check_form(sample, coef, influence, influence.T @ influence, key, n_resamples)
            grid, observed, null, statistic, p = map(np.array, found)
        unit = self._rows.weight.max()  # back to the caller's weights
        grid = grid + centre_of(self._rows)[:, None]
        notes = ("A term with only two values fits any form, and has no p-value.",)
        return Check(
            statistic=pd.Series(unit * statistic, self.coef.index, name="statistic"),
            p=pd.Series(p, self.coef.index, name="p"),
            _paths={
                term: path_frame(term, grid[k], unit * observed[k], unit * null[:, k])
                for k, term in enumerate(self.coef.index)
            },
            _title="Cumulative residuals",
            _notes=notes if np.isnan(p).any() else (),
        )

    def _null_score(self, held: NDArray[np.bool_]) -> NullScore:
        option, sample = self.options.get, padded_sample(self._rows)
        distinct, repeats = find_repeats(self._rows)
        # Least squares keeps none of these options, and is tested by its Gehan start.
        path = option("algorithm") or paths_to_try("auto", "adaptive", distinct)[-1]
        rho = rho_of(option("rank_weight", "gehan"), option("rho"))
        if path == "sorted":
            sample, repeats = in_canonical_order(sample), None
        equation = RankEquation(rho, path, path == "sorted" and has_sparse_term(self._rows))
        return aft_null_score(sample, held, option("smoothing"), equation, repeats)

    def _shift(self, newdata: pd.DataFrame) -> NDArray[np.float64]:
        return (self._rows.design.matrix(newdata) - centre_of(self._rows)) @ self._usable_coef()

    @cached_property
    def _curve(self) -> Curve:
        log_time, event, x, weight, _ = padded_sample(self._rows)
        with jax.enable_x64(True):
            curve = jax.jit(kaplan_meier)(log_time - x @ self._usable_coef(), event, weight)
            return jax.tree.map(np.array, curve)

    def _quantiles(self, newdata: pd.DataFrame, levels: NDArray) -> pd.DataFrame:
        if (levels == 0).any():
            raise ValueError("q must be above 0")
        newdata = as_frame(newdata)
        shift = self._shift(newdata)
        with jax.enable_x64(True):
            residual = np.array(jax.jit(Curve.quantile)(self._curve, levels))
        time = np.exp(shift[:, None] + residual[None, :])
        doubts = beyond_follow_up(time, self._rows.time.max())
        if (beyond := np.isnan(residual)).any():
            doubts.append(
                f"The quantile {listing(levels[beyond])} lies beyond the curve of the residuals, "
                f"which ends when {1 - self._curve.survival[-1]:.1%} have failed, so it is NaN."
            )
        if doubts:
            warn(DataWarning(" ".join(doubts)))
        return pd.DataFrame(time, newdata.index, pd.Index(levels, name="q"))
