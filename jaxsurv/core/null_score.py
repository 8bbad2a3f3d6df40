r"""An estimating function under a null hypothesis, for the score test of any model.

The hypothesis holds some coefficients at given values, and the others are solved for. With 2 for
the held coefficients and 1 for the rest, the slope A and the clusters' influences g there give

.. math:: e_i = g_{i2} - A_{21} A_{11}^{-1} g_{i1},

the influence on :math:`U_2` once the other coefficients have been estimated. A Wald test inverts
the slope twice. Here it only projects, so neither its scale nor much of its noise matters.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxsurv.core.equation import Problem, Score
from jaxsurv.core.root import Root
from jaxsurv.numerics.compiling import quick_jit
from jaxsurv.numerics.inverse import inverse
from jaxsurv.numerics.solvers import Local, Newton, Solver

SOLVER = Newton(tolerance=1e-6)


class NullScore(NamedTuple):
    """What a score test of `k` coefficients needs. It is NaN if the others have no estimate."""

    value: NDArray  # (k,) their part of U
    terms: NDArray  # (m, k) e for each cluster, adding up to that; zeros for unused numbers
    information: NDArray  # (k, k) the slope of that part, when the other coefficients follow


class Solved(NamedTuple):
    """A problem with its estimate in the user's coefficients, which are ``basis @`` its own."""

    problem: Problem
    basis: Any  # (p, p)
    coef: NDArray  # (p,)
    cov: NDArray  # (p, p) only to guide the search, so a rough one will do

    @classmethod
    def at(cls, problem: Problem, root: Root, basis: Any) -> "Solved":
        """From the root of the problem."""
        coef, cov, basis = jax.device_get((root.coef, root.sandwich.cov, basis))
        return cls(problem, basis, basis @ coef, basis @ cov @ basis.T)

    def null_score(self, held: NDArray, value: float = 0.0, solver: Solver = SOLVER) -> NullScore:
        """Hold the flagged coefficients at `value`, and solve for the others.

        They start from their estimates, and from where their covariance with the held ones would
        take them. Of two roots, the one with the lower loss is taken.
        """
        scale, block = np.sqrt(np.diag(self.cov)), np.ix_(held, held)
        correlation = self.cov / np.outer(scale, scale)
        move = np.linalg.lstsq(correlation[block], ((value - self.coef) / scale)[held])[0]
        starts = np.stack([self.coef + scale * (correlation[:, held] @ move), self.coef])
        starts = np.where(held, value, starts)
        found = jax.device_get(_solve(self.problem, self.basis, ~held, starts, scale, solver))
        return NullScore(found.value[held], found.terms[:, held], found.information[block])


@partial(quick_jit, static_argnums=5)
def _solve(
    problem: Problem, basis: Array, free: Array, starts: Array, scale: Array, solver: Solver
) -> Any:
    to_problem = inverse(basis)

    def evaluate(coef: Array) -> Local:
        loss, value, slope, influence = problem.score(to_problem @ coef)
        slope = to_problem.T @ slope @ to_problem
        score = Score(loss, value @ to_problem, slope, influence @ to_problem)
        # A held coefficient gets the equation 0 = 0, so one program serves every hypothesis.
        slope = jnp.where(jnp.outer(free, free), slope, jnp.diag(~free))
        return Local(loss, jnp.where(free, score.value, 0), slope, scale, score)

    def from_one(start: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        _, converged, _, local = solver.solve(evaluate, start)
        loss, value, slope, influence = local.extra
        project = jnp.eye(len(free)) - (slope * free[None, :]) @ inverse(local.slope)
        project = jnp.where(converged, project, jnp.nan)
        # Influences on a sum over pairs add up to 2U. A heavy cluster's part of that excess would
        # pass for variance, and leave the test no power.
        influence -= jnp.outer(problem.weight / problem.weight.sum(), influence.sum(axis=0) - value)
        found = project @ value, problem.by_cluster(influence) @ project.T, project @ slope
        return jnp.where(converged, 0 if loss is None else loss, jnp.inf), found

    losses, found = lax.map(from_one, starts)
    return NullScore._make(part[losses.argmin()] for part in found)
