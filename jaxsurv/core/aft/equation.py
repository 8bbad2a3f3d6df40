"""The rank equations, under one name for the solver and the resampler."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.aft import g_rho, gehan
from jaxsurv.core.aft.kernel import Smoothed
from jaxsurv.core.aft.sigma_points import sorted_score
from jaxsurv.core.equation import Score
from jaxsurv.core.sample import varies_in_every_direction


class Repeats(NamedTuple):
    """Which rows are equal in time, event and covariates."""

    distinct: Array  # (k,) one row of each kind
    kind: Array  # (m,) each row's place in `distinct`


class RankData(NamedTuple):
    """Whitened rows with their smoothing. Equal rows are summed as one, if they are listed."""

    rows: Smoothed
    repeats: Repeats | None = None
    jitter: Array | None = None  # (m,) see `ties.jitter`; it leaves no rows equal

    def merged(self, weight: Array) -> tuple[Smoothed, Array]:
        """The distinct rows, and their total weights."""
        if self.jitter is not None:
            return self.rows._replace(log_time=self.rows.log_time + self.jitter), weight
        if self.repeats is None:
            return self.rows, weight
        (log_time, event, x, smoothing), (distinct, kind) = self.rows, self.repeats
        rows = Smoothed(log_time[distinct], event[distinct], x[distinct], smoothing)
        return rows, jax.ops.segment_sum(weight, kind, len(distinct))


@dataclass(frozen=True)
class RankEquation:
    """The `Equation` of a rank weight (`rho` None: Gehan) by an algorithm, "pairs" or "sorted"."""

    rho: float | None
    algorithm: str
    sparse: bool = False  # whether a term rests on few events, for `smoothing_offsets`

    def __call__(self, beta: Array, data: RankData, weight: Array) -> Score:
        rows, total = data.merged(weight)
        score = self._score(beta, rows, total)
        if data.repeats is None:
            return score
        kind = data.repeats.kind
        share = weight / jnp.where(total > 0, total, 1)[kind]
        return score._replace(influence=score.influence[kind] * share[:, None])

    def value(self, beta: Array, data: RankData, weight: Array) -> Array:
        """The estimating function alone."""
        if self.rho is None and self.algorithm == "pairs":
            return gehan.pair_value(beta, *data.merged(weight))
        return self(beta, data, weight).value

    def _score(self, beta: Array, rows: Smoothed, weight: Array) -> Score:
        if self.algorithm == "sorted":
            if self.rho is None:
                return sorted_score(
                    gehan.step_score, beta, rows, weight, gehan.step_value, self.sparse
                )
            return g_rho.sorted_score(beta, rows, weight, self.rho, self.sparse)
        if self.rho is None:
            return gehan.pair_score(beta, rows, weight)
        return g_rho.pair_score(beta, rows, weight, self.rho)

    @staticmethod
    def is_estimable(data: RankData, weight: Array) -> Array:
        """Whether the covariates vary in every direction among the events.

        If so the loss grows in every direction. If not, as when a group has no events, the
        estimate is infinite or rests on censored rows alone.
        """
        return varies_in_every_direction(data.rows.x, weight * data.rows.event)
