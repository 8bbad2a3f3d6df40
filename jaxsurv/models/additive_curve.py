"""The curve that an additive model predicts. Where the fitted hazard is negative, it is level."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data.rows import RiskRows
from jaxsurv.models.additive_hazard import (
    Baseline,
    FittedHazard,
    check_not_negative,
    running_maximum,
    split,
)
from jaxsurv.numerics.tally import sums_by
from jaxsurv.postfit.model_curve import Derivatives, ModelCurve, Profiles, Values

_BLOCK = 2**20  # the most predictions that are held at once, as new rows times steps


@dataclass(frozen=True, eq=False, kw_only=True)
class AdditiveCurve(ModelCurve):
    """Each subject's cumulative hazard is the running maximum of the fitted one.

    The derivatives are those of the fitted one, which has the same errors in large samples wherever
    the true hazard is positive (Lin and Ying 1994, section 2).
    """

    rows: RiskRows
    hazard: FittedHazard

    def coded(self, newdata: pd.DataFrame) -> NDArray:
        x = super().coded(newdata)
        check_not_negative(self.rows, x, newdata.index)
        return x

    def values(self, who: Profiles, times: NDArray) -> Values:
        total, known = (np.empty((len(who.x), len(times)), kind) for kind in (float, bool))
        fixed = split(self.rows, who.x)[0] @ split(self.rows, self.coef)[0]
        order, baselines = np.argsort(fixed), self.hazard.baselines(times)
        for stratum in np.unique(who.stratum):
            own, baseline = order[who.stratum[order] == stratum], baselines[stratum]
            total[own] = self._monotone(baseline, fixed[own], split(self.rows, who.x[own])[1])
            known[own] = baseline.known
        return Values(total.T if self.quantity == "mean" else np.exp(-total.T), known.T)

    def derivatives(self, who: Profiles, times: NDArray, value: NDArray) -> Derivatives:
        change = who.share * (np.ones_like(value) if self.quantity == "mean" else -value)
        baselines = self.hazard.baselines(times)
        slope, direct = self.hazard.effects(times, sums_by(who.stratum, change, len(baselines)))
        for stratum in np.unique(who.stratum):
            own, grid = who.stratum == stratum, _only(baselines[stratum], False)
            z, x = split(self.rows, who.x[own])
            elapsed = _while_observed(grid, grid.time)[grid.asked]
            slope[:, : z.shape[1]] += elapsed[:, None] * (change[:, own] @ z)
            if x.size:
                by_mean = self.hazard.due_to_x(x, grid.time)[1].swapaxes(1, 2)
                by_mean = _while_observed(grid, by_mean)[..., grid.asked]
                slope[:, z.shape[1] :] += np.einsum("tm,mqt->tq", change[:, own], by_mean)
        return Derivatives(slope, direct)

    def _monotone(self, baseline: Baseline, fixed: NDArray, x: NDArray) -> NDArray:
        """Give the running maxima at the times asked for, for rows in the order of `fixed`.

        A row adds at least the hazard `fixed`, and at most the means of its random effects besides.
        Between those bounds few steps can hold a maximum, and fewer still for rows that are alike.
        So the rows are halved until their steps are few, and the work is about linear in them.
        """
        most = (fixed + x @ split(self.rows, self.coef)[1]).max()
        grid = _only(baseline, _may_be_highest(baseline, fixed[0], most))
        if len(x) > 1 and len(x) * len(grid.time) > _BLOCK:
            halves = zip(np.array_split(fixed, 2), np.array_split(x, 2), strict=True)
            return np.concatenate([self._monotone(grid, *half) for half in halves])
        added = np.outer(fixed, grid.time)
        if x.size:
            added += self.hazard.due_to_x(x, grid.time)[0].sum(axis=2)
        return running_maximum(grid.cumulative + _while_observed(grid, added))[:, grid.asked]


def _while_observed(grid: Baseline, cumulative: NDArray) -> NDArray:
    """Leave out what accrues along the last axis while nobody is at risk."""
    if grid.observed.all():
        return cumulative
    return (grid.observed * np.diff(cumulative, prepend=0)).cumsum(axis=-1)


def _may_be_highest(grid: Baseline, least: float, most: float) -> NDArray[np.bool_]:
    """Flag the steps that may hold a running maximum, for an added hazard between two bounds.

    The others are lower than an earlier step even with the `most`, or even with the `least` are
    lower than a later one that comes before the next time asked for.
    """
    elapsed = _while_observed(grid, grid.time)
    low, high = grid.cumulative + least * elapsed, grid.cumulative + most * elapsed
    stretch = np.searchsorted(np.sort(grid.asked), np.arange(len(low)))
    later = pd.Series(low[::-1]).groupby(stretch[::-1]).cummax().to_numpy()[::-1]
    return (low >= later) & (high >= running_maximum(high))


def _only(grid: Baseline, wanted: NDArray[np.bool_] | bool) -> Baseline:
    """Keep the `wanted` steps, the times asked for, and both ends of any break in follow-up."""
    kept = wanted | np.diff(grid.observed, append=grid.observed[-1])
    kept[grid.asked] = True
    asked = np.cumsum(kept)[grid.asked] - 1
    return Baseline(grid.time[kept], grid.cumulative[kept], grid.observed[kept], asked, grid.known)
