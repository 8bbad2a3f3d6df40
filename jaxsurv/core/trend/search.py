"""The lowest minima of the smoothed objective, which is not convex."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, vmap
from numpy.typing import NDArray

from jaxsurv.core.equation import Problem, Score
from jaxsurv.core.root import Root
from jaxsurv.core.trend.kinks import Kinks
from jaxsurv.core.trend.sweep import APART, Line
from jaxsurv.numerics.solvers import Local, Newton

_MAIN, _RESAMPLE = Newton(max_steps=60), Newton(tolerance=1e-3, max_steps=40)
_FLAT = 1e-9  # a curvature below this, in that of one pair, is no minimum
_VALLEYS = 4  # starts on one line
_MOST_STARTS = 12  # from all lines
_MOST_ROUNDS = 6
_MOST_SWEPT = 2**13  # pairs; among several coefficients a sweep only suggests starts


class Minima(NamedTuple):
    """Where some descents ended. One that failed has NaN coefficients and an infinite loss."""

    coef: Array  # (k, p)
    loss: Array  # (k,)
    steps: Array  # (k,)

    def best_two(self) -> "Minima":
        """The lowest, and the lowest of those `APART` from it."""
        best = self.loss.argmin()
        apart = jnp.linalg.norm(self.coef - self.coef[best][None, :], axis=1) > APART
        rival = jnp.where(apart, self.loss, jnp.inf).argmin()
        chosen, found = jnp.stack([best, rival]), jnp.stack([True, apart.any()])
        coef = jnp.where(found[:, None], self.coef[chosen], jnp.nan)
        return Minima(coef, jnp.where(found, self.loss[chosen], jnp.inf), self.steps[chosen])


class Landscape(NamedTuple):
    """The data of a `Problem` whose rows are subjects, with what its resamples can use again."""

    kinks: Kinks
    line: Line | None  # the whole objective, if there is one coefficient
    minima: Minima  # the best two


def equation(coef: Array, data: Landscape, weight: Array) -> Score:
    """The `Equation` of a landscape."""
    return data.kinks.score(coef, weight)


def explore(kinks: Kinks, weight: Array, least_squares: Array) -> Landscape:
    """Descend from the valleys of the exact objective: all of it, or several lines through it."""
    if len(least_squares) > 1:
        return Landscape(kinks, None, _explore_lines(kinks, weight, least_squares))
    line = Line.through(kinks, jnp.zeros_like(least_squares), jnp.ones_like(least_squares))
    starts = line.valleys(weight, _VALLEYS)[:, None]
    return Landscape(kinks, line, _descend(kinks, weight, starts, _MAIN).best_two())


@dataclass(frozen=True)
class SearchAgain:
    """The `Refit`. A resample can favour another minimum, so it must not stay by the estimate."""

    smooth: bool

    def __call__(self, problem: Problem, root: Root, weight: Array, target: Array) -> Array:
        kinks, line, minima = problem.data
        starts = minima.coef if line is None else line.lowest(weight)[None, None]
        if not self.smooth:
            return starts[0]
        found = _descend(kinks, weight, starts, _RESAMPLE)
        return found.coef[found.loss.argmin()]


def _explore_lines(kinks: Kinks, weight: Array, least_squares: Array) -> Minima:
    """Sweep along a fan of lines through the best point, until that stays where it is."""
    step = -(-len(kinks.subject) // _MOST_SWEPT)
    direction, position, height, subject = kinks
    thinned = Kinks(direction[::step], position[:, ::step], height[:, ::step], subject[::step])

    def sweep(state: tuple[Minima, Array, Array]) -> tuple[Minima, Array, Array]:
        known, rounds, _ = state
        centre = known.coef[0]

        def valleys_along(axis: Array) -> tuple[Array, Array]:
            distances = Line.through(thinned, centre, axis).valleys(weight, _VALLEYS)
            points = centre[None, :] + distances[:, None] * axis[None, :]
            return points, jnp.where(jnp.abs(distances) > 1, vmap(thinned.exact)(points), jnp.inf)

        axes = jnp.linalg.eigh(kinks.score(centre, weight).slope)[1].T
        points, loss = lax.map(valleys_along, _fan(len(axes)) @ axes)
        lowest = jnp.argsort(loss.ravel())[:_MOST_STARTS]
        fresh = jnp.where(jnp.isfinite(loss)[:, :, None], points, jnp.nan).reshape(-1, len(axes))
        starts = jnp.concatenate([known.coef, fresh[lowest]])
        found = _descend(kinks, weight, starts, _MAIN).best_two()
        return found, rounds + 1, jnp.linalg.norm(found.coef[0] - centre) > APART / 2

    starts = jnp.stack([least_squares, jnp.zeros_like(least_squares)])
    first = Minima(starts, jnp.full_like(starts[:, 0], jnp.inf), jnp.zeros(2, jnp.int32))
    state = first, jnp.int32(0), jnp.array(True)
    return lax.while_loop(lambda state: state[2] & (state[1] < _MOST_ROUNDS), sweep, state)[0]


def _fan(size: int) -> NDArray:
    """Unit vectors: the axes, and others at eighths of a half turn from each axis to the next."""
    axes, angles = np.eye(size), np.pi * np.array([1, 2, 3, 5, 6, 7]) / 8
    between = [np.cos(angle) * axes[:-1] + np.sin(angle) * axes[1:] for angle in angles]
    return np.concatenate([axes, *between])


def _descend(kinks: Kinks, weight: Array, starts: Array, solver: Newton) -> Minima:
    def evaluate(coef: Array) -> Local:
        # Far from the data the gradient is 0 too, and rounding alone would make a minimum.
        loss, value, slope, _ = kinks.score(coef, weight)
        return Local(loss, value, slope - jnp.diag(jnp.full_like(coef, _FLAT)), jnp.ones_like(coef))

    def from_one(start: Array) -> Minima:
        coef, converged, steps, local = solver.solve(evaluate, start)
        assert local.loss is not None
        loss = jnp.where(converged, local.loss, jnp.inf)
        return Minima(jnp.where(converged, coef, jnp.nan), loss, steps)

    return lax.map(from_one, starts)
