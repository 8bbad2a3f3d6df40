"""The unsmoothed Gehan loss as a sum of hinges, which one sort evaluates without listing them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from jaxsurv.core.sample import Sample
from jaxsurv.numerics.hinge_lp import Convex, Hinges, HingeSolution, Tangent, minimize_source

# In standard deviations of log time. A solution ties some residuals, but only up to rounding.
TIE = 1e-10


class DistinctRows(NamedTuple):
    """The distinct rows of positive weight, centred and scaled."""

    y: NDArray  # (m,)
    x: NDArray  # (m, p)
    weight: NDArray  # (m,) adds up to 1
    deaths: NDArray  # (m,) the part of that weight that ended in an event
    y_unit: float
    x_unit: NDArray  # (p,)


def distinct_rows(sample: Sample) -> DistinctRows | None:
    """Merge equal rows and standardise them; None if there is nothing to fit."""
    table = np.column_stack([np.asarray(sample.log_time, float), np.asarray(sample.x, float)])
    weight = np.ones(len(table)) if sample.weight is None else np.asarray(sample.weight, float)
    live = np.flatnonzero(weight)
    live = live[np.lexsort(table[live].T)]
    table, weight = table[live], weight[live]
    deaths = weight * np.asarray(sample.event)[live]
    if not (np.isfinite(table).all() and (weight > 0).all() and 0 < deaths.sum() < np.inf):
        return None

    first = np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(axis=1)))
    weight, deaths = (np.add.reduceat(part, first) / weight.sum() for part in (weight, deaths))
    table = table[first] - table[0]  # so that a constant column is exactly 0
    table -= weight @ table
    unit = np.sqrt(weight @ table**2)
    unit[unit == 0] = 1.0
    table /= unit
    return DistinctRows(table[:, 0].copy(), table[:, 1:].copy(), weight, deaths, unit[0], unit[1:])


def is_identified(rows: DistinctRows) -> bool:
    """Whether the loss rises in every direction, so that its minimisers are bounded.

    It does not if the events lie in a hyperplane of covariates that has no row on one side.
    """
    x = rows.x - rows.x[rows.deaths > 0].mean(axis=0)
    events = x[rows.deaths > 0]
    variance, axes = np.linalg.eigh(events.T @ events / len(events))
    across = x @ axes[:, variance < 1e-12]
    if across.size == 0:
        return True
    if np.linalg.eigvalsh(across.T @ across / len(across))[0] < 1e-12:
        return False
    # Rows lie on every side if and only if some positive weights balance them.
    return nnls(across.T, -across.mean(axis=0))[1] < 1e-9


class GehanPairs:
    """The hinges ``lead[a] * weight[b] * max(e[b] - e[a], 0)`` of all pairs, as a source."""

    def __init__(self, rows: DistinctRows, lead: NDArray) -> None:
        self.rows = rows
        self.total = lead.sum()
        self.lead = lead / self.total
        self.size = len(lead) * int(np.count_nonzero(lead)) // 2

    def minimize(self, start: NDArray, target: NDArray) -> HingeSolution:
        solution = minimize_source(self, start, target=target / self.total)
        return solution._replace(loss=solution.loss * self.total, gap=solution.gap * self.total)

    def tangent(self, coef: NDArray) -> Tangent:
        return self._sweep(coef)[0]

    def split(self, coef: NDArray, count: int) -> tuple[Hinges, Convex]:
        y, x, weight = self.rows[:3]
        residual = y - x @ coef
        order = np.argsort(residual)
        lags = range(1, 3 + 2 * count // len(order))
        low = np.concatenate([order[:-lag] for lag in lags])
        high = np.concatenate([order[lag:] for lag in lags])
        # A pair's two hinges share a kink, and differ by a linear term that stays in the rest.
        pair_weight = self.lead[low] * weight[high] + self.lead[high] * weight[low]
        direction = x[high] - x[low]
        length = np.sqrt(np.einsum("kp,kp->k", direction, direction))
        near = np.flatnonzero((pair_weight > 0) & (length > TIE))
        if len(near) > count:
            distance = (residual[high] - residual[low])[near] / length[near]
            near = near[np.argpartition(distance, count)[:count]]
        low, high = low[near], high[near]
        hinges = Hinges(pair_weight[near], y[low] - y[high], direction[near])

        def rest(coef: NDArray) -> Tangent:
            whole, order = self._sweep(coef)
            place = np.empty_like(order)
            place[order] = np.arange(len(order))
            # Ties must fall the same way in both tangents, so the sort decides them.
            part = hinges.tangent(coef, on=place[low] > place[high])
            return Tangent(whole.value - part.value, whole.slope - part.slope)

        return hinges, rest

    def _sweep(self, coef: NDArray) -> tuple[Tangent, NDArray]:
        """The tangent and the order of the residuals: given that order, the loss is linear."""
        residual = self.rows.y - self.rows.x @ coef
        order = residual.argsort()
        lead, weight = self.lead[order], self.rows.weight[order]
        factor = np.empty_like(residual)
        factor[order] = weight * lead.cumsum() - lead * weight[::-1].cumsum()[::-1]
        return Tangent(factor @ residual, -factor @ self.rows.x), order
