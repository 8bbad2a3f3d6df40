r"""When each subject's follow-up would have ended, had it other covariates.

.. math:: A_{ij} = h_1[h_2^{-1}\{h_2(X_i) + \eta^\top (Z_j - Z_i)\}]

is subject i's exit with the covariates of j, on the scale of the recurrence model. Censoring two
subjects at the earlier of their exits under either's covariates makes them comparable, however
death and recurrences depend on each other.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.histories import Subjects
from jaxsurv.core.recurrent.terminal import (
    Transformation,
    deaths_by_place,
    scale_of,
    transformation_data,
)

NEVER = 200.0  # stands for an infinite log time, which would turn derivatives into NaN
TIE = 1e-10  # on the scale of either model, as times have the unit of the mean exit
_FAR = 1e3  # beyond any level of h₂


class Models(NamedTuple):
    """Which models hold, and whether an estimated h₂ is a step function or interpolated."""

    event: str
    terminal: str
    steps: bool = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Exits:
    """All that the terminal model passes on to the model of the recurrences."""

    models: Models = field(metadata={"static": True})
    shift: Array  # (n,) η'Z
    residual: Array  # (n,) h₂(X) − η'Z
    knots: tuple[Array, Array] | None = None  # an estimated h₂ with its log times, ascending

    def at(self, level: Array) -> Array:
        """h₁ of the time at which h₂ reaches `level`."""
        if self.models.terminal == "shift":
            if self.models.event == "shift":
                return level
            return jnp.where(level > 0, jnp.log(jnp.where(level > 0, level, 1)), -NEVER)
        if self.knots is None:
            log_time = level
        elif self.models.steps:
            log_time = self.knots[1][jnp.searchsorted(self.knots[0], level - TIE)]
        else:
            log_time = jnp.interp(level, *self.knots)
        return jnp.exp(jnp.minimum(log_time, NEVER)) if self.models.event == "shift" else log_time

    @property
    def own(self) -> Array:
        """(n,) A_ii. An estimated h₂ ends at the last death, and so does follow-up."""
        return self.at(self.residual + self.shift)

    def of_all_as(self, others: Array) -> Array:
        """(n, b) A_ij, for the subjects j numbered `others`."""
        return self.at(self.residual[:, None] + self.shift[others][None, :])

    def as_all_of(self, others: Array) -> Array:
        """(n, b) A_ji."""
        return self.at(self.shift[:, None] + self.residual[others][None, :])


def find_exits(models: Models, subjects: Subjects, eta: Array, weight: Array) -> Exits:
    """The exits under the coefficients `eta`; an unknown h₂ is estimated under `weight`."""
    shift = subjects.x @ eta
    if models.terminal in ("aft", "shift"):
        return Exits(models, shift, scale_of(models.terminal, subjects.exit) - shift)

    data = transformation_data(subjects)
    sets, baseline = data.sets, Transformation(models.terminal).baseline(eta, data, weight)
    level = jnp.where(baseline > 0, jnp.log(jnp.where(baseline > 0, baseline, 1)), -2 * _FAR)
    deaths = deaths_by_place(data, weight)
    log_time = jnp.log(sets.time)
    # The deaths come first. Their number is not known while tracing, so far points follow them.
    places = jnp.nonzero(deaths > 0, size=len(deaths))[0]
    last = (deaths > 0).sum() - 1
    beyond = _FAR * jnp.maximum(jnp.arange(len(deaths) + 1) - last, 0)
    places = jnp.where(beyond > 0, places[last], jnp.append(places, 0))
    outwards = jnp.append(-_FAR, beyond)
    places = jnp.append(places[0], places)
    levels = level[places] + outwards
    if models.steps:
        log_times = jnp.where(outwards == 0, log_time[places], NEVER * jnp.sign(outwards))
        return Exits(models, shift, level[sets.stop] - shift, (levels, log_times))
    log_times = log_time[places] + outwards * _tail_slope(level, log_time, deaths)
    own = jnp.minimum(jnp.log(subjects.exit), log_time[places[-1]])
    return Exits(models, shift, jnp.interp(own, log_times, levels) - shift, (levels, log_times))


def _tail_slope(level: Array, log_time: Array, deaths: Array) -> Array:
    """Outside the deaths h₂ goes on straight in log time, as for Weibull or log-logistic times."""
    share = deaths / deaths.sum()
    rise, run = (share @ (values - share @ values) ** 2 for values in (log_time, level))
    several = (deaths > 0).sum() > 1
    return jnp.sqrt(jnp.where(several, rise, 1) / jnp.where(several, run, 1))
