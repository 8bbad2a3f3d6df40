"""Unsmoothed estimates of β, for the pair kernels, by linear programming on the host."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsurv.core.equation import Problem
from jaxsurv.core.recurrent.exits import NEVER, TIE
from jaxsurv.core.recurrent.kernels import margins
from jaxsurv.core.recurrent.recurrences import Recurrences
from jaxsurv.core.root import Root
from jaxsurv.numerics.hinge_lp import minimize_source
from jaxsurv.numerics.hinges import Convex, Hinges, Tangent


@dataclass(frozen=True)
class ExactKernel:
    """The `Refit` of β without smoothing. It gives NaN where it finds no root."""

    kernel: str

    def __call__(self, problem: Problem, near: Root, weight: Array, target: Any) -> NDArray:
        data, w = problem.data, np.asarray(weight) / np.sum(weight)
        start, target = np.asarray(near.coef), np.asarray(target)
        if not (near.converged and np.isfinite(data.exits.shift).all()):
            return np.full_like(start, np.nan)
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
