"""Cumulative hazards of a fit, at the times that a user asks for."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.core.additive.frailty import Frailty
from jaxsurv.core.additive.integrals import Quadrature
from jaxsurv.core.additive.residuals import Fitted, baseline_curve, baseline_se
from jaxsurv.data.risk_rows import RiskRows
from jaxsurv.data.ties import same_time
from jaxsurv.models.additive.arrays import padded, split
from jaxsurv.numerics.padding import ladder, pad

_BLOCK = 2**20  # new rows times places, at once


class Baseline(NamedTuple):
    """The baseline of one stratum, on a grid that includes the times asked for."""

    time: NDArray[np.float64]  # (g,) ascending, up to the last of those times
    increment: NDArray  # (g,)
    observed: NDArray[np.bool_]  # (g,) whether anyone was at risk since the time before
    asked: NDArray[np.intp]  # the place of each of those times
    known: NDArray[np.bool_]  # whether it lies within the stratum's follow-up

    def read(self, cumulative: NDArray) -> NDArray[np.float64]:
        """Take the times asked for from the last axis."""
        return np.where(self.known, cumulative[..., self.asked], np.nan)


def baselines(
    fit: Fitted, quadrature: Quadrature, rows: RiskRows, times: NDArray
) -> list[Baseline]:
    """The baseline of each stratum. The `fit` is not padded."""
    stratum = _strata(rows)
    ends = pd.Series(rows.time).groupby(stratum).max().to_numpy()
    times = _tied_to(times, rows.time)
    marks = np.minimum(times[None, :], ends[:, None])
    sample = jax.tree.map(lambda column: pad(column, len(column) + marks.size), fit.sample)
    sample.time[len(stratum) :] = marks.ravel()
    if sample.stratum is not None:
        sample.stratum[len(stratum) :] = np.repeat(np.arange(len(ends)), len(times))
    curve = jax.device_get(baseline_curve(fit._replace(sample=padded(sample)), quadrature))

    of_place = np.zeros(len(curve.time)) if curve.stratum is None else curve.stratum
    bounds, found = np.searchsorted(of_place, np.arange(len(ends) + 1)), []
    for number, wanted in enumerate(marks):
        part = slice(*bounds[number : number + 2])
        time, first, place = np.unique(curve.time[part], return_index=True, return_inverse=True)
        increment, observed = np.bincount(place, curve.increment[part]), curve.observed[part][first]
        asked = np.searchsorted(time, wanted)
        used, known = slice(asked.max() + 1), times <= ends[number]
        found.append(Baseline(time[used], increment[used], observed[used], asked, known))
    return found


def _tied_to(times: NDArray, data: NDArray) -> NDArray[np.float64]:
    """Replace each time that misses one of the `data` only by rounding with that one."""
    data = np.unique(data)
    after = np.searchsorted(data, times)
    for near in data[np.maximum(after - 1, 0)], data[np.minimum(after, len(data) - 1)]:
        times = np.where(np.isfinite(times) & same_time(times, near), near, times)
    return times


def standard_errors(fit: Fitted, quadrature: Quadrature, rows: RiskRows, times: NDArray) -> NDArray:
    """(strata, times) Those of the baseline."""
    stratum = _strata(rows)
    n_strata = int(stratum.max()) + 1
    unit = np.unique(rows.cluster * n_strata + stratum, return_inverse=True)[1]
    fit, unit = fit._replace(sample=padded(fit.sample)), pad(unit, ladder(len(unit)))
    times = _tied_to(times, rows.time)
    return np.array([baseline_se(fit, time, unit, quadrature, n_strata) for time in times]).T


def monotone_hazard(fit: Fitted, rows: RiskRows, baseline: Baseline, new: NDArray) -> NDArray:
    """(new rows, times) The running maximum of each new row's cumulative hazard, from 0."""
    distinct, which = np.unique(new, axis=0, return_inverse=True)
    (z, x), (fixed, mean) = split(rows, distinct), split(rows, np.asarray(fit.coef))
    size = max(1, _BLOCK // len(baseline.time))
    blocks = []
    for first in range(0, len(distinct), size):
        added = np.outer(z[first : first + size] @ fixed, baseline.time)
        if len(mean):
            added += _due_to_x(fit.frailty, mean, x[first : first + size], baseline.time)
        increments = baseline.increment + baseline.observed * np.diff(added, prepend=0)
        blocks.append(baseline.read(running_maximum(increments.cumsum(axis=1))))
    return np.concatenate(blocks)[which]


def running_maximum(cumulative: NDArray) -> NDArray[np.float64]:
    """Along the last axis, starting from 0."""
    return np.maximum.accumulate(np.maximum(cumulative, 0), axis=-1)


def _due_to_x(frailty: Frailty, mean: NDArray, x: NDArray, time: NDArray) -> NDArray:
    exposure = (x[:, None, :] * time[None, :, None]).reshape(-1, len(mean))
    hazard = _cumulative_hazard(frailty, pad(exposure, ladder(len(exposure))), mean)
    return np.asarray(hazard)[: len(exposure)].sum(axis=1).reshape(len(x), -1)


_cumulative_hazard = jax.jit(Frailty.cumulative_hazard)


def _strata(rows: RiskRows) -> NDArray[np.intp]:
    return np.zeros_like(rows.cluster) if rows.stratum is None else rows.stratum
