"""A local minimum of the unsmoothed objective in several coefficients, on the host.

The objective is a difference of convex functions. With the subtracted one replaced by a tangent it
becomes least absolute deviations, which lies above it and touches it: so each linear program
descends, and the descent ends at a vertex.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsurv.core.equation import Problem
from jaxsurv.core.root import Root
from jaxsurv.numerics.hinge_lp import minimize_hinges
from jaxsurv.numerics.hinges import Hinges

_MOST_PROGRAMS = 200
_NUDGE = 1e-6  # bandwidths


@dataclass(frozen=True)
class ExactAgain:
    """The `Refit` of an exact fit in several coefficients."""

    on_host: ClassVar[bool] = True

    def __call__(self, problem: Problem, root: Root, weight: Array, target: Array) -> NDArray:
        return solve_exact(problem, np.asarray(weight))[0]


def solve_exact(problem: Problem, weight: NDArray) -> tuple[NDArray, int]:
    """The lower end of the descents from the two smooth minima, or NaN; and its programs."""
    kinks, _, minima = problem.data
    height = np.asarray(kinks.height, float) * weight[kinks.subject]
    used = height[1] > 0
    direction, position = np.asarray(kinks.direction, float), np.asarray(kinks.position, float)
    objective = _Objective.of(direction[used], position[:, used], height[:, used])
    tried = [objective.descend(start) for start in minima.coef if np.isfinite(start).all()]
    ends = [end for end in tried if end is not None and objective.pins(end[0])]
    failure = np.full(direction.shape[1], np.nan), 0
    return min(ends, key=lambda end: objective.loss(end[0]), default=failure)


@dataclass(frozen=True)
class _Objective:
    """The arrays of `Kinks`."""

    direction: NDArray
    position: NDArray
    height: NDArray

    @classmethod
    def of(cls, direction: NDArray, position: NDArray, height: NDArray) -> "_Objective":
        # An end of a window that lies on its ratio cancels half that kink. A tangent there would
        # bar a move that costs nothing.
        cancelled = height * (np.abs(position - position[1]) < _NUDGE / 10)
        height = height - cancelled
        height[1] = np.maximum(cancelled.sum(axis=0), 0)
        return cls(direction, position, height)

    def loss(self, coef: NDArray) -> float:
        return float((self.height * np.abs(self.direction @ coef - self.position)).sum())

    def pins(self, coef: NDArray) -> bool:
        """Whether the pairs that are comparable at `coef` determine all of it."""
        offset = self.direction @ coef - self.position
        inside = (offset[0] >= -_NUDGE) & (offset[2] <= _NUDGE)
        endless = self.position[0] == self.position[2]  # or empty, and then without height
        chosen = (inside | endless) & (self.height[1] > 0)
        return chosen.any() and np.linalg.matrix_rank(self.direction[chosen]) == len(coef)

    def descend(self, coef: NDArray) -> tuple[NDArray, int] | None:
        hinges = Hinges(2 * self.height[1], -self.position[1], self.direction)
        axes = np.eye(len(coef))
        nudges = _NUDGE * np.vstack([0 * axes[0], axes, -axes])
        lowest = np.inf
        tried: set[bytes] = set()
        while len(tried) < _MOST_PROGRAMS:
            # On a concave kink there are several tangents, and any of them may lead further down.
            fresh = (t for t in map(self._target, coef + nudges) if t.tobytes() not in tried)
            if (target := next(fresh, None)) is None:
                return coef, len(tried)
            tried.add(target.tobytes())
            solution = minimize_hinges(hinges, target=target, start=coef)
            if not solution.converged:
                return None
            if (loss := self.loss(solution.coef)) < lowest - 1e-10:
                coef, lowest = solution.coef, loss
        return None

    def _target(self, coef: NDArray) -> NDArray:
        """The linear term: the tangent, and what turns a hinge into an absolute value."""
        sides = np.sign(self.direction @ coef - self.position[::2])
        return (self.height[1] - (self.height[::2] * sides).sum(axis=0)) @ self.direction
