"""Sums over the rows at risk, and over the times at which a row is at risk."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.numerics.running import running


class RiskSets(NamedTuple):
    """`m` rows on a grid of `g` places: their starts and stops, sorted by stratum and time.

    Tied times take a place each, and a row is at risk at all of them or at none. Nothing here
    depends on weights, so one sort serves a whole fit and its resamples. Addends may have any
    trailing axes.
    """

    time: Array  # (g,)
    last: Array  # (g,) the last place with the same stratum and time
    stop: Array  # (m,) that place for each row's stop
    start: Array | None  # (m,) and for its start; without one, a row is at risk at time 0 too
    stratum: Array | None  # (g,)

    def stopping(self, addend: Array) -> Array:
        """(m,) to (g,): the sum over the rows that stop at each place's time."""
        return self._scatter(addend, self.stop)[self.last]

    def at_risk(self, addend: Array) -> Array:
        """(m,) to (g,): the sum over the rows of the stratum with start < time <= stop.

        Rows are subtracted where they start, so an empty risk set may be left with rounding
        errors. Counts are exact.
        """
        change = self._scatter(addend, self.stop)
        if self.start is not None:
            change = change.at[self.start].subtract(addend)
        return _running_sum(change, self.stratum, reverse=True)

    def cumulate(self, increment: Array) -> Array:
        """(g,) to (g,): the running sum within each stratum. Read it at `last` or at `stop`."""
        return _running_sum(increment, self.stratum, reverse=False)

    def while_at_risk(self, increment: Array) -> Array:
        """(g,) to (m,): the sum over the places at which each row is at risk."""
        total = self.cumulate(increment)
        return total[self.stop] if self.start is None else total[self.stop] - total[self.start]

    def at_stop(self, increment: Array) -> Array:
        """(g,) to (m,): the sum over the places at which each row stops."""
        return self._scatter(increment, self.last)[self.stop]

    def _scatter(self, addend: Array, place: Array) -> Array:
        return jax.ops.segment_sum(addend, place, len(self.time))


def risk_sets(stop: Any, start: Any = None, stratum: Any = None) -> RiskSets:
    """Sort rows of (start, stop], with whole numbers for strata. Only equal times are tied.

    NumPy arrays are sorted by NumPy, which is several times faster than XLA on a CPU.
    """
    on_device = any(isinstance(array, Array) for array in (stop, start, stratum))
    xp: Any = jnp if on_device else np
    rows, time = len(stop), xp.asarray(stop)
    stratum = None if stratum is None else xp.asarray(stratum)
    if start is not None:
        time = xp.concatenate([time, xp.asarray(start)])
        stratum = None if stratum is None else xp.tile(stratum, 2)
    order = xp.argsort(time) if stratum is None else xp.lexsort((time, stratum))
    time = time[order]
    closes = time[1:] != time[:-1]
    if stratum is not None:
        stratum = stratum[order]
        closes |= stratum[1:] != stratum[:-1]
    place = xp.arange(len(time), dtype=np.int32)
    ends = xp.where(xp.append(closes, True), place, len(time))
    if on_device:
        last = lax.cummin(ends, reverse=True)
        own = jnp.zeros_like(last).at[order].set(last, unique_indices=True)
    else:
        last = xp.minimum.accumulate(ends[::-1])[::-1]
        own = xp.empty_like(last)
        own[order] = last
    return RiskSets(time, last, own[:rows], None if start is None else own[rows:], stratum)


@partial(jax.jit, static_argnames="reverse")
def _running_sum(addend: Array, stratum: Array | None, *, reverse: bool) -> Array:
    """Sum afresh in each stratum: in one long sum, a large stratum would swamp a small one."""
    if stratum is None:
        return running(jnp.add, addend, jnp.zeros_like(addend[0]), reverse=reverse)
    labelled = stratum.reshape(-1, *[1] * (addend.ndim - 1)), addend

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0], later[1] + jnp.where(earlier[0] == later[0], earlier[1], 0)

    return running(join, labelled, (labelled[0][0], jnp.zeros_like(addend[0])), reverse=reverse)[1]
