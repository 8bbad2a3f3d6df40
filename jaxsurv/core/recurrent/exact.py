"""Unsmoothed estimates of β, on the host: by linear programming, or by bisection."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsurv.core.equation import Problem
from jaxsurv.core.recurrent.exits import NEVER, TIE
from jaxsurv.core.recurrent.kernels import margins
from jaxsurv.core.recurrent.recurrences import Recurrences, common_limits
from jaxsurv.core.root import Root
from jaxsurv.numerics.hinge_lp import Convex, Hinges, Tangent, minimize_source

_MAX_STEPS = 400
_RESOLUTION = 1e-7  # in standard errors


@dataclass(frozen=True)
class ExactKernel:
    """The `Refit` of β without smoothing. It gives NaN where it finds no root."""

    kernel: str
    on_host: ClassVar[bool] = True

    def __call__(self, problem: Problem, near: Root, weight: Array, target: Array) -> NDArray:
        data, w = problem.data, np.asarray(weight) / np.sum(weight)
        start, target = np.asarray(near.coef), np.asarray(target)
        if not (near.converged and np.isfinite(data.exits.shift).all()):
            return np.full_like(start, np.nan)
        if self.kernel == "logrank":
            return _bisect(data, w, target, near)
        source = _Triples(data, w, self.kernel)
        found = minimize_source(source, start / source.unit, target=target / source.total)
        return found.coef * source.unit


class _Triples:
    """The hinges of each recurrence with each subject, as a source in standard units."""

    def __init__(self, data: Recurrences, w: NDArray, kernel: str) -> None:
        offset, kept, time = map(np.asarray, _offsets(data, kernel))
        subject, x = np.asarray(data.subjects.subject), np.asarray(data.rows.x)
        events, others = np.flatnonzero(w[subject] * kept), np.flatnonzero(w)
        self.unit = np.std(time[events]) or 1.0
        self.total = w[subject[events]].sum()
        self.offset = offset[np.ix_(events, others)] / self.unit
        self.x_e, self.w_e = x[subject[events]], w[subject[events]] / self.total
        self.x_j, self.w_j = x[others], w[others]
        # Equal rows would only crowd the working set. Whitening may round them differently.
        kind = np.unique(x.round(10), axis=0, return_inverse=True)[1]
        self.offset[kind[subject[events], None] == kind[others]] = -NEVER / self.unit
        self.size = self.offset.size

    def tangent(self, coef: NDArray) -> Tangent:
        return self._tangent(self._height(coef))

    def split(self, coef: NDArray, count: int) -> tuple[Hinges, Convex]:
        distance = np.abs(self._height(coef)).ravel()
        near = np.argpartition(distance, min(count, self.size - 1))[:count]
        e, j = np.unravel_index(near, self.offset.shape)

        def rest(coef: NDArray) -> Tangent:
            height = self._height(coef)
            height[e, j] = 0
            return self._tangent(height)

        return Hinges(self.w_e[e] * self.w_j[j], self.offset[e, j], self.x_e[e] - self.x_j[j]), rest

    def _height(self, coef: NDArray) -> NDArray:
        height = self.offset + (self.x_e @ coef)[:, None]
        height -= self.x_j @ coef
        return height

    def _tangent(self, height: NDArray) -> Tangent:
        value = self.w_e @ np.maximum(height, 0, out=height) @ self.w_j
        on = np.sign(height, out=height)
        slope = (self.w_e * (on @ self.w_j)) @ self.x_e - (self.w_j * (self.w_e @ on)) @ self.x_j
        return Tangent(value, slope)


@partial(jax.jit, static_argnames="kernel")
def _offsets(data: Recurrences, kernel: str) -> tuple[Array, Array, Array]:
    gate, offset = margins(data, jnp.arange(len(data.rows.x)), kernel)
    return jnp.where(gate >= -TIE, offset, -NEVER), data.kept, data.time


def logrank_value(beta: NDArray, data: Recurrences, w: NDArray) -> NDArray:
    """Ghosh and Lin's step function, for weights that add up to 1."""
    residual, limit = map(np.asarray, _residuals(beta, data, w))
    subject, x = np.asarray(data.subjects.subject), np.asarray(data.rows.x)
    counted = np.flatnonzero(w[subject] * data.subjects.real * (residual <= limit[subject]))
    order = np.argsort(-limit)
    sums = np.cumsum(np.column_stack([w, w[:, None] * x])[order], axis=0)
    sums = sums[np.searchsorted(-limit[order], -residual[counted], side="right") - 1]
    return w[subject[counted]] @ (x[subject[counted]] - sums[:, 1:] / sums[:, :1])


@jax.jit
def _residuals(beta: Array, data: Recurrences, w: Array) -> tuple[Array, Array]:
    residual = data.time - (data.rows.x @ beta)[data.subjects.subject] - TIE
    return residual, common_limits(beta, data, w)


def _bisect(data: Recurrences, w: NDArray, target: NDArray, near: Root) -> NDArray:
    """Close in on a point at which each coordinate of the Newton step changes its sign.

    This function is the gradient of nothing. Under the smooth slope its coordinates hardly depend
    on each other, so each takes steps of its own, which halve whenever they turn round.
    """
    beta, se = np.array(near.coef), np.asarray(near.sandwich.se)
    gain, data = np.asarray(near.sandwich.bread)[:, : len(beta)], jax.device_put(data)
    length, before = se / 8, np.zeros_like(beta)
    for _ in range(_MAX_STEPS):
        direction = np.sign(gain @ (logrank_value(beta, data, w) - target))
        length = np.minimum(length * np.where(direction * before > 0, 1.2, 0.5), se / 2)
        if (length < _RESOLUTION * se).all():
            return beta
        beta, before = beta - direction * length, direction
    return np.full_like(beta, np.nan)
