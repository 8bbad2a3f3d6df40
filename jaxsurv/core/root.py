"""The root of an estimating equation, and its cluster sandwich."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.equation import Problem
from jaxsurv.numerics.implicit import already_computed, implicit_root
from jaxsurv.numerics.solvers import Local, Solver


class Sandwich(NamedTuple):
    r"""The two parts of :math:`A^{-1} (\sum_i g_i g_i^\top) A^{-\top}`."""

    slope: Array  # (p, p) A
    terms: Array  # (m, p) g: the derivative of U in a multiplier on each cluster's weights

    @property
    def influence(self) -> Array:
        """Each cluster's effect on the coefficients: their derivative in its multiplier."""
        return -self.terms @ jnp.linalg.inv(self.slope).T

    @property
    def cov(self) -> Array:
        """The covariance of the coefficients."""
        influence = self.influence
        return influence.T @ influence


class Root(NamedTuple):
    """A solved `Problem`."""

    coef: Array
    converged: Array
    iterations: Array
    sandwich: Sandwich


def linearise(problem: Problem, coef: Array) -> Local:
    """The problem as a solver sees it: steps are judged in standard errors."""
    score = problem.score(coef)
    sandwich = Sandwich(score.slope, problem.by_cluster(score.influence))
    return Local(score.loss, score.value, score.slope, jnp.sqrt(jnp.diag(sandwich.cov)), sandwich)


def find_root(problem: Problem, start: Array, solver: Solver) -> Root:
    """Solve a problem. The result has derivatives in the data and the weights."""

    def solve(start: Array) -> tuple[Array, Root]:
        coef, converged, steps, local = solver.solve(lambda x: linearise(problem, x), start)
        return coef, Root(coef, converged, steps, local.extra)

    coef, root = implicit_root(lambda x: problem.score(x).value, start, solve)
    return differentiable(root, problem, coef)


def differentiable(root: Root, problem: Problem, coef: Array) -> Root:
    """Give a solver's plain result the derivatives of `coef` and of the problem's data."""
    sandwich = already_computed(lambda: linearise(problem, coef).extra, root.sandwich)
    return root._replace(coef=coef, sandwich=sandwich)
