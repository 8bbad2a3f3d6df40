"""The data of the recurrence model, and its artificial censoring."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core.aft.kernel import Smoothing
from jaxsurv.core.equation import Problem
from jaxsurv.core.histories import Subjects
from jaxsurv.core.recurrent.exits import TIE, Exits, Models, find_exits
from jaxsurv.core.recurrent.terminal import scale_of
from jaxsurv.numerics.tuning import tuning


class Covariates(NamedTuple):
    """Whitened covariates and their smoothing, as the adaptive iteration expects them."""

    x: Array  # (n, p)
    smoothing: Smoothing


class Recurrences(NamedTuple):
    """What the equations of β depend on."""

    rows: Covariates
    subjects: Subjects  # with whitened covariates
    exits: Exits
    terminal: Problem | None = None  # for resamples, which fit it again

    @property
    def time(self) -> Array:
        """(e,) The recurrences on the scale of their model."""
        return scale_of(self.exits.models.event, self.subjects.time)

    @property
    def kept(self) -> Array:
        """(e,) 1 for a recurrence within its subject's own exit, else 0."""
        within = self.time <= self.exits.own[self.subjects.subject] + TIE
        return self.subjects.event * within

    def given(self, eta: Array, weight: Array, *, steps: bool = False) -> "Recurrences":
        """The same data under another fit of the terminal model."""
        models = self.exits.models._replace(steps=steps and self.exits.knots is not None)
        return self._replace(exits=find_exits(models, self.subjects, eta, weight))

    def is_estimable(self, weight: Array) -> Array:
        """Whether the covariates vary among the recurrences, and among the deaths."""
        return self.subjects.is_estimable(weight)


def recurrences(models: Models, subjects: Subjects, eta: Array) -> Recurrences:
    """The data for whitened covariates and a fitted η, as yet without smoothing."""
    rows = Covariates(subjects.x, Smoothing(jnp.zeros((len(eta), len(eta))), jnp.zeros(())))
    return Recurrences(rows, subjects, find_exits(models, subjects, eta, subjects.weight))


def by_blocks(
    function: Callable[[Array, Array], Any],
    data: Recurrences,
    weight: Array,
    join: Callable[[Array, Array], Array] = jnp.add,
    empty: float = 0.0,
) -> Any:
    """Add up, or `join`, ``function(numbers, weights)`` over blocks of subjects."""
    n = len(weight)
    count = -(-n // tuning().partners(max(n, len(data.subjects.time))))
    numbers = np.arange(count * -(-n // count), dtype=np.int32).reshape(count, -1)
    inside = numbers.clip(max=n - 1)
    weights = jnp.where(numbers < n, weight[inside], 0)
    if count == 1:
        return function(jnp.asarray(inside[0]), weights[0])
    # Derivatives compute a block again, where they would store them all.
    block = jax.jit(jax.checkpoint(function, prevent_cse=False))
    shapes = jax.eval_shape(block, inside[0], weights[0])
    total = jax.tree.map(lambda shape: jnp.full_like(shape, empty), shapes)

    def add(total: Any, both: tuple) -> tuple[Any, None]:
        return jax.tree.map(join, total, block(*both)), None

    return lax.scan(add, total, (inside, weights))[0]


def common_limits(beta: Array, data: Recurrences, weight: Array) -> Array:
    """(n,) c_i = min_j (A_ij − β'Z_j): the residual up to which any covariates keep i."""
    effect = data.rows.x @ beta

    def least(others: Array, weight: Array) -> Array:
        limits = data.exits.of_all_as(others) - effect[others][None, :]
        return jnp.where(weight[None, :] > 0, limits, jnp.inf).min(axis=1)

    if data.exits.models.event == data.exits.models.terminal:  # the minimum needs no pairs
        return data.exits.residual + jnp.where(weight > 0, data.exits.shift - effect, jnp.inf).min()
    return by_blocks(least, data, weight, jnp.minimum, np.inf)


def censored_share(beta: Array, data: Recurrences, weight: Array, kernel: str) -> Array:
    """The share of recurrences censored artificially; for a pair kernel, on average over pairs."""
    subject, effect = data.subjects.subject, data.rows.x @ beta
    residual = data.time - effect[subject] - TIE

    def partners(others: Array, weight: Array) -> Array:
        limits = data.exits.of_all_as(others) - effect[others][None, :]
        return (residual[:, None] <= limits[subject]) @ weight

    if kernel == "logrank":
        left = residual <= common_limits(beta, data, weight)[subject]
    else:
        own = weight[subject]
        left = (by_blocks(partners, data, weight) - own) / (weight.sum() - own)
    return 1 - (weight[subject] * data.kept) @ left / (weight @ data.subjects.counts)
