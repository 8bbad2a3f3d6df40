"""The curves and the score processes of a joint frailty model, from the parameters of a fit.

The parameters are σ and κ, the logs of the baseline rate and of the baseline hazard in each piece,
and the coefficients γ and α. The baselines are for the mean of the fitted subjects' covariates.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurv.data.rows import HistoryRows
from jaxsurv.models.calling import call_core
from jaxsurv.models.histories import recurrences_of
from jaxsurv.models.result import Result
from jaxsurv.postfit.model_check import ScoreProcess, times_among
from jaxsurv.postfit.model_curve import Derivatives, ModelCurve, Profiles, Uncertainty, Values

_LOG_HAZARDS = np.linspace(-30, 20, 1024)  # where the mean survival is tabled


class _Intensity(NamedTuple):
    """The rate of recurrences or the hazard of death, for a frailty of 1."""

    parameters: NDArray  # all q of the model
    starts: NDArray  # (k,) of its pieces; inf for those that are empty
    baseline: slice  # where its own parameters are
    coef: slice

    @classmethod
    def both(cls, fit: Result) -> list[_Intensity]:
        """Give the rate and the hazard, from either part of a fit."""
        parameters, starts, p = (
            fit._kept["parameters"],
            fit._kept["starts"],
            len(fit._usable_coef()),
        )
        k = starts.shape[1]
        ends = np.cumsum([2, k, k, p, p])
        places = list(map(slice, ends, ends[1:]))
        return [cls(parameters, starts[j], *places[j::2]) for j in (0, 1)]

    def by_piece(self, times: NDArray) -> NDArray:
        """(t, k) Give each piece's part in the cumulative baseline."""
        exposure = np.diff(np.minimum(times[:, None], np.append(self.starts, np.inf)))
        return exposure * np.exp(self.parameters[self.baseline])

    def shares(self, times: NDArray, ends: NDArray) -> NDArray:
        """(t, k) Give those parts as shares of the cumulative baseline at other times."""
        total = self.by_piece(ends).sum(axis=1, keepdims=True)
        return self.by_piece(times) / np.where(total > 0, total, 1)

    def ratio(self, x: NDArray) -> NDArray:
        """Give the factor by which centred covariates multiply the baseline."""
        return np.exp(x @ self.parameters[self.coef])


def _integral(parameters: NDArray, *seen: Any) -> Any:
    from jaxsurv.core.frailty_integral import Seen, log_integral_in_blocks

    return call_core(log_integral_in_blocks, Seen(*seen), *parameters[:2])


# Curves


@dataclass(frozen=True, eq=False, kw_only=True)
class _Curve(ModelCurve):
    """The mean over the frailty of the count νR, or of the survival exp(−ν^κ H)."""

    intensity: _Intensity

    def values(self, who: Profiles, times: NDArray) -> Values:
        total = self._cumulative(who, times)
        if self.quantity == "survival":
            total = np.exp(np.minimum(self._log_survival(total, 0), 0))
        return Values(total, np.ones_like(total, bool))

    def derivatives(self, who: Profiles, times: NDArray, value: NDArray) -> Derivatives:
        own, (effects, robust) = self.intensity, self.errors
        slope = np.zeros((len(times), len(own.parameters)))
        change = value * who.share  # for each unit of the log of the curve
        if self.quantity == "survival":
            in_log = partial(self._log_survival, self._cumulative(who, times))
            slope[:, :2] = np.column_stack([(change * in_log(j)).sum(axis=1) for j in (1, 2)])
            change = change * in_log(3)
        slope[:, own.baseline] = change.sum(axis=1, keepdims=True) * own.shares(times, times)
        slope[:, own.coef] = change @ (who.x - self.rows.x.mean(axis=0))
        # The baselines are among the parameters, so the subjects have no other effect.
        return Derivatives(slope, np.zeros((len(times), len(effects) if robust else 0)))

    def _cumulative(self, who: Profiles, times: NDArray) -> NDArray:
        ratio = self.intensity.ratio(who.x - self.rows.x.mean(axis=0))
        return np.outer(self.intensity.by_piece(times).sum(axis=1), ratio)

    def _log_survival(self, hazard: NDArray, which: int) -> NDArray:
        """Read the log of the mean survival, or for 1, 2 and 3 its derivative in σ, κ or log H."""
        at = np.log(np.clip(hazard, *np.exp(_LOG_HAZARDS[[0, -1]])))
        return self._splines[which](at) * (hazard > 0)

    @cached_property
    def _splines(self) -> list[Any]:
        """The mean survival is a function of H alone, so one table serves all predictions."""
        from scipy.interpolate import CubicSpline  # slow to import

        none = np.zeros_like(_LOG_HAZARDS)
        value, first, _ = _integral(
            self.intensity.parameters, none, none, none, np.exp(_LOG_HAZARDS)
        )
        return [CubicSpline(_LOG_HAZARDS, column) for column in (value, *first[[0, 1, 3]])]


def frailty_curve(fit: Result, rows: HistoryRows, part: str) -> ModelCurve:
    """Make the curve of one part, "recurrences" or "terminal", from that part's `fit`."""
    rate, hazard = _Intensity.both(fit)

    def uncertainty() -> Uncertainty:
        if fit.options["variance"] != "model":
            return Uncertainty(fit._kept["parameter_influence"], robust=True)
        cov = fit._kept["parameter_cov"]
        estimated, root = np.diag(cov) > 0, np.zeros_like(cov)
        root[np.ix_(estimated, estimated)] = np.linalg.cholesky(cov[np.ix_(estimated, estimated)]).T
        return Uncertainty(root, robust=False)

    curve = partial(_Curve, rows=rows, coef=fit._usable_coef(), uncertainty=uncertainty)
    if part == "terminal":
        meaning = "They are averaged over the frailty."
        deaths = rows.time[rows.terminal]
        return curve(quantity="survival", intensity=hazard, event_times=deaths, meaning=meaning)
    meaning = "They are averaged over the frailty, and count the events as if nobody died."
    return curve(quantity="mean", intensity=rate, event_times=rows.recurrence_time, meaning=meaning)


# Checks


def frailty_score_process(fit: Result, rows: HistoryRows, part: str) -> ScoreProcess:
    r"""Give the score for a change in one part's coefficients that lasts until the time t.

    For the recurrences, a subject adds :math:`x \{N(t) - E(\nu R \mid \text{data}) F(t)\}`, where F
    is the share of its cumulative rate R that has accrued by t. For death, :math:`\nu^\kappa H`
    takes the place of νR.
    """
    both, j = _Intensity.both(fit), int(part == "terminal")
    own, x, n = both[j], rows.x - rows.x.mean(axis=0), len(rows.time)
    totals = (each.by_piece(rows.time).sum(axis=1) * each.ratio(x) for each in both)
    _, first, second = _integral(own.parameters, recurrences_of(rows), rows.terminal, *totals)
    expected, change = -first[2 + j], -second[2 + j]

    # The derivatives of `expected` in all the parameters.
    moves = np.zeros((n, len(own.parameters)))
    moves[:, :2] = change[:2].T
    for each, through in zip(both, change[2:, :, None], strict=True):
        moves[:, each.baseline] = through * each.shares(rows.time, rows.time)
        moves[:, each.coef] = through * x
    # Through F, the baseline acts as if `expected` were that of the pieces before t.
    moves[:, own.baseline] -= expected[:, None] * own.shares(rows.time, rows.time)

    subject = np.flatnonzero(rows.terminal) if j else rows.recurrence_subject
    time = rows.time[subject] if j else rows.recurrence_time
    weighted, everything = rows.weight[:, None] * x, np.arange(len(own.parameters))
    others = np.delete(everything, own.coef)

    def steps() -> Iterator[tuple[NDArray, NDArray]]:
        for t in times_among(time):
            shares = own.shares(np.minimum(rows.time, t), rows.time)
            accrued = shares.sum(axis=1)
            slope = -(weighted.T * accrued) @ moves
            slope[:, own.baseline] -= (weighted.T * expected) @ shares
            residual = np.bincount(subject, time <= t, n) - expected * accrued
            yield weighted * residual[:, None], np.hstack([slope[:, own.coef], slope[:, others]])

    title = f"Proportional {'hazards' if j else 'rates'}, given the frailty"
    influence = fit._kept["parameter_influence"][:, others]
    return ScoreProcess(title, "time", times_among(time), steps(), np.arange(n), influence)
