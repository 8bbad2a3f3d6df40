"""Adaptive smoothing: the matrix H is the estimate's own covariance, found as a fixed point.

Brown and Wang (2007); method 1 of Johnson and Strawderman (2009).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.equation import Problem, Root, Sandwich, differentiable, linearise
from jaxsurv.numerics.implicit import implicit_root, jacobian_by_columns, without_derivatives
from jaxsurv.numerics.solvers import Newton, Solver, attainable, inverse

MAX_ROUNDS = 200


def smoothed_by(problem: Problem, matrix: Array, bandwidth: Array | float = 0.0) -> Problem:
    """The same rank problem under another smoothing."""
    rows, bandwidth = problem.data.rows, jnp.asarray(bandwidth, matrix.dtype)
    rows = rows._replace(smoothing=rows.smoothing._replace(matrix=matrix, bandwidth=bandwidth))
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
    both = implicit_root(conditions, pack(root.coef, matrix), jacobian_by_columns)
    solved = smoothed_by(problem, both[place])
    return solved, differentiable(root._replace(coef=both[:p]), solved)


class _Round(NamedTuple):
    number: Array
    matrix: Array
    root: Root
    failed: Array
    growth: Array  # (p, p) the last change asked of H, relative to the covariance
    move: Array  # (p,) and of β
    share: Array  # of those changes that is made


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
    has_jumps = getattr(problem.equation, "algorithm", None) == "sorted"

    def unfinished(state: _Round) -> Array:
        return ~state.root.converged & ~state.failed & (state.number < MAX_ROUNDS)

    def next_round(state: _Round) -> _Round:
        # Under vmap a member that has ended still runs, and must not hold the others up.
        old = jnp.where(unfinished(state), state.root.coef, jnp.nan)
        current = smoothed_by(problem, state.matrix)
        coef, solved, steps, local = solver.solve(lambda x: linearise(current, x), old)
        # Measured against the covariance in every direction, a collapse never looks settled.
        precision, lacking = inverse(local.extra.cov), widen(local.extra.cov) - state.matrix
        now, last = (precision @ lacking, coef - old), (state.growth, state.move)

        def product(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
            return (a[0] * b[0].T / 4 + jnp.outer(a[1], b[1]) * precision).sum()

        # With few events, or on a step function, the rounds can swing to and fro for ever.
        swings = (state.number > 2) & (product(now, last) < -product(last, last) / 2)
        share = jnp.where(swings, state.share / 2, state.share)
        change = jnp.sqrt(jnp.abs(product(now, now)))
        if has_jumps:  # the fixed point may lie within a jump, which the shares close in on
            change *= jnp.maximum(share, tolerance)
        settled = solved & (change < attainable(tolerance, start))
        root = Root(old + share * now[1], settled, state.root.iterations + steps, local.extra)
        matrix = jnp.where(settled, state.matrix, state.matrix + share * lacking)
        return _Round(state.number + 1, matrix, root, ~solved, *now, share)

    matrix = problem.data.rows.smoothing.matrix
    no, zero, blank = jnp.array(False), jnp.int32(0), jnp.zeros_like(matrix)
    root = Root(start, no, zero, Sandwich(blank, jnp.zeros_like(problem.data.rows.x)))
    first = _Round(zero, matrix, root, no, blank, blank[0], jnp.ones((), start.dtype))
    last = lax.while_loop(unfinished, next_round, first)
    return last.matrix, last.root
