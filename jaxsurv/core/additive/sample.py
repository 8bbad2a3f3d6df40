"""The rows of an additive hazards model, as the caller gives them and as the sums need them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsurv.core.additive.frailty import Frailty
from jaxsurv.core.sample import in_risk_sets, weights_and_clusters
from jaxsurv.numerics.risk_sets import RiskSets, risk_sets


class AdditiveSample(NamedTuple):
    """A pytree of `m` rows with `p` fixed effects and `q` random ones.

    A row of weight 0 changes nothing, so samples of unequal size can be padded and stacked.

    Attributes
    ----------
    time : (m,) array
        When each row stops: a time from 0, not its log.
    event : (m,) array
        1 for an event and 0 for censoring.
    fixed : (m, p) array
        z, the covariates with fixed effects, without an intercept.
    random : (m, q) array, optional
        x, the covariates with random effects, none negative.
    weight, cluster : (m,) arrays, optional
        As in `Sample`.
    start : (m,) array, optional
        A row is at risk after its start. By default that is from time 0.
    stratum : (m,) integer array, optional
        Each stratum has its own baseline hazard.
    exposure : (m, q) array, optional
        The integral of the subject's x from time 0 to the row's start. It is needed only where x
        changes over time: the default is ``random * start``.
    """

    time: Array
    event: Array
    fixed: Array
    random: Array | None = None
    weight: Array | None = None
    cluster: Array | None = None
    start: Array | None = None
    stratum: Array | None = None
    exposure: Array | None = None


class Cohort(NamedTuple):
    """A checked sample on its grid of times, with all of the model but its coefficients."""

    start: Array  # (m,)
    stop: Array  # (m,)
    event: Array  # (m,)
    z: Array  # (m, p) centred
    x: Array  # (m, q)
    lead: Array | None  # (m, q) a row's exposure at time t is lead + x t; None stands for 0
    centre: Array  # (p,) what was subtracted from z
    sets: RiskSets
    end: Array  # of the follow-up that counts
    frailty: Frailty

    def split(self, coef: Array) -> tuple[Array, Array]:
        """The fixed effects, and the means of the random ones."""
        return coef[: self.z.shape[1]], coef[self.z.shape[1] :]

    def exposure(self, time: Array) -> Array:
        """(m, q) The integral of x up to one time, or up to a time for each row."""
        gained = self.x * jnp.reshape(time, (-1, 1))
        return gained if self.lead is None else self.lead + gained

    def events_due_to_x(self, mean: Array, weight: Array) -> Array:
        """(q,) How many events each random effect is expected to add, in rows of mean weight."""
        first, last = (
            self.frailty.cumulative_hazard(self.exposure(time), mean)
            for time in (self.start, self.start + self.duration())
        )
        return weight @ (last - first) * (weight > 0).sum() / weight.sum()

    def duration(self) -> Array:
        """(m,) Each row's time at risk."""
        return jnp.maximum(jnp.minimum(self.stop, self.end) - self.start, 0)

    def all_fixed(self, weight: Array) -> "Cohort":
        """The same rows under Lin and Ying's model, in which x has fixed effects too."""
        z = jnp.hstack([self.z, self.x - _mean(self.x, weight)[None, :]])
        return self._replace(z=z, x=self.x[:, :0], lead=None)


def count_random(sample: AdditiveSample) -> int:
    """Check the shapes of a sample, and give `q`."""
    if not isinstance(sample, AdditiveSample):
        raise TypeError(f"the sample must be an AdditiveSample, not {type(sample).__name__}")
    shapes = {name: jnp.shape(part) for name, part in sample._asdict().items() if part is not None}
    for name in "fixed", "random":
        if len(shapes.get(name, (0, 0))) != 2:
            raise ValueError(f"{name} must have shape (rows, covariates), not {shapes[name]}")
    m, q = shapes["fixed"][0], shapes.get("random", (0, 0))[1]
    for name, shape in shapes.items():
        wanted = {"fixed": shapes["fixed"], "random": (m, q), "exposure": (m, q)}.get(name, (m,))
        if shape != wanted:
            raise ValueError(f"{name} must have shape {wanted} for these covariates, not {shape}")
    if shapes["fixed"][1] + q == 0:
        raise ValueError("the sample has no covariates")
    return q


def arrange(
    sample: AdditiveSample, frailty: Frailty, tau: ArrayLike, dtype: DTypeLike
) -> tuple[Cohort, Array, Array]:
    """The cohort of a sample, its weights and its clusters. An invalid row gets a NaN weight."""

    def cast(array: Array | None, default: Array) -> Array:
        return default if array is None else jnp.asarray(array, dtype)

    stop, event, z = (jnp.asarray(array, dtype) for array in sample[:3])
    start, x = cast(sample.start, jnp.zeros_like(stop)), cast(sample.random, z[:, :0])
    start, stop, tau = in_risk_sets((start, stop, jnp.asarray(tau, dtype)))
    exposure = cast(sample.exposure, x * start[:, None])
    weight, cluster = weights_and_clusters(len(z), sample.weight, sample.cluster, dtype)

    valid = (start >= 0) & (start <= stop) & (event >= 0) & (event <= 1)
    valid &= ((x >= 0) & (exposure >= 0)).all(axis=1)
    if sample.start is not None:
        valid &= (start < stop) | (event == 0)
    weight = jnp.where(valid | (weight == 0), weight, jnp.nan)
    start, x, exposure = jax.tree.map(lambda a: jnp.where(a < 0, 0, a), (start, x, exposure))

    centre = _mean(z, weight)
    cohort = Cohort(
        start=start,
        stop=stop,
        event=event,
        z=z - centre[None, :],
        x=x,
        lead=None if sample.exposure is None else exposure - x * start[:, None],
        centre=centre,
        sets=risk_sets(stop, None if sample.start is None else start, sample.stratum),
        end=jnp.minimum(tau, jnp.where(weight > 0, stop, 0).max()),
        frailty=frailty,
    )
    return cohort, weight, cluster


def _mean(columns: Array, weight: Array) -> Array:
    return lax.stop_gradient(weight @ columns / weight.sum())
