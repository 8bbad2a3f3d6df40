"""Adaptive smoothing: the matrix H is the estimate's own covariance, found as a fixed point.

Brown and Wang (2007); method 1 of Johnson and Strawderman (2009).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.aft.kernel import Smoothing
from jaxsurv.core.equation import Problem
from jaxsurv.core.root import Root, Sandwich, differentiable, linearise
from jaxsurv.numerics.implicit import implicit_root, without_derivatives
from jaxsurv.numerics.inverse import inverse
from jaxsurv.numerics.solvers import Newton, Solver, attainable

MAX_ROUNDS = 200


def smoothed_by(problem: Problem, matrix: Array, bandwidth: Array | float = 0.0) -> Problem:
    """The same rank problem under another smoothing."""
    smoothing = Smoothing(matrix, jnp.asarray(bandwidth, matrix.dtype))
    rows = problem.data.rows._replace(smoothing=smoothing)
    return replace(problem, data=problem.data._replace(rows=rows))


def find_adaptive_root(
    problem: Problem,
    start: Array,
    solver: Solver,
    tolerance: float,
    widen: Callable[[Array], Array],
) -> tuple[Problem, Root]:
    """Solve U(β, H) = 0 and H = widen(Cov(β, H)) together, from the problem's own H.

    Returns the problem under the final H, and its root. Both have implicit derivatives.
    """
    p = len(start)
    lower = np.tril_indices(p)
    place = np.zeros((p, p), int)
    place[lower] = place.T[lower] = p + np.arange(len(lower[0]))

    def pack(beta: Array, matrix: Array) -> Array:
        return jnp.concatenate([beta, matrix[lower]])

    def conditions(both: Array) -> Array:
        local = linearise(smoothed_by(problem, both[place]), both[:p])
        return pack(local.value, both[place] - widen(local.extra.cov))

    matrix, root = without_derivatives(lambda: _iterate(problem, start, solver, tolerance, widen))
    both = implicit_root(conditions, pack(root.coef, matrix))
    solved = smoothed_by(problem, both[place])
    return solved, differentiable(root._replace(coef=both[:p]), solved)


class _Round(NamedTuple):
    number: Array
    matrix: Array
    root: Root
    failed: Array


def _iterate(
    problem: Problem,
    start: Array,
    solver: Solver,
    tolerance: float,
    widen: Callable[[Array], Array],
) -> tuple[Array, Root]:
    if isinstance(solver, Newton):
        # Near the root one step is enough, since H is about to change: a round is then one pass.
        solver = replace(solver, tolerance=0.5)

    def unfinished(state: _Round) -> Array:
        return ~state.root.converged & ~state.failed & (state.number < MAX_ROUNDS)

    def next_round(state: _Round) -> _Round:
        current = smoothed_by(problem, state.matrix)
        coef, solved, steps, local = solver.solve(lambda x: linearise(current, x), state.root.coef)
        matrix = widen(local.extra.cov)
        # Measured against the covariance in every direction, a collapse never looks settled.
        precision = inverse(local.extra.cov)
        move, growth = coef - state.root.coef, precision @ (matrix - state.matrix)
        change = jnp.sqrt(
            jnp.abs(move @ precision @ move) + jnp.abs(jnp.trace(growth @ growth)) / 4
        )
        settled = solved & (change < attainable(tolerance, start))
        root = Root(coef, settled, state.root.iterations + steps, local.extra)
        return _Round(state.number + 1, jnp.where(settled, state.matrix, matrix), root, ~solved)

    rows = problem.data.rows
    no, zero = jnp.array(False), jnp.int32(0)
    blank = Sandwich(jnp.zeros_like(rows.smoothing.matrix), jnp.zeros_like(rows.x))
    first = _Round(zero, rows.smoothing.matrix, Root(start, no, zero, blank), no)
    last = lax.while_loop(unfinished, next_round, first)
    return last.matrix, last.root
