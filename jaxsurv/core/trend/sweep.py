"""The unsmoothed objective along a line, whole: a sweep through its sorted kinks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.trend.kinks import Kinks

APART = 2.0  # bandwidths between two minima that are not one
_BLOCK = 32


class Line(NamedTuple):
    """The sum of ``height * abs(t - position)``, as a function of `t`."""

    position: Array  # (k,) ascending
    height: Array  # (k,)
    subject: Array  # (k,)

    @classmethod
    def through(cls, kinks: Kinks, origin: Array, axis: Array) -> "Line":
        """The objective at ``origin + t * axis``."""
        speed = kinks.direction @ axis
        crosses = jnp.abs(speed) > 1e-6
        offset = kinks.position - (kinks.direction @ origin)[None, :]
        position = (offset / jnp.where(crosses, speed, jnp.inf)[None, :]).ravel()
        height = (kinks.height * (jnp.abs(speed) * crosses)[None, :]).ravel()
        order = jnp.argsort(position, stable=False)
        return cls(position[order], height[order], jnp.tile(kinks.subject, 3)[order])

    def lowest(self, weight: Array) -> Array:
        """The global minimum, or the middle of a flat one; NaN if that reaches to infinity."""
        loss, slope = self._profile(weight)
        rounding = 64 * jnp.finfo(loss.dtype).eps
        low = loss <= loss.min() + rounding * jnp.abs(loss).max()
        index, first = jnp.arange(len(loss)), low.argmax()
        last = jnp.where(low | (index < first), len(loss), index).min() - 1
        # Beyond the outermost kinks the objective rises only if some window is endless.
        rises = slope[-1] > rounding * (jnp.abs(self.height) @ weight[self.subject])
        bounded = rises | ((first > 0) & (last < len(loss) - 1))
        return jnp.where(bounded, (self.position[first] + self.position[last]) / 2, jnp.nan)

    def valleys(self, weight: Array, count: int) -> Array:
        """The lowest local minima that lie `APART`, in order; NaN where there are no more."""
        loss, slope = self._profile(weight)
        rising = slope > 1e-6
        turns = rising & ~jnp.append(False, rising[:-1])

        def pick(loss: Array, _: None) -> tuple[Array, Array]:
            at = jnp.where(jnp.isfinite(loss.min()), self.position[loss.argmin()], jnp.nan)
            return jnp.where(jnp.abs(self.position - at) > APART, loss, jnp.inf), at

        return lax.scan(pick, jnp.where(turns, loss, jnp.inf), length=count)[1]

    def _profile(self, weight: Array) -> tuple[Array, Array]:
        """At each kink, the objective less a constant, and its slope to the right."""
        height = self.height * weight[self.subject]
        passed = _running_sum(height)
        slope = 2 * passed - passed[-1]
        loss = _running_sum(slope[:-1] * jnp.diff(self.position))
        return jnp.append(0, loss), slope


def _running_sum(values: Array) -> Array:
    """``jnp.cumsum`` by products with a triangle, which a CPU does in a third of the time."""
    size = min(len(values), _BLOCK)
    blocks = jnp.pad(values, (0, -len(values) % size)).reshape(-1, size)
    sums = jnp.dot(blocks, np.tri(size, dtype=values.dtype).T, precision="highest")
    if len(blocks) > 1:
        sums += jnp.append(0, _running_sum(sums[:-1, -1]))[:, None]
    return sums.ravel()[: len(values)]
