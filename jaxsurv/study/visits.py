"""Simulated recurrent events with a death, and the arrays that each kind of model takes of them."""

from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array

from jaxsurv.core import CoxSample, Histories, Sample
from jaxsurv.numerics.padding import ladder
from jaxsurv.study.parts import cut, kept


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Visits:
    """Simulated histories, with a row for each recurrence and then one for the subject's exit.

    The methods work both on NumPy arrays and under ``jit``.
    """

    subject: Array
    time: Array
    recurs: Array
    dies: Array
    x: Array
    terminal_model: str = field(metadata={"static": True})  # the model that estimators should fit

    @property
    def start(self) -> Array:
        """The time of the subject's previous recurrence, or 0."""
        xp = self.time.__array_namespace__()
        return xp.append(0.0, (self.time * self.recurs)[:-1])

    def select(self, real: Any) -> Histories:
        """Mark the subjects' exits and the recurrences among the `real` rows."""
        exits = kept((self.time, self.dies * 1.0, self.x), real & ~self.recurs)
        recurrences = kept((self.time, self.subject), real & self.recurs, _padded_recurrences)
        return Histories(*exits, *recurrences)

    def histories(self) -> Histories:
        """Convert all the rows to `Histories`, in NumPy."""
        return cut(self.select(True))

    def intervals(self, real: Any) -> CoxSample:
        """Mark the `real` rows as intervals at risk, with the subjects for clusters."""
        weight = 0 * self.time + 1
        sample = CoxSample(self.time, self.recurs * 1.0, self.x, weight, self.subject, self.start)
        return kept(sample, real & (weight > 0), ladder)

    def gaps(self) -> Sample:
        """Convert the rows to the logs of their lengths, with the subjects for clusters."""
        log_gap = self.time.__array_namespace__().log(self.time - self.start)
        return Sample(log_gap, self.recurs * 1.0, self.x, cluster=self.subject)

    def per_subject(self, n: int) -> dict[str, Any]:
        """Compute the mean number of recurrences of `n` subjects, and the share who die."""
        return {"recurrences": self.recurs.sum() / n, "deaths": self.dies.sum() / n}


def _padded_recurrences(count: int) -> int:
    """Round up to one of only a few sizes, since each takes seconds to compile."""
    return max(512, 2 ** (count - 1).bit_length())
