"""The root of an estimating equation, its cluster sandwich, and corrections for small samples."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.equation import Problem, Score
from jaxsurv.numerics.elimination import solve_each
from jaxsurv.numerics.implicit import already_computed, implicit_root, without_derivatives
from jaxsurv.numerics.inverse import inverse
from jaxsurv.numerics.solvers import Local, Solver


class Sandwich(NamedTuple):
    r"""The two parts of :math:`A^{-1} (\sum_i g_i g_i^\top) A^{-\top}`."""

    bread: Array  # (p, p) the inverse of A, the slope
    terms: Array  # (m, p) g: the derivative of U in a multiplier on each cluster's weights

    @classmethod
    def of(cls, problem: Problem, score: Score) -> "Sandwich":
        """The sandwich of a score, over the problem's clusters."""
        return cls(inverse(score.slope), problem.by_cluster(score.influence))

    @property
    def influence(self) -> Array:
        """Each cluster's effect on the coefficients: their derivative in its multiplier."""
        return -self.terms @ self.bread.T

    @property
    def cov(self) -> Array:
        """The covariance of the coefficients."""
        influence = self.influence
        return influence.T @ influence

    @property
    def se(self) -> Array:
        """Their standard errors."""
        return jnp.sqrt((self.influence**2).sum(axis=0))


def jackknife_sandwich(slopes: Array, terms: Array) -> tuple[Sandwich, Array]:
    r"""The sandwich in which cluster `i` has the influence :math:`-(A - A_i)^{-1} g_i`.

    :math:`A_i`, of the (m, p, p) symmetric `slopes`, is its own part of the slope, so this is one
    Newton step of a jackknife. The flag says whether the loss curves upwards without any one
    cluster. Where clusters interact, as in risk sets, the slope has no such parts: `corrected_cov`
    needs none.
    """
    slope = slopes.sum(axis=0)
    steps, convex = solve_each(slope[None] - slopes, terms)
    return Sandwich(inverse(slope), steps @ slope.T), convex


@jax.jit
def corrected_cov(influence: Array) -> Array:
    """The sandwich, with each influence divided by √(1 − its share of that variance).

    A cluster that carries much of an estimate also pulls its own term towards 0. At 100 subjects
    the plain sandwich of recurrences can cover as little as 90%. No term is more than doubled.
    """
    share = influence**2 / (influence**2).sum(axis=0, keepdims=True)
    corrected = influence / jnp.sqrt(1 - jnp.minimum(share, 0.75))
    return corrected.T @ corrected


class Root(NamedTuple):
    """A solved `Problem`."""

    coef: Array
    converged: Array
    iterations: Array
    sandwich: Sandwich


@jax.jit  # traced once, however many derivative rules refer to it
def linearise(problem: Problem, coef: Array) -> Local:
    """The problem as a solver sees it: steps are judged in standard errors."""
    score = problem.score(coef)
    sandwich = Sandwich.of(problem, score)
    return Local(score.loss, score.value, score.slope, sandwich.se, sandwich)


def find_root(problem: Problem, start: Array, solver: Solver) -> Root:
    """Solve a problem. The result has derivatives in the data and the weights."""
    found = without_derivatives(lambda: solver.solve(partial(linearise, problem), start))
    coef = implicit_root(lambda x: linearise(problem, x).value, found.x)
    return differentiable(Root(coef, found.converged, found.steps, found.local.extra), problem)


def differentiable(root: Root, problem: Problem) -> Root:
    """Give the sandwich that a solver has left its derivatives in the root and the data."""
    sandwich = already_computed(lambda: linearise(problem, root.coef).extra, root.sandwich)
    return root._replace(sandwich=sandwich)
