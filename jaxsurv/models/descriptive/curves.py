"""The curve of one group, with its standard errors and limits."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.models.descriptive.tally import Integral, Tally, ratio

LIMITS = ("log", "log-log")


def survival_curve(rows: pd.DataFrame, *, robust: bool, limits: str, z: float) -> pd.DataFrame:
    r"""Kaplan and Meier's estimate, with Greenwood's variance or the infinitesimal jackknife.

    A row's effect on :math:`\log S(t)` is :math:`-\int_0^t dM / (Y - d)`, with Y at risk and d
    events.
    """
    tally, event = Tally(rows), rows["event"].to_numpy()
    survival = np.cumprod(tally.survival(event))
    integrand = ratio(1, tally.remaining(event))
    if robust:
        variance = _robust(tally, [Integral(np.ones_like(survival), integrand, event)])
    else:
        variance = np.cumsum(integrand * tally.rate(event))
    # Where the curve has reached 0, the data say nothing of its precision.
    spread = np.where(survival == 1, 0, np.sqrt(np.where(survival > 0, variance, np.nan)))
    if limits == "log":
        lower, upper = survival * np.exp(-z * spread), np.minimum(survival * np.exp(z * spread), 1)
    else:
        with np.errstate(divide="ignore", over="ignore"):
            power = np.exp(z * ratio(spread, -np.log(survival)) + 0 * spread)
        lower, upper = survival**power, survival ** (1 / power)
    return _steps(tally, rows).assign(
        survival=survival, se=survival * spread, lower=lower, upper=upper
    )


def mean_curve(rows: pd.DataFrame, *, z: float) -> pd.DataFrame:
    r"""The mean number of events :math:`\mu(t) = \int_0^t S(u-)\, dR(u)`.

    R is the Nelson-Aalen estimate among the living, and S the Kaplan-Meier estimate of escaping
    the terminal event. A row's effect on it is

    .. math:: \int_0^t S(u-)\, dM^R / Y - \int_0^t \{\mu(t) - \mu(u)\}\, dM^D / (Y - d).
    """
    tally, event, died = Tally(rows), rows["event"].to_numpy(), rows["terminal"].to_numpy()
    alive = np.append(1, np.cumprod(tally.survival(died))[:-1])
    mean = np.cumsum(alive * tally.rate(event))
    one, per_survivor = np.ones_like(mean), ratio(1, tally.remaining(died))
    integrals = [Integral(one, ratio(alive, tally.at_risk), event)]
    if died.any():
        integrals += [Integral(one, mean * per_survivor, died), Integral(-mean, per_survivor, died)]
    se = np.where(mean > 0, np.sqrt(_robust(tally, integrals)), 0)
    factor = np.exp(z * ratio(se, mean))
    return _steps(tally, rows).assign(mean=mean, se=se, lower=mean / factor, upper=mean * factor)


def rows_at_risk(rows: pd.DataFrame) -> NDArray:
    """How many are at risk at each step of a curve, whatever their weights."""
    return Tally(rows.assign(weight=1.0)).at_risk


def all_fail(steps: pd.DataFrame) -> NDArray:
    """The times at which all who are at risk fail, so that the curve can change no more."""
    failed = steps.get("terminal", 0) if "mean" in steps else steps["events"]
    return ((steps["at_risk"] > 0) & (failed >= steps["at_risk"] * (1 - 1e-12))).to_numpy()


def _robust(tally: Tally, integrals: list[Integral]) -> NDArray:
    """The effects sum to 0 over the clusters, so one alone would claim a variance of 0."""
    return tally.robust_variance(integrals) + (0 if np.ptp(tally.cluster) else np.nan)


def _steps(tally: Tally, rows: pd.DataFrame) -> pd.DataFrame:
    flags = {"events": "event", "censored": "censored", "terminal": "terminal"}
    counts = {name: tally.count(rows[flag].to_numpy()) for name, flag in flags.items()}
    return pd.DataFrame({"at_risk": tally.at_risk} | counts, pd.Index(tally.time, name="time"))
