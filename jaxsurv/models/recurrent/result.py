"""Using a joint fit: both models' tables, the mean number of recurrences, and the checks."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsurv.core.inference import check_choice, check_count
from jaxsurv.core.null_score import NullScore
from jaxsurv.core.recurrent.checks import OVER_TIME, ScoreCheck, check_recurrences, check_terminal
from jaxsurv.core.recurrent.exits import Models
from jaxsurv.core.recurrent.fit import recurrent_null_score
from jaxsurv.core.recurrent.huang_wang import huang_wang_null_score
from jaxsurv.core.recurrent.mean import ASSUMPTIONS, mean_count
from jaxsurv.data.columns import as_frame
from jaxsurv.data.histories import HistoryRows
from jaxsurv.data.messages import count
from jaxsurv.errors import DataWarning
from jaxsurv.models.check import MOST_NULL_PATHS, Check, path_frame
from jaxsurv.models.fitting import warn
from jaxsurv.models.grids import time_grid, warn_of_unknown
from jaxsurv.models.randomness import check_seed, key_of
from jaxsurv.models.recurrent.arrays import padded_histories
from jaxsurv.models.report import Report
from jaxsurv.models.result import Result
from jaxsurv.numerics.padding import pad


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TerminalResult(Result):
    """The model of the terminal event in a joint fit."""

    _rows: HistoryRows

    def _null_score(self, held: NDArray[np.bool_]) -> NullScore:
        return _joint_null_score(self, self._rows, np.append(np.zeros_like(held), held))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointResult(Result):
    """A fit of recurrences, with that of the terminal event.

    Attributes
    ----------
    terminal : Result
        The model of the terminal event.
    """

    terminal: Result
    _joint_cov: NDArray[np.float64]
    _rows: HistoryRows | None = None  # a `huang_wang` fit that was saved in format 1 lacks them

    @property
    def joint_cov(self) -> pd.DataFrame:
        """The covariance of all coefficients, under "recurrences" and "terminal"."""
        parts = {"recurrences": self.coef, "terminal": self.terminal.coef}
        names = pd.concat(parts).index
        return pd.DataFrame(self._joint_cov.copy(), names, names)

    def summary(self) -> Report:
        """The tables of both models."""
        terminal = self.terminal
        heading = [terminal._title, count(terminal.n_events, "event")]
        notes = [note for note in terminal.notes if note not in self.notes]
        return super().summary()._then(Report(heading, terminal._shown(), notes))

    def _null_score(self, held: NDArray[np.bool_]) -> NullScore:
        if self._rows is None:
            return super()._null_score(held)
        return _joint_null_score(self, self._rows, np.append(held, np.zeros_like(held)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RecurrentResult(JointResult):
    """A fit of `recurrent_aft`. In both models a positive coefficient means later events.

    Attributes
    ----------
    artificial_censoring : float
        The share of the recurrences that were set aside to make subjects comparable. For the two
        pair kernels it is the mean over pairs.
    """

    artificial_censoring: float
    _rows: HistoryRows

    def time_ratios(self, level: float = 0.95, *, kind: str = "wald") -> pd.DataFrame:
        """exp(coef), the factor by which one unit of a term delays recurrences, with its limits."""
        if self.options["event_model"] != "aft":
            raise ValueError("under event_model='shift' a coefficient is a time, not a log ratio")
        return self._ratios(level, kind)

    def predict_mean(
        self, newdata: pd.DataFrame, times: ArrayLike | None = None, *, assume: str = "frailty"
    ) -> pd.DataFrame:
        """The mean number of recurrences by each of `times`, had nobody died.

        It has a row for each new row and a column for each time, and is NaN, with a warning,
        beyond all follow-up. Unlike the coefficients, it cannot be found without an assumption on
        what the dead would have had. "frailty" takes a subject's level of risk, whatever its law,
        for the only link between its recurrences and its exit. "independence" takes there to be
        none, and so gives the mean among survivors.
        """
        check_choice("assume", assume, ASSUMPTIONS)
        rows, newdata = self._rows, as_frame(newdata)
        grid = time_grid(times, rows.recurrence_time)
        exit = self._residuals(rows.time, rows.x)
        events = self._residuals(rows.recurrence_time, rows.x[rows.recurrence_subject])
        order, rounding = np.argsort(events), 1e-10 * np.ptp(exit)
        events = events[order]
        mean = mean_count(events, rows.recurrence_subject[order], exit + rounding, assume)
        points = self._residuals(
            np.append(0, grid)[None, :], rows.design.matrix(newdata)[:, None, :]
        )
        mean = np.append(0.0, mean)[np.searchsorted(events, points + rounding, side="right")]
        at_entry, mean, points = mean[:, 0], mean[:, 1:], points[:, 1:]
        if (early := at_entry > 0.01 * mean.max(axis=1)).any():
            message = f"For {count(early.sum(), 'new row')}, the shift model moves recurrences to"
            warn(DataWarning(f"{message} before time 0, so it does not hold there. Try 'aft'."))
        mean = np.where(points > exit.max() + rounding, np.nan, mean)
        warn_of_unknown(mean, grid, rows.time.max())
        return pd.DataFrame(mean, newdata.index, pd.Index(grid, name="time"))

    def check(self, *, n_resamples: int = 1000, seed: int | None = 0) -> Check:
        """Test the models "terminal" and "recurrences", by the supremum of their scores' paths."""
        check_count("n_resamples", n_resamples, least=1, most=MOST_NULL_PATHS)
        histories, eta = padded_histories(self._rows), self.terminal._usable_coef()
        coef, p = np.append(self.coef, eta), len(eta)
        influence = pad(np.hstack([self._influence, self.terminal._influence]), len(histories.x))
        models = Models(self.options["event_model"], self.options["terminal_model"])
        with jax.enable_x64(True):
            draws = key_of(check_seed(seed)), n_resamples
            first = check_terminal(histories, models.terminal, eta, influence[:, p:], *draws)
            second = check_recurrences(histories, models, coef, influence, *draws)
            return _as_check({"terminal": first, "recurrences": second}, models, self.n_events)

    def _residuals(self, time: NDArray, x: NDArray) -> NDArray[np.float64]:
        effect = ((x - self._rows.x.mean(axis=0)) * self._usable_coef()).sum(axis=-1)
        with np.errstate(divide="ignore"):
            return (np.log(time) if self.options["event_model"] == "aft" else time) - effect


def _joint_null_score(fit: Result, rows: HistoryRows, held: NDArray[np.bool_]) -> NullScore:
    """The flags are for the coefficients of the recurrences, and then of the terminal event."""
    histories, options = padded_histories(rows), fit.options
    if fit.model == "huang_wang":
        return huang_wang_null_score(histories, held, options["ties"])
    models = Models(options["event_model"], options["terminal_model"])
    rank_weight = options.get("terminal_rank_weight", "logrank")
    return recurrent_null_score(histories, held, models, rank_weight, options["kernel"])


def _as_check(tests: dict[str, ScoreCheck], models: Models, n_recurrences: int) -> Check:
    """The core's tests, by name."""
    found = {name: jax.device_get(test) for name, test in tests.items()}
    axes = {"terminal": "time"} if models.terminal in OVER_TIME else {}
    share = found["recurrences"].events / n_recurrences
    note = f"The second test censors all subjects alike, and sees {share:.0%} of the recurrences."
    return Check(
        statistic=pd.Series({n: float(t.statistic) for n, t in found.items()}, name="statistic"),
        p=pd.Series({name: float(test.p_value) for name, test in found.items()}, name="p"),
        _paths={
            name: path_frame(axes.get(name, "residual"), *test[:3]) for name, test in found.items()
        },
        _title="Cumulative scores",
        _notes=(note,),
    )
