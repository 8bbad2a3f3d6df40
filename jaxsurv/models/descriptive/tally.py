"""Counts at each time, and the robust variance of integrals against them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.numerics.cluster_paths import summed_squares


class Integral(NamedTuple):
    r"""A row's path :math:`s(t) \int_0^t f\, dM`, with M the martingale of one kind of event."""

    scale: NDArray  # (g,) s
    integrand: NDArray  # (g,) f
    event: NDArray  # (n,)


class Tally:
    """Spells on the grid of their `g` distinct starts and stops."""

    def __init__(self, rows: pd.DataFrame) -> None:
        start, stop = rows["start"].to_numpy(), rows["stop"].to_numpy()
        late = start > 0
        self.time, place = np.unique(np.append(stop, start[late]), return_inverse=True)
        # A row is at risk from the place `first` through the place `last`.
        self.first, self.last = np.zeros(len(rows), np.intp), place[: len(rows)]
        self.first[late] = place[len(rows) :] + 1
        self.weight, self.cluster = rows["weight"].to_numpy(), rows["cluster"].to_numpy()
        self.at_risk = self.remaining(np.zeros(len(rows), bool))

    def count(self, flag: NDArray) -> NDArray:
        """The weight of the flagged rows that stop at each time."""
        return np.bincount(self.last, self.weight * flag, len(self.time))

    def remaining(self, leaves: NDArray, among: NDArray | bool = True) -> NDArray:
        """The weight at risk `among` some rows, less those that leave at each time by a flag."""

        def total(weight: NDArray) -> NDArray:
            size = len(self.time) + 1
            change = np.bincount(self.last + ~leaves, weight, size)
            return np.cumsum((change - np.bincount(self.first, weight, size))[::-1])[::-1][1:]

        # Subtracting weights leaves rounding errors where nobody is left.
        weight = self.weight * among
        return np.where(total(1.0 * (weight > 0)) > 0, total(weight), 0)

    def rate(self, event: NDArray) -> NDArray:
        """The increments of the Nelson-Aalen estimate."""
        return ratio(self.count(event), self.at_risk)

    def survival(self, event: NDArray) -> NDArray:
        """The factors of the Kaplan-Meier estimate."""
        return np.where(self.count(event) > 0, ratio(self.remaining(event), self.at_risk), 1)

    def robust_variance(self, integrals: Sequence[Integral]) -> NDArray:
        """At each time, the sum over clusters of the squared, weighted sum of their rows' paths."""
        entering, leaving, basis = [], [], []
        for scale, integrand, event in integrals:
            # While at risk, a path is its value on entry less the compensator.
            compensator = np.append(0, np.cumsum(integrand * self.rate(event)))
            entering += [self.weight * compensator[self.first], -self.weight]
            own = event * integrand[self.last] - compensator[self.last + 1]
            leaving += [self.weight * own, self.weight]
            basis += [scale, scale * compensator[1:]]
        place = np.minimum(np.append(self.first, self.last), np.tile(self.last, 2))
        jump = np.hstack([entering, leaving]).T
        return summed_squares(np.tile(self.cluster, 2), place, jump, np.column_stack(basis))


def ratio(top: NDArray | float, bottom: NDArray) -> NDArray:
    """``top / bottom``, and 0 where nobody is at risk."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0)
