"""The methods that go on from the smoothed estimate, each the `Refit` of its resamples.

The exact fit and least squares also find their own root from the smooth one.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.aft.equation import RankData
from jaxsurv.core.aft.least_squares import least_squares_sandwich, solve_least_squares
from jaxsurv.core.equation import Problem, Root
from jaxsurv.core.resampling import SolveAgain
from jaxsurv.core.sample import Sample
from jaxsurv.numerics.implicit import refuse_derivatives
from jaxsurv.numerics.tuning import tuning


class GehanByPairs(SolveAgain):
    """Solves again in fewer passes, over fewer pairs. The loss is convex, so any start will do."""

    def __call__(self, problem: Problem, root: Root, weight: Array, target: Array) -> Array:
        old, new = problem.by_cluster(problem.weight), problem.by_cluster(weight)
        growth = (new - old) / jnp.where(old > 0, old, 1)
        first_order = root.coef + growth @ root.sandwich.influence + root.sandwich.bread @ target
        root = root._replace(coef=first_order)
        if tuning().parallel:
            return super().__call__(problem, root, weight, target)
        # A bootstrap leaves out over a third of the rows. At the end they cost a CPU nothing.
        rows, weight = problem.data.merged(weight)
        order = jnp.argsort(weight == 0)
        rows = rows._replace(
            log_time=rows.log_time[order], event=rows.event[order], x=rows.x[order]
        )
        packed = replace(problem, data=RankData(rows))
        return super().__call__(packed, root, weight[order], target)


@dataclass(frozen=True)
class Exact:
    """The unsmoothed rank estimate. Its score has no slope, so it keeps the smooth sandwich."""

    rho: float | None
    on_host: ClassVar[bool] = True

    def find_root(self, problem: Problem, smooth: Root) -> tuple[Root, dict[str, Any]]:
        """The root, and how exact it is."""
        if isinstance(smooth.coef, jax.core.Tracer):
            raise TypeError("method='exact' calls HiGHS, so it cannot run under jit, vmap or grad")
        problem, smooth = jax.device_get((problem, smooth))
        found = self._solve(problem, smooth, problem.weight, None)
        se = np.linalg.norm(smooth.sandwich.influence, axis=0)
        details = {"loss": found.loss, "gap": found.gap}
        if self.rho is not None:
            details["cycled"], details["spread"] = found.cycled, np.max(found.spread / se)
            details["imbalance"] = np.max(np.abs(smooth.sandwich.bread @ found.score) / se)
        coef, steps = found.coef.astype(smooth.coef.dtype), found.iterations
        root = smooth._replace(coef=coef, converged=found.converged, iterations=steps)
        return jax.device_put((root, details))

    def __call__(self, problem: Problem, root: Root, weight: Array, target: Array) -> Any:
        return self._solve(problem, root, weight, target).coef

    def _solve(self, problem: Problem, near: Root, weight: Array, target: Array | None) -> Any:
        from jaxsurv.core.aft.exact import solve_exact  # HiGHS and SciPy are slow to import

        start = np.where(near.converged, near.coef, np.nan)
        return solve_exact(_sample(problem, weight), start, rho=self.rho, target=target)


@dataclass(frozen=True)
class LeastSquares:
    """The Buckley-James estimate."""

    exchangeable: bool

    @partial(jax.jit, static_argnums=0)
    def find_root(self, problem: Problem, smooth: Root) -> tuple[Root, dict[str, Any]]:
        """The root, and the cycle that the iteration ended in."""
        reason = "least squares imputes by a step function: differentiate with method='smooth'"
        sample = refuse_derivatives(reason, _sample(problem, problem.weight))
        unbiased = not self.exchangeable or _equal_within_clusters(problem)
        start = jnp.where(smooth.converged & unbiased, smooth.coef, jnp.nan)
        found = solve_least_squares(sample, start, exchangeable=self.exchangeable)
        reach = problem.data.rows.smoothing.matrix
        sandwich = least_squares_sandwich(sample, found.coef, reach, self.exchangeable)
        details = {
            "cycled": found.cycle_length > 1,
            "spread": (found.spread / sandwich.se).max(),
            "correlation": found.correlation,
        }
        root = Root(found.coef, found.converged, found.iterations.astype(jnp.int32), sandwich)
        return root, details

    def __call__(self, problem: Problem, root: Root, weight: Array, target: Array) -> Array:
        start = jnp.where(problem.is_estimable(weight), root.coef, jnp.nan)
        found = solve_least_squares(_sample(problem, weight), start, exchangeable=self.exchangeable)
        return jnp.where(found.converged, found.coef, jnp.nan)


def _equal_within_clusters(problem: Problem) -> Array:
    """Whether the rows of each cluster have one weight, but for padding."""
    weight = problem.weight
    largest = jax.ops.segment_max(weight, problem.cluster, len(weight))[problem.cluster]
    return ((weight == 0) | (weight >= largest * (1 - 1e-6))).all()


def _sample(problem: Problem, weight: Array) -> Sample:
    rows = problem.data.rows
    return Sample(rows.log_time, rows.event, rows.x, weight, problem.cluster)
