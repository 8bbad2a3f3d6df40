"""The cumulative hazard of a Cox fit at its event times, and its variance."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data.rows import RiskRows
from jaxsurv.data.times import TOLERANCE
from jaxsurv.numerics.tally import summed_squares


class Baseline:
    """The cumulative hazard at each stratum's centre, as a step function.

    It is made from the core's `Steps` of a fit, in NumPy, and from their `own_hazard`.
    """

    def __init__(self, rows: RiskRows, steps: Any, own: NDArray) -> None:
        self._rows, self._own = rows, own[: len(rows.time)]
        self._steps = steps
        sets = self._steps.sets
        self._stratum = np.zeros(len(sets.time), int) if sets.stratum is None else sets.stratum
        stop = sets.stop[: len(rows.time)]
        self._places = np.unique(stop[rows.event])
        self.ends = pd.Series(rows.time).groupby(self._stratum[stop]).max().to_numpy()
        self.stratum, self.time = self._stratum[self._places], sets.time[self._places]
        self._cumulative = self._cumulate(self._steps.hazard)[self._places]
        self.hazard = self._cumulative * np.exp(-self._steps.level)

    def read(self, values: NDArray, stratum: NDArray, time: NDArray) -> NDArray:
        """Read a step function. It is 0 before its first step, and NaN after follow-up."""
        # With times replaced by their ranks, one whole number orders by stratum and then by time.
        distinct = np.unique(self.time)

        def position(stratum: NDArray, time: NDArray) -> NDArray:
            rank = np.searchsorted(distinct, time, side="right")
            return stratum.astype(np.int64) * (len(distinct) + 1) + rank

        reach = position(stratum, time * (1 + TOLERANCE))
        step = np.searchsorted(position(self.stratum, self.time), reach, side="right") - 1
        found = np.where((step >= 0) & (self.stratum[step] == stratum), values[step], 0)
        return np.where(time * (1 - TOLERANCE) <= self.ends[stratum], found, np.nan)

    def log_se(self, x: NDArray, cov: NDArray, influence: NDArray | None) -> NDArray:
        r"""Find the standard error of the log of the cumulative hazard at covariates `x`.

        `x` has a row for each stratum, and is measured from its centre.

        The hazard's derivative in the coefficients is :math:`q = \int (x - \bar x)\, d\Lambda`.
        Under the model its variance is :math:`\int d\Lambda / S_0 + q^\top V q`. Given the
        clusters' `influence` b on the coefficients, it is the sum over clusters of
        :math:`(\int dM / S_0 + q^\top b)^2`.
        """
        steps = self._steps
        q = self._cumulate(steps.hazard[:, None] * (x[self._stratum] - steps.mean))
        variance = self._cumulate(steps.hazard / steps.total)
        if influence is not None:
            variance, cov = self._robust(variance, q, influence), influence.T @ influence
        variance = (variance + (q @ cov * q).sum(axis=1))[self._places]
        return np.sqrt(np.maximum(variance, 0)) / self._cumulative

    def _robust(self, compensator: NDArray, q: NDArray, influence: NDArray) -> NDArray:
        """Add up the squares of the clusters' martingale integrals, and their products with q'b."""
        rows, sets, n = self._rows, self._steps.sets, len(self._rows.time)
        risk, stop = rows.weight * self._steps.risk[:n], sets.stop[:n]
        if sets.start is None:
            start, before = np.searchsorted(self._stratum, self._stratum[stop]), 0 * risk
        else:
            start, before = sets.start[:n], compensator[sets.start[:n]]
        # A row's integral is a + b × compensator, where a and b jump as it enters and leaves.
        a = np.append(risk * before, rows.weight * self._own - risk * compensator[stop])
        jump = np.column_stack([a, np.append(-risk, risk)])
        place, cluster = np.append(start, stop), np.tile(rows.cluster, 2)
        basis = np.column_stack([np.ones_like(compensator), compensator])

        total = np.zeros(len(basis))
        for own in pd.Series(place).groupby(self._stratum[place]).indices.values():
            stratum = self._stratum[place[own[0]]]
            first, end = np.searchsorted(self._stratum, [stratum, stratum + 1])
            squares = summed_squares(cluster[own], place[own] - first, jump[own], basis[first:end])
            total[first:end] = squares
        for size, function in zip(jump.T, basis.T, strict=True):
            change = np.zeros_like(q)
            np.add.at(change, place, size[:, None] * influence[cluster])
            total += 2 * function * (self._cumulate(change) * q).sum(axis=1)
        return total

    def _cumulate(self, increment: NDArray) -> NDArray:
        total = pd.DataFrame(increment).groupby(self._stratum).cumsum()
        return total.to_numpy().reshape(increment.shape)
