"""Unsmoothed rank estimates of the AFT model, by linear programming on the host."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxsurv.core.aft.gehan_hinges import (
    TIE,
    DistinctRows,
    GehanPairs,
    distinct_rows,
    is_identified,
)
from jaxsurv.core.sample import Sample
from jaxsurv.numerics.hinge_lp import GAP_TOLERANCE, HingeSolution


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
    rows = distinct_rows(sample)
    if rows is None or not is_identified(rows) or not np.isfinite(start).all():
        return _failure(len(start), 0)

    coef_unit = rows.y_unit / rows.x_unit
    start, target = start / coef_unit, target / rows.x_unit
    if rho is None:
        iterations, cycle = 1, [GehanPairs(rows, rows.deaths).minimize(start, target)]
    else:
        iterations, cycle = _reweight(rows, start, target, rho, max_iterations)
    if not (cycle and cycle[0].converged):
        return _failure(len(start), iterations)

    scores = [_score(rows, member.coef, rho).value - target for member in cycle]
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


class _Score(NamedTuple):
    value: NDArray  # (p,)
    lead: NDArray  # (m,) the weights of the Gehan problem that has this score here


def _score(rows: DistinctRows, coef: NDArray, rho: float | None) -> _Score:
    """The estimating function, with tied residuals in each other's risk sets.

    The Kaplan-Meier curve is that of `kaplan_meier.py`, in NumPy: the number of distinct rows
    changes with every resample, and JAX would compile for each.
    """
    residual = rows.y - rows.x @ coef
    order = residual.argsort()
    rises = np.append(True, np.diff(residual[order]) > TIE)
    tie = np.empty_like(order)
    tie[order] = rises.cumsum() - 1
    at_risk = np.bincount(tie, rows.weight)[::-1].cumsum()[::-1]
    lead = rows.deaths
    if rho is not None:
        survival = np.cumprod(1 - np.bincount(tie, rows.deaths) / at_risk)
        lead = lead * (np.append(1.0, survival[:-1]) ** rho / at_risk)[tie]
    factor = lead * at_risk[tie] - rows.weight * np.bincount(tie, lead).cumsum()[tie]
    return _Score(factor @ rows.x, lead)


def _reweight(
    rows: DistinctRows, coef: NDArray, target: NDArray, rho: float, max_iterations: int
) -> tuple[int, list[HingeSolution]]:
    """The number of problems solved and the cycle that they end in, empty if they fail."""
    path: list[HingeSolution] = []
    for iteration in range(1, max_iterations + 1):
        pairs = GehanPairs(rows, _score(rows, coef, rho).lead)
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
