"""The cumulative hazard of a Cox fit at its event times, and its variance."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data.rows import RiskRows
from jaxsurv.numerics.tally import summed_squares, sums_by, sums_from
from jaxsurv.postfit.model_curve import Derivatives, StepBaseline


class Baseline:
    """The cumulative hazard at each stratum's centre, as a step function.

    It is made from the core's `Steps` of a fit, in NumPy, and from their `own_hazard`.
    """

    def __init__(self, rows: RiskRows, steps: Any, own: NDArray, *, robust: bool) -> None:
        self._rows, self._own, self._is_robust = rows, own[: len(rows.time)], robust
        self._steps = steps
        sets = self._steps.sets
        self._stratum = np.zeros(len(sets.time), int) if sets.stratum is None else sets.stratum
        stop = sets.stop[: len(rows.time)]
        self._places = np.unique(stop[rows.event])
        self._cumulative = self._cumulate(self._steps.hazard)[self._places]
        self.steps = StepBaseline(
            time=sets.time[self._places],
            stratum=self._stratum[self._places],
            value=self._cumulative * np.exp(-self._steps.level),
            ends=pd.Series(rows.time).groupby(self._stratum[stop]).max().to_numpy(),
            pull_back=self._pull_back,
        )

    def read(self, values: NDArray, stratum: NDArray, time: NDArray) -> NDArray:
        """Read a step function. It is 0 before its first step, and NaN after follow-up."""
        found = np.append(0, values)[self.steps.step(stratum, time)]
        return np.where(self.steps.covers(stratum, time), found, np.nan)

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

    def _pull_back(self, factor: NDArray) -> Derivatives:
        """Differentiate sums of the hazards at the steps. `log_se` has the terms of one hazard."""
        rows, steps, places, n = self._rows, self._steps, self._places, len(self._rows.time)
        # An increment enters all the later steps of its stratum.
        later, stratum = np.pad(sums_from(factor), ((0, 0), (0, 1))), self.steps.stratum
        later = later[:, :-1] - later[:, np.searchsorted(stratum, stratum, side="right")]
        later *= np.exp(-steps.level)
        # Tied events have a place each, and these lie just before the place of their step.
        terms = steps.hazard[:, None] * np.column_stack([1 / steps.total, steps.mean])
        terms = np.add.reduceat(terms, np.append(0, places[:-1] + 1))
        slope = -later @ terms[:, 1:]
        if not self._is_robust:
            return Derivatives(slope, later * np.sqrt(terms[:, 0]))

        stop = steps.sets.stop[:n]
        last = np.searchsorted(places, stop, side="right")
        first = np.searchsorted(stratum, self._stratum[stop])
        if steps.sets.start is not None:
            first = np.searchsorted(places, steps.sets.start[:n], side="right")
        compensator = np.cumulative_sum(later * terms[:, 0], axis=1, include_initial=True)
        expected = steps.risk[:n] * (compensator[:, last] - compensator[:, first])
        by_row = rows.weight * (self._own * later[:, last - 1] - expected)
        return Derivatives(slope, sums_by(rows.cluster, by_row, len(rows.cluster_ids)))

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
