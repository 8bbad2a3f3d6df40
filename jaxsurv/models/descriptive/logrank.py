"""The log-rank test and its G-rho family."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data.messages import listing
from jaxsurv.errors import DataWarning
from jaxsurv.models.descriptive.tally import Tally, ratio
from jaxsurv.models.diagnosis import FEW_EVENTS


class Comparison(NamedTuple):
    """The events of `k` groups, each weighted by the pooled survival to the power rho."""

    observed: NDArray  # (k,)
    expected: NDArray  # (k,) were all hazards equal
    variance: NDArray  # (k, k) of their difference

    def chi_squared(self) -> tuple[float, int]:
        """The statistic, and its degrees of freedom: groups that never meet the others add none."""
        size, axes = np.linalg.eigh(self.variance)
        used = size > 1e-10 * size[-1]
        contrasts = (self.observed - self.expected) @ axes[:, used]
        return float((contrasts**2 / size[used]).sum()), int(used.sum())


def compare_groups(rows: pd.DataFrame, *, rho: float, robust: bool) -> Comparison:
    """Sum over times and strata, with the hypergeometric variance or that of cluster totals."""
    rows, period = _strata_in_turn(rows)
    tally, event, group = Tally(rows), rows["event"].to_numpy(), rows["group"].to_numpy()
    survival = pd.Series(tally.survival(event)).groupby(tally.time // period).cumprod()
    weight = survival.groupby(tally.time // period).shift(fill_value=1).to_numpy() ** rho
    events, members = tally.count(event), group[:, None] == np.arange(group.max() + 1)
    nobody = np.zeros_like(event)
    share = np.column_stack(
        [ratio(tally.remaining(nobody, own), tally.at_risk) for own in members.T]
    )
    share = ratio(share, share.sum(axis=1, keepdims=True))  # so that a lone group's is exactly 1

    if robust:
        hazard = (weight * tally.rate(event))[:, None] * np.column_stack([0 * events + 1, share])
        total = np.cumsum(np.vstack([0 * hazard[0], hazard]), axis=0)
        exposure = total[tally.last + 1] - total[tally.first]
        residual = (event * weight[tally.last])[:, None] * (members - share[tally.last])
        residual -= members * exposure[:, :1] - exposure[:, 1:]
        terms = (
            pd.DataFrame(tally.weight[:, None] * residual).groupby(tally.cluster).sum().to_numpy()
        )
        variance = terms.T @ terms
    else:
        spread = weight**2 * events * ratio(tally.at_risk - events, tally.at_risk - 1)
        variance = np.diag(spread @ share) - (spread[:, None] * share).T @ share
        # Written by its off-diagonal entries, it is exactly 0 for groups that never meet.
        variance -= np.diag(variance.sum(axis=1))
    observed = (tally.weight * event * weight[tally.last]) @ members
    return Comparison(observed, (weight * events) @ share, variance)


def few_events(events: pd.Series, expected: NDArray, *, robust: bool) -> Iterator[Warning]:
    """Warn of the groups whose `events` are too few for the chi-squared distribution.

    The hypergeometric variance follows the events that are expected, and the robust one those that
    are observed: for a group with none, it is nearly 0.
    """
    if robust and (few := events < FEW_EVENTS).any():
        yield DataWarning(
            f"There are fewer than {FEW_EVENTS} events in the group {listing(events.index[few])}. "
            "The robust variance is then too small, and so is the p-value, even by orders of "
            "magnitude. Merge that group with another, or leave it out."
        )
    elif not robust and (few := events.sum() * expected / expected.sum() < FEW_EVENTS).any():
        yield DataWarning(
            f"Fewer than {FEW_EVENTS} events are expected in the group "
            f"{listing(events.index[few])}, so the p-value is only rough. Merge that group with "
            "another, or leave it out."
        )


def _strata_in_turn(rows: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """Give each stratum a period of one time axis to itself. Only the order of times matters."""
    late = rows["start"].to_numpy() > 0
    distinct, rank = np.unique(np.append(rows["start"], rows["stop"]), return_inverse=True)
    period, (start, stop) = len(distinct) + 1, np.split(rank + 1, 2)
    origin = period * rows["stratum"].to_numpy()
    return rows.assign(start=origin + late * start, stop=origin + stop), period
