"""Unsmoothed rank estimates of the AFT model, by linear programming on the host.

Gehan's loss is a sum of hinges, one for each pair of rows, and `numerics.hinge_lp` finds its exact
minimum. The other rank weights solve a sequence of weighted Gehan problems. The pairs are never
listed: one sort gives the loss and a subgradient, and only those near a tie enter a program.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from jaxsurv.core.equation import Problem, Root
from jaxsurv.core.resampling import Refit
from jaxsurv.core.sample import Sample
from jaxsurv.numerics.hinge_lp import (
    GAP_TOLERANCE,
    Convex,
    Hinges,
    HingeSolution,
    Tangent,
    minimize_source,
)
from jaxsurv.numerics.tally import Tally

# In standard deviations of log time. A solution ties some residuals, but only up to rounding.
TIE = 1e-10


@dataclass(frozen=True)
class ExactRefit(Refit):
    """Solve a rank problem without its smoothing.

    The unsmoothed score has no slope, so the root keeps the sandwich of the smooth fit.
    """

    on_host = True

    def find_root(self, problem: Any, smooth: Any) -> tuple[Root, dict[str, Any]]:
        """The exact root, with the details that `fit_aft` describes."""
        if isinstance(smooth.coef, jax.core.Tracer):
            raise TypeError("method='exact' calls HiGHS, so it cannot run under jit, vmap or grad")
        problem, smooth = jax.device_get((problem, smooth))
        found = self._solve(problem, smooth, problem.weight, None)
        se = np.linalg.norm(smooth.sandwich.influence, axis=0)
        details = {"loss": found.loss, "gap": found.gap}
        if problem.equation.rho is not None:
            details["cycled"], details["spread"] = found.cycled, np.max(found.spread / se)
            details["imbalance"] = np.max(np.abs(smooth.sandwich.bread @ found.score) / se)
        coef, steps = found.coef.astype(smooth.coef.dtype), found.iterations
        root = smooth._replace(coef=coef, converged=found.converged, iterations=steps)
        return jax.device_put((root, details))

    def __call__(self, problem: Problem, root: Root, weight: Array, target: Array) -> Any:
        return self._solve(problem, root, weight, target).coef

    def _solve(self, problem: Any, near: Root, weight: Array, target: Any) -> "ExactSolution":
        sample = Sample(problem.data.log_time, problem.data.event, problem.data.x, weight)
        start = np.where(near.converged, near.coef, np.nan)
        return solve_exact(sample, start, rho=problem.equation.rho, target=target)


class ExactSolution(NamedTuple):
    """An unsmoothed rank estimate. If it has not converged, its floats are all NaN."""

    coef: NDArray  # (p,)
    converged: bool
    iterations: int  # weighted Gehan problems solved: 1 for Gehan itself
    loss: float  # the minimum of the weighted Gehan problem that gave `coef`, less target @ coef
    gap: float  # that problem's duality gap
    score: NDArray  # (p,) U(coef) - target; U is a step function, so this is seldom 0
    cycled: bool  # the iteration ended in a cycle and not at a fixed point
    spread: NDArray  # (p,) the range of each coefficient over the cycle


def solve_exact(
    sample: Sample,
    start: ArrayLike,
    *,
    rho: float | None = None,
    target: ArrayLike | None = None,
    max_iterations: int = 200,
) -> ExactSolution:
    r"""Solve an unsmoothed rank estimating equation, :math:`U(\beta) = R`.

    With :math:`e = y - x^\top\beta` and :math:`W = \sum_a w_a`, Gehan's :math:`U` is the
    gradient of

    .. math:: L(\beta) = W^{-2} \sum_{a,b} w_a w_b \delta_a \max(e_b - e_a, 0),

    and :math:`L - R^\top\beta` is minimised exactly. The G-rho family has

    .. math:: U(\beta) = W^{-1} \sum_a w_a \delta_a \hat S(e_a-)^\rho (x_a - S_{1a} / S_{0a}),

    where :math:`S_{0a}` and :math:`S_{1a}` sum :math:`w_b` and :math:`w_b x_b` over
    :math:`e_b \ge e_a`, and :math:`\hat S` is the weighted Kaplan-Meier curve of the residuals.
    Freezing :math:`\hat S^\rho / S_0` leaves a weighted Gehan problem, which is solved repeatedly.
    A fixed point is a root in the only sense that a step function allows: :math:`U = R` once tied
    pairs may count in part. Of a cycle, the member with the smallest score is returned.
    When residuals fall on a lattice, there can be fixed points a standard error apart, each with a
    large score, so judge `score` even if there is no cycle.

    The result is not converged if there is no solution, or if the data leave a coefficient
    unbounded, as a group without events does.

    Parameters
    ----------
    sample : Sample
        With finite values in its rows of positive weight. Clusters play no part.
    start : (p,) array
        Best within a few standard errors of the answer.
    rho : float, optional
        None for Gehan, 0 for log-rank, 1 for Prentice-Wilcoxon.
    target : (p,) array, optional
        :math:`R`; zero by default.
    max_iterations : int
        The most weighted Gehan problems to solve.

    References
    ----------
    Jin, Lin, Wei and Ying (2003), Biometrika 90, 341-353.
    """
    start = np.asarray(start, float)
    target = np.zeros_like(start) if target is None else np.asarray(target, float)
    rows = _distinct_rows(sample)
    if rows is None or not _is_identified(rows) or not np.isfinite(start).all():
        return _failure(len(start), 0)

    coef_unit = rows.y_unit / rows.x_unit
    start, target = start / coef_unit, target / rows.x_unit
    if rho is None:
        iterations, cycle = 1, [_GehanPairs(rows, rows.deaths).minimize(start, target)]
    else:
        iterations, cycle = _reweight(rows, start, target, rho, max_iterations)
    if not (cycle and cycle[0].converged):
        return _failure(len(start), iterations)

    scores = [_score(rows, member.coef, rho)[0] - target for member in cycle]
    best = np.argmin(np.square(scores).sum(axis=1))
    return ExactSolution(
        coef=cycle[best].coef * coef_unit,
        converged=True,
        iterations=iterations,
        loss=float(cycle[best].loss * rows.y_unit),
        gap=float(cycle[best].gap * rows.y_unit),
        score=scores[best] * rows.x_unit,
        cycled=len(cycle) > 1,
        spread=np.ptp([member.coef for member in cycle], axis=0) * coef_unit,
    )


def _failure(n_coef: int, iterations: int) -> ExactSolution:
    unknown = np.full(n_coef, np.nan)
    return ExactSolution(unknown, False, iterations, np.nan, np.nan, unknown, False, unknown)


def _reweight(
    rows: "_Rows", coef: NDArray, target: NDArray, rho: float, max_iterations: int
) -> tuple[int, list[HingeSolution]]:
    """Freeze the rank weights and solve the Gehan problem, until a solution comes up again.

    It returns the number of problems solved and the cycle that they end in, which is empty on
    failure. The shared solvers cannot do this, as each step is a linear program on the host.
    """
    path: list[HingeSolution] = []
    for iteration in range(1, max_iterations + 1):
        _, event_weight = _score(rows, coef, rho)
        pairs = _GehanPairs(rows, event_weight)
        solution = pairs.minimize(coef, target)
        if not solution.converged:
            return iteration, []
        # Compare losses, since a flat minimum need not return the same coefficients twice.
        loss = pairs.tangent(coef).value * pairs.total - target @ coef
        if loss - solution.loss <= GAP_TOLERANCE * pairs.total:
            gap = solution.gap + loss - solution.loss
            return iteration, [solution._replace(coef=coef, loss=loss, gap=gap)]
        coef = solution.coef
        for place, earlier in enumerate(path):
            if np.abs(earlier.coef - coef).max() <= TIE:
                return iteration, [*path[place + 1 :], solution]
        path.append(solution)
    return max_iterations, []


def _score(rows: "_Rows", coef: NDArray, rho: float | None) -> tuple[NDArray, NDArray]:
    """The estimating function of `solve_exact`, with tied residuals in each other's risk sets.

    The second result has the events' weights in the Gehan problem that has the same score here.
    """
    residual = rows.y - rows.x @ coef
    order = residual.argsort()
    rises = np.append(True, np.diff(residual[order]) > TIE)
    tie = np.empty_like(order)
    tie[order] = rises.cumsum() - 1
    tally = Tally(tie, rows.weight)
    at_risk = tally.at_risk
    event_weight = rows.deaths
    if rho is not None:
        survival = np.cumprod(1 - tally.rate(rows.deaths / rows.weight))
        event_weight = event_weight * (np.append(1.0, survival[:-1]) ** rho / at_risk)[tie]
    passed = np.bincount(tie, event_weight).cumsum()[tie]
    factor = event_weight * at_risk[tie] - rows.weight * passed
    return factor @ rows.x, event_weight


class _Rows(NamedTuple):
    """The distinct rows of positive weight, centred and scaled."""

    y: NDArray  # (m,)
    x: NDArray  # (m, p)
    weight: NDArray  # (m,) adds up to 1
    deaths: NDArray  # (m,) the part of that weight that ended in an event
    y_unit: float
    x_unit: NDArray  # (p,)


def _distinct_rows(sample: Sample) -> _Rows | None:
    """Merge equal rows and standardise them, or return None if there is nothing to fit."""
    table = np.column_stack([np.asarray(sample.log_time, float), np.asarray(sample.x, float)])
    weight = np.ones(len(table)) if sample.weight is None else np.asarray(sample.weight, float)
    used = np.flatnonzero(weight)
    used = used[np.lexsort(table[used].T)]
    table, weight = table[used], weight[used]
    deaths = weight * np.asarray(sample.event)[used]
    if not (np.isfinite(table).all() and (weight > 0).all() and 0 < deaths.sum() < np.inf):
        return None

    first = np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(axis=1)))
    weight, deaths = (np.add.reduceat(part, first) / weight.sum() for part in (weight, deaths))
    table = table[first] - table[0]  # so that a constant column is exactly 0
    table -= weight @ table
    unit = np.sqrt(weight @ table**2)
    unit[unit == 0] = 1.0
    table /= unit
    return _Rows(table[:, 0].copy(), table[:, 1:].copy(), weight, deaths, unit[0], unit[1:])


def _is_identified(rows: _Rows) -> bool:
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
    from scipy.optimize import nnls  # slow to import, and seldom needed

    # Rows lie on every side if and only if some positive weights balance them.
    return nnls(across.T, -across.mean(axis=0))[1] < 1e-9


class _GehanPairs:
    """The `HingeSource` of ``event_weight[a] * weight[b] * max(e[b] - e[a], 0)`` over all pairs."""

    def __init__(self, rows: _Rows, event_weight: NDArray) -> None:
        self.rows = rows
        self.total = event_weight.sum()
        self.event_weight = event_weight / self.total
        self.size = len(event_weight) * int(np.count_nonzero(event_weight)) // 2

    def minimize(self, start: NDArray, target: NDArray) -> HingeSolution:
        solution = minimize_source(self, start, target=target / self.total)
        return solution._replace(loss=solution.loss * self.total, gap=solution.gap * self.total)

    def tangent(self, coef: NDArray) -> Tangent:
        return self._sorted_tangent(coef)[0]

    def split(self, coef: NDArray, count: int) -> tuple[Hinges, Convex]:
        """The pairs whose residuals are nearest to a tie are among neighbours in the sort."""
        y, x, weight = self.rows[:3]
        residual = y - x @ coef
        order = np.argsort(residual)
        lags = range(1, 3 + 2 * count // len(order))
        low = np.concatenate([order[:-lag] for lag in lags])
        high = np.concatenate([order[lag:] for lag in lags])
        # A pair's two hinges share a kink, and differ by a linear term that stays in the rest.
        pair_weight = self.event_weight[low] * weight[high] + self.event_weight[high] * weight[low]
        direction = x[high] - x[low]
        length = np.sqrt(np.einsum("kp,kp->k", direction, direction))
        near = np.flatnonzero((pair_weight > 0) & (length > TIE))
        if len(near) > count:
            distance = (residual[high] - residual[low])[near] / length[near]
            near = near[np.argpartition(distance, count)[:count]]
        low, high = low[near], high[near]
        hinges = Hinges(pair_weight[near], y[low] - y[high], direction[near])

        def rest(coef: NDArray) -> Tangent:
            whole, order = self._sorted_tangent(coef)
            place = np.empty_like(order)
            place[order] = np.arange(len(order))
            # Ties must fall the same way in both tangents, so the sort decides them.
            part = hinges.tangent(coef, on=place[low] > place[high])
            return Tangent(whole.value - part.value, whole.slope - part.slope)

        return hinges, rest

    def _sorted_tangent(self, coef: NDArray) -> tuple[Tangent, NDArray]:
        """The tangent and the order of the residuals: given that order, the loss is linear."""
        residual = self.rows.y - self.rows.x @ coef
        order = residual.argsort()
        event_weight, weight = self.event_weight[order], self.rows.weight[order]
        factor = np.empty_like(residual)
        factor[order] = weight * event_weight.cumsum() - event_weight * weight[::-1].cumsum()[::-1]
        return Tangent(factor @ residual, -factor @ self.rows.x), order
