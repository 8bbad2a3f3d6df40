"""Subjects with their recurrences, as arrays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.sample import varies_in_every_direction, weights_and_clusters
from jaxsurv.core.standardise import Axes, whiten
from jaxsurv.numerics.compiling import quick_jit


class Histories(NamedTuple):
    """A pytree of `n` subjects with `p` covariates, and their `e` recurrences in any order.

    A subject of weight 0 and a recurrence at time 0 change nothing, so data sets of unequal size
    can be padded with zeros and stacked.

    Attributes
    ----------
    exit : (n,) array
        When follow-up ends.
    terminal : (n,) array
        1 if it ends in the terminal event, else 0.
    x : (n, p) array
        Covariates, without an intercept.
    time : (e,) array
        When each recurrence happens, counted from the origin; not after its subject's exit.
    subject : (e,) integer array
        Whose it is, from 0 to ``n - 1``.
    weight : (n,) array, optional
        Sampling weights, none negative; 1 by default.
    """

    exit: Array
    terminal: Array
    x: Array
    time: Array
    subject: Array
    weight: Array | None = None


class Subjects(NamedTuple):
    """Checked `Histories` in which time has the unit of the mean exit, and is positive."""

    exit: Array  # (n,)
    terminal: Array  # (n,)
    x: Array  # (n, p)
    weight: Array  # (n,)
    time: Array  # (e,) sorted by subject and then by time, with the padding last
    subject: Array  # (e,)
    real: Array  # (e,) 1 for a recurrence and 0 for padding
    unit: Array

    @property
    def counts(self) -> Array:
        """(n,) How many recurrences each subject has."""
        return jax.ops.segment_sum(self.real, self.subject, len(self.exit))

    def unit_of(self, model: str) -> Array | float:
        """What turns a model's coefficients into those for the user's unit of time."""
        return self.unit if model == "shift" else 1.0

    def whitened(self) -> tuple["Subjects", Axes]:
        """The same subjects with whitened covariates, and the way back."""
        x, axes = whiten(self.x, self.weight)
        return self._replace(x=x), axes

    def estimable(self, weight: Array) -> dict[str, Array]:
        """Whether whitened covariates vary among the recurrences, and among the deaths."""
        return {
            "estimable": varies_in_every_direction(self.x, weight * self.counts),
            "terminal_estimable": varies_in_every_direction(self.x, weight * self.terminal),
        }

    def is_estimable(self, weight: Array) -> Array:
        """Whether both models are."""
        return jnp.logical_and(*self.estimable(weight).values())


@quick_jit
def prepare(histories: Histories) -> Subjects:
    """Check shapes, and standardise. Traced code cannot raise, so a bad value makes weights NaN."""
    exit, terminal, x, time = (jnp.asarray(array, float) for array in histories[:4])
    subject, n = jnp.asarray(histories.subject), len(x)
    if x.ndim != 2 or exit.shape != (n,) or terminal.shape != (n,):
        raise ValueError(
            "exit, terminal and x must have shapes (n,), (n,) and (n, p), "
            f"not {exit.shape}, {terminal.shape} and {x.shape}"
        )
    whole = jnp.issubdtype(subject.dtype, jnp.integer)
    if time.ndim != 1 or not time.size or subject.shape != time.shape or not whole:
        raise ValueError("time and subject must be vectors of one length, the second of integers")
    weight, _ = weights_and_clusters(n, histories.weight, None, x.dtype)
    real = time != 0
    placed = (subject >= 0) & (subject < n) & (time > 0) & (time <= exit[subject])
    valid = (placed | ~real).all() & ((exit >= 0) & (terminal * (1 - terminal) == 0)).all()
    weight = jnp.where(valid, weight, jnp.nan)

    unit = jax.lax.stop_gradient(weight @ exit / weight.sum())
    order = jnp.lexsort((jax.lax.stop_gradient(time), jnp.where(real, subject, n)))
    time = jnp.where(real, time / unit, 1)[order]
    subject = jnp.where(real, subject, n - 1)[order].astype(jnp.int32)
    exit = jnp.where(weight == 0, 1, exit / unit)
    return Subjects(exit, terminal, x, weight, time, subject, real[order].astype(x.dtype), unit)


def scale_of(model: str, time: Array) -> Array:
    """The transformation h under which covariates shift times: the log, except in "shift"."""
    return time if model == "shift" else jnp.log(time)
