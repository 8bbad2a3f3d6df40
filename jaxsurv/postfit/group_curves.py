"""The descriptive curve of one group of spells, with its variance and each row's effect on it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.numerics.tally import Integral, Tally, ratio, sums_from


class GroupCurve(NamedTuple):
    """A step function. A row's effect on it is the sum of the row's `integrals`."""

    quantity: str  # "survival" or "mean"
    rows: pd.DataFrame
    tally: Tally
    value: NDArray  # at the times of the tally
    integrals: list[Integral]

    def steps(self, *, robust: bool, limits: str, z: float) -> pd.DataFrame:
        """Table the curve with its counts, and with limits at `z` standard errors."""
        tally, rows = self.tally, self.rows
        if robust:
            variance = tally.robust_variance(rows["cluster"].to_numpy(), self.integrals)
            variance += self._unknown()
        else:
            scale, integrand, event = self.integrals[0]
            variance = scale**2 * np.cumsum(integrand * tally.rate(event))
        flags = {"events": "event", "censored": "censored", "terminal": "terminal"}
        counts = {name: tally.count(rows[flag].to_numpy()) for name, flag in flags.items()}
        se = np.where(self.value == float(self.quantity == "survival"), 0, np.sqrt(variance))
        estimates = with_limits(self.quantity, self.value, se, limits, z)
        columns = {"at_risk": tally.at_risk} | counts | estimates
        return pd.DataFrame(columns, pd.Index(tally.time, name="time"))

    def effects(self, factor: NDArray, *, robust: bool) -> NDArray:
        """Give each row's effect on the sum of the factors times the curve's values.

        Under Greenwood's variance each event has an independent effect, and other rows have none.
        """
        tally = self.tally
        if robust:
            return np.sum([tally.effects(i, factor) for i in self.integrals], 0) + self._unknown()
        scale, integrand, event = self.integrals[0]
        spread = sums_from(factor * scale) * np.sqrt(ratio(integrand, tally.at_risk))
        return event * spread[tally.last]

    def _unknown(self) -> float:
        """The effects sum to 0 over the clusters, so one cluster alone gets NaN and not 0."""
        return 0.0 if np.ptp(self.rows["cluster"].to_numpy()) else np.nan


def tally_of(rows: pd.DataFrame) -> Tally:
    """Count the spells that are at risk at each time."""
    return Tally(*(rows[name].to_numpy() for name in ("stop", "weight", "start")))


def survival_curve(rows: pd.DataFrame, flag: str = "event") -> GroupCurve:
    r"""Give Kaplan and Meier's estimate, for the events in the column `flag`.

    A row's effect on it is :math:`-S(t) \int_0^t dM / (Y - d)`, with Y at risk and d events.
    """
    tally, event = tally_of(rows), rows[flag].to_numpy()
    survival = np.cumprod(tally.survival(event))
    integral = Integral(-survival, ratio(1, tally.remaining(event)), event)
    return GroupCurve("survival", rows, tally, survival, [integral])


def mean_curve(rows: pd.DataFrame) -> GroupCurve:
    r"""Estimate the mean number of events, :math:`\mu(t) = \int_0^t S(u-)\, dR(u)`.

    R is the Nelson-Aalen estimate among the living, and S the Kaplan-Meier estimate of escaping
    the terminal event. A row's effect on it is

    .. math:: \int_0^t S(u-)\, dM^R / Y - \int_0^t \{\mu(t) - \mu(u)\}\, dM^D / (Y - d).
    """
    tally, event, died = tally_of(rows), rows["event"].to_numpy(), rows["terminal"].to_numpy()
    alive = np.append(1, np.cumprod(tally.survival(died))[:-1])
    mean = np.cumsum(alive * tally.rate(event))
    one, per_survivor = np.ones_like(mean), ratio(1, tally.remaining(died))
    integrals = [Integral(one, ratio(alive, tally.at_risk), event)]
    if died.any():
        integrals += [Integral(one, mean * per_survivor, died), Integral(-mean, per_survivor, died)]
    return GroupCurve("mean", rows, tally, mean, integrals)


def with_limits(
    quantity: str, value: NDArray, se: NDArray, limits: str, z: float
) -> dict[str, NDArray]:
    """Give a curve with limits that are symmetric on the scale "log" or "log-log"."""
    if quantity == "survival":  # where it has reached 0, the data say nothing of its precision
        se = np.where(value > 0, se, np.nan)
    spread = ratio(se, value) + 0 * se
    with np.errstate(divide="ignore", over="ignore"):
        lower, upper = value * np.exp(-z * spread), value * np.exp(z * spread)
        if limits == "log-log":
            power = np.exp(z * ratio(spread, -np.log(value)) + 0 * spread)
            lower, upper = np.where(value == 1, lower, value**power), value ** (1 / power)
    # An additive model can hold its curve at the origin though it has an error.
    upper = np.where(value == 0, z * se, upper) if quantity == "mean" else np.minimum(upper, 1)
    return {quantity: value, "se": se, "lower": lower, "upper": upper}
