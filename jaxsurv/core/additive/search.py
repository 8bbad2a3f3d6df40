"""Finding the coefficients, while the means of the random effects stay positive.

The estimating function also vanishes as a mean tends to 0, and chance can leave a shallow minimum
next to that false root. So the search runs over the log of the means, in bounded steps, and a root
counts only if each random effect accounts for at least one event.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.additive.sample import Cohort
from jaxsurv.core.equation import Problem, Score
from jaxsurv.core.root import Root, Sandwich
from jaxsurv.numerics.solvers import Local, Newton

LEAST_EVENTS = 1.0
_LONGEST_STEP = math.log(4)


@dataclass(frozen=True)
class Search:
    """Damped Gauss-Newton steps. Called, it is the `Refit` of the resampler."""

    solver: Newton

    def __call__(self, problem: Problem, root: Root, weight: Array, target: Array) -> Array:
        found = self.solve(problem, root.coef, weight, target, root.sandwich)
        return jnp.where(found.converged, found.coef, jnp.nan)

    def solve(
        self,
        problem: Problem,
        start: Array,
        weight: Array,
        target: Array,
        known: Sandwich | None = None,
    ) -> Root:
        """Make the equation equal `target`, judging steps by its own sandwich or a `known` one."""
        cohort: Cohort = problem.data
        is_mean = jnp.arange(len(start)) >= cohort.z.shape[1]

        def coef_at(point: Array) -> Array:
            return jnp.where(is_mean, jnp.exp(point), point)

        def events(coef: Array) -> Array:
            return cohort.events_due_to_x(cohort.split(coef)[1], weight)

        def evaluate(point: Array) -> Local:
            coef = coef_at(point)
            score = problem.equation(coef, cohort, weight)
            assert score.loss is not None
            sandwich = Sandwich.of(problem, score)
            unit = jnp.where(is_mean, coef, 1)
            fall = cohort.split(sandwich.bread @ (score.value - target) / unit)[1]
            damping = jnp.abs(fall).max(initial=_LONGEST_STEP) / _LONGEST_STEP
            hopeless = _is_hopeless(events(coef), fall)
            scale = (sandwich if known is None else known).se / unit
            return Local(
                loss=score.loss - target @ coef,
                value=jnp.where(hopeless, 0, unit * (score.value - target)),  # 0 stops the solver
                slope=damping * jnp.outer(unit, unit) * score.slope,
                # A bounded step must not pass for a small one where the SE has grown huge.
                scale=jnp.where(is_mean, jnp.minimum(scale, 1), scale),
                extra=sandwich if known is None else None,
            )

        found = self.solver.solve(evaluate, jnp.where(is_mean, jnp.log(start), start))
        coef = coef_at(found.x)
        converged = found.converged & (events(coef) >= LEAST_EVENTS).all()
        return Root(coef, converged, found.steps, found.local.extra if known is None else known)


def _is_hopeless(events: Array, fall: Array) -> Array:
    """Whether a mean is far too small and still falling, or has settled at too small a value."""
    sinking = (events < LEAST_EVENTS / 100) & (fall > 0)
    return (sinking | (events < LEAST_EVENTS / 2) & (jnp.abs(fall) < 0.05)).any()


class Guess(NamedTuple):
    """What Lin and Ying's closed form says, with fixed effects for all covariates."""

    start: Array  # (p + q,) for the search
    open: Array  # (p + q,) true in a combination that never differs within a risk set
    fixed_z: Array  # (q,) the score statistic of each x's fixed effect


def first_guess(problem: Problem) -> Guess:
    """Start each mean at least one standard error above 0."""
    cohort, weight = problem.data, problem.weight
    linear = cohort.all_fixed(weight)
    score = problem.equation(jnp.zeros_like(linear.z[0]), linear, weight)
    sandwich = Sandwich.of(problem, score)
    fixed, mean = cohort.split(-sandwich.bread @ score.value)
    se = cohort.split(sandwich.se)[1]
    start = jnp.concatenate([fixed, _with_equal_effect(cohort, jnp.maximum(mean, se), weight)])
    open_terms = _open_terms(score, (weight * linear.duration()) @ linear.z**2)
    return Guess(jnp.where(open_terms.any(), jnp.nan, start), open_terms, mean / se)


def _with_equal_effect(cohort: Cohort, effect: Array, weight: Array) -> Array:
    """Roughly the means that add as many events as a fixed `effect`: far larger, if H is steep."""
    wanted = effect * ((weight * cohort.duration()) @ cohort.x) * (weight > 0).sum() / weight.sum()

    def improve(_: int, mean: Array) -> Array:
        # The events grow as a power of the mean between 1 and 2.
        return mean * (wanted / cohort.events_due_to_x(mean, weight)) ** (2 / 3)

    return lax.fori_loop(0, 3, improve, effect)


def _open_terms(score: Score, squares: Array) -> Array:
    """Compare the variation within risk sets, the slope, with the total sums of `squares`."""
    unit = lax.rsqrt(jnp.where(squares > 0, squares, 1))
    share, axes = jnp.linalg.eigh(score.slope * jnp.outer(unit, unit))
    flat = share < jnp.finfo(share.dtype).eps ** 0.7
    return axes**2 @ flat.astype(share.dtype) > 1e-6
