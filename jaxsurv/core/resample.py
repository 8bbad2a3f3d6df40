"""The resampler: bootstraps, multipliers and perturbation, for any model.

Draw `i` depends only on the key, on `i` and on the order of the clusters with any weight, so
neither the chunk size nor padding changes it. A draw that fails is a row of NaN.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.equation import Problem
from jaxsurv.core.root import Root
from jaxsurv.numerics.batching import map_in_chunks
from jaxsurv.numerics.solvers import Local, Solver
from jaxsurv.numerics.tuning import tuning

RESAMPLING = ("bootstrap", "multiplier", "perturbation", "score-bootstrap", "binomial")
REFITTING = (*RESAMPLING, "jackknife")  # the variances that take `n_resamples`

# Solves U = target under other weights: (problem, root, weight, target) -> coefficients or NaN.
# It must be hashable. One with the attribute `on_host` is not traced, and is called draw by draw.
Refit = Callable[[Problem, Root, Array, Array], Any]
Progress = Callable[[int], Any]


@dataclass(frozen=True)
class SolveAgain:
    """The `Refit` of a smooth equation: run the solver from the main estimate."""

    solver: Solver

    def __call__(self, problem: Problem, root: Root, weight: Array, target: Array) -> Array:
        se = root.sandwich.se

        def evaluate(coef: Array) -> Local:
            score = problem.equation(coef, problem.data, weight)
            loss = None if score.loss is None else score.loss - target @ coef
            return Local(loss, score.value - target, score.slope, se)

        # The solver's closing step leaves an error of about the square of its tolerance.
        solver = replace(self.solver, tolerance=max(self.solver.tolerance, 1e-3))
        start = jnp.where(problem.is_estimable(weight), root.coef, jnp.nan)
        solution = solver.solve(evaluate, start)
        return jnp.where(solution.converged, solution.x, jnp.nan)


def resample(
    problem: Problem,
    root: Root,
    refit: Refit,
    variance: str,
    n_resamples: int,
    key: Array | None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> Array | None:
    """Draw `n_resamples` coefficient vectors, if `variance` needs any.

    `progress` is told how many each step has added.
    """
    if variance not in RESAMPLING or key is None:
        return None
    return draw_all(problem, root, refit, variance, n_resamples, key, chunk_size, progress)


def draw_all(
    problem: Problem,
    root: Root,
    refit: Refit,
    variance: str,
    n_resamples: int,
    key: Any,
    chunk_size: int | None,
    progress: Progress | None,
) -> Array:
    """The draws of `resample`, or the refits of the jackknife, which needs no key."""
    problem, root = lax.stop_gradient((problem, root))
    solves = variance != "score-bootstrap"
    # Draws of one step share their pair sums, so a batch of them pays on any device.
    most = chunk_size or (tuning().solves_at_once if solves else 1000)
    on_host = solves and getattr(refit, "on_host", False)
    step = chunk_size or (10 if on_host else max(most, 10))
    block = min(step, n_resamples) if progress or on_host else n_resamples
    draw = _draw_on_host if on_host else partial(_draw, most=most)
    blocks = []
    for first in range(0, n_resamples, block):
        blocks.append(draw(problem, root, key, np.arange(first, first + block), refit, variance))
        if progress:
            jax.block_until_ready(blocks[-1])
            progress(min(block, n_resamples - first))
    return blocks[0] if len(blocks) == 1 else jnp.asarray(np.concatenate(blocks)[:n_resamples])


def covariance_of(draws: Array) -> Array:
    """The covariance of the draws that did not fail; NaN unless they outnumber the coefficients."""
    good = jnp.isfinite(draws).all(axis=1, keepdims=True)
    count = good.sum()
    mean = jnp.where(good, draws, 0).sum(axis=0, keepdims=True) / count
    deviation = jnp.where(good, draws - mean, 0)
    return jnp.where(count > draws.shape[1], deviation.T @ deviation / (count - 1), jnp.nan)


def _perturb(
    problem: Problem, root: Root, key: Array, number: Array, variance: str
) -> tuple[Array, Array]:
    """The row weights of one draw, and the value that its estimating function must reach."""
    if variance == "jackknife":  # draw 0 leaves no cluster out
        return problem.weight * (problem.cluster != number - 1), jnp.zeros_like(root.coef)
    key = jax.random.fold_in(key, number)
    active = problem.active_clusters()
    slots, dtype = len(active), problem.weight.dtype
    position = jnp.cumsum(active) - 1
    if variance == "perturbation":  # the sum of normal multiples of the terms is N(0, V)
        normal = jax.random.normal(key, (slots,), dtype)
        return problem.weight, normal[position] @ root.sandwich.terms
    if variance == "multiplier":
        multiplier = jax.random.exponential(key, (slots,), dtype)
    elif variance == "binomial":
        multiplier = _binomial(jax.random.uniform(key, (slots,), dtype), active.sum(dtype=dtype))
    else:
        n = active.sum()
        chosen = (jax.random.uniform(key, (slots,), dtype) * n).astype(jnp.int32)
        multiplier = jnp.zeros(slots, dtype).at[chosen].add(jnp.arange(slots) < n)
    return problem.weight * multiplier[position[problem.cluster]], jnp.zeros_like(root.coef)


def _binomial(uniform: Array, n: Array) -> Array:
    """Binomial(n, 1/n) by inversion, as ``jax.random.binomial`` is slow. P(over 18) < 1e-17."""
    k = jnp.arange(18, dtype=uniform.dtype)
    ratio = jnp.maximum(n - k, 0) / ((k + 1) * (n - 1))  # P(k + 1) / P(k)
    mass = (1 - 1 / n) ** n * jnp.cumprod(jnp.append(1, ratio))
    return (uniform[:, None] > jnp.cumsum(mass)[None, :]).sum(axis=1, dtype=uniform.dtype)


@partial(jax.jit, static_argnames=("refit", "variance", "most"))
def _draw(
    problem: Problem, root: Root, key: Array, numbers: Array, refit: Refit, variance: str, most: int
) -> Array:
    solves = variance != "score-bootstrap"
    # The value is not 0 at the root of a step function.
    at_root = 0 if solves else problem.value(root.coef, problem.weight)

    def one(number: Array) -> Array:
        weight, target = _perturb(problem, root, key, number, variance)
        if solves:
            return refit(problem, root, weight, target)
        return root.coef - root.sandwich.bread @ (problem.value(root.coef, weight) - at_root)

    return jnp.where(root.converged, map_in_chunks(one, numbers, most), jnp.nan)


@partial(jax.jit, static_argnames="variance")
def _perturb_many(
    problem: Problem, root: Root, key: Array, numbers: Array, variance: str
) -> tuple[Array, Array, Array]:
    weights, targets = jax.vmap(lambda i: _perturb(problem, root, key, i, variance))(numbers)
    return weights, targets, jax.vmap(problem.is_estimable)(weights) & root.converged


def _draw_on_host(
    problem: Problem, root: Root, key: Array, numbers: Any, refit: Refit, variance: str
) -> Array:
    weights, targets, estimable = jax.device_get(
        _perturb_many(problem, root, key, numbers, variance)
    )
    problem, root = jax.device_get((problem, root))
    draws = np.full_like(targets, np.nan)
    for i in np.flatnonzero(estimable):
        draws[i] = refit(problem, root, weights[i], targets[i])
    return jnp.asarray(draws)
