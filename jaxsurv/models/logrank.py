"""The log-rank test and its G-rho family."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import chdtrc

from jaxsurv.data.follow_up import FollowUp
from jaxsurv.data.messages import count, listing
from jaxsurv.data.spells import Spells, time_spells
from jaxsurv.errors import DataError
from jaxsurv.models.curves import (
    SeveralIntervals,
    descriptive_fields,
    group_counts,
)
from jaxsurv.models.description import Cluster, Model, Option, Strata, Weights, function_of
from jaxsurv.models.diagnosis import FEW_EVENTS
from jaxsurv.numerics.tally import ratio
from jaxsurv.output.tables import Report
from jaxsurv.plot.estimates import draw_logrank
from jaxsurv.postfit.curves import Descriptive
from jaxsurv.postfit.group_curves import tally_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LogrankTest(Descriptive):
    """A test that all groups have the same hazard: chi-squared, with `df` degrees of freedom."""

    statistic: float
    df: int
    p: float
    _saved_as = "test"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each group, with the columns subjects, events, observed and expected."""
        return self._groups.copy()

    def summary(self) -> Report:
        """Show the observed and expected events, and the test."""
        test = f"Chi-squared = {self.statistic:.4g} on {count(self.df, 'degree')} of freedom"
        return self._report(self._groups, f"{test}, p = {self.p:.2g}.")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each group's observed events beside those expected."""
        return draw_logrank(self, ax)


@dataclass(frozen=True, kw_only=True)
class Logrank(Model[Spells, LogrankTest]):
    """Test that all groups have the same hazard.

    The variance is hypergeometric, or robust with `cluster`, `weights` or a subject with several
    events.

    Parameters
    ----------
    formula : str
        As in `kaplan_meier`.
    data : DataFrame
    {options}

    Examples
    --------
    >>> import jaxsurv as js
    >>> round(js.logrank_test("Surv(time, event) ~ sex", js.datasets.load("kidney")).p, 4)
    0.0039
    """

    name = "logrank_test"
    result = LogrankTest

    cluster: Cluster = None
    strata: Strata = None
    weights: Weights = None
    id: SeveralIntervals = None
    rho: Annotated[
        float,
        Option("Weight each time by the pooled survival to this power. 1 stresses early times."),
    ] = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.rho, Real) or not 0 <= float(self.rho) < np.inf:
            raise ValueError(f"rho must be a number from 0, not {self.rho!r}")

    def view(self, table: FollowUp) -> Spells:
        return time_spells(table)

    def analyse(self, formula: str, spells: Spells) -> LogrankTest:
        rows, groups = spells.rows, spells.groups
        if len(groups) < 2:
            raise DataError(
                "A test needs two or more groups. Name a column that varies after the ~."
            )
        recurrent = np.bincount(rows["cluster"], rows["event"]).max() > 1
        robust = self.cluster is not None or self.weights is not None or bool(recurrent)
        if robust and len(spells.cluster_ids) <= len(groups):
            raise DataError(
                f"A robust test of {len(groups)} groups needs more than "
                f"{count(len(spells.cluster_ids), 'independent subject')} or clusters."
            )
        found = compare_groups(rows, rho=self.rho, robust=robust)
        statistic, df = found.chi_squared()
        if df == 0 or np.abs(found.variance).max() < 1e-20 * found.observed.sum() ** 2:
            raise DataError(
                "The groups cannot be compared: no event falls where two of them are at risk in "
                "one stratum. Check the event's coding and the strata."
            )
        counts = group_counts(spells)
        concerns = list(_few_events(counts["events"], found.expected, robust=robust))
        options = {"rho": float(self.rho), "variance": "robust" if robust else "hypergeometric"}
        return LogrankTest(
            model=self.name,
            formula=formula,
            options=options | ({"strata": self.strata} if self.strata else {}),
            statistic=statistic,
            df=df,
            p=float(chdtrc(df, statistic)),
            _title="Log-rank test" if self.rho == 0 else "G-rho test",
            _groups=counts.assign(observed=found.observed, expected=found.expected),
            **descriptive_fields(spells, concerns),
        )


logrank_test = function_of(Logrank)


class EventCounts(NamedTuple):
    """The events of `k` groups, each weighted by the pooled survival to the power rho."""

    observed: NDArray  # (k,)
    expected: NDArray  # (k,) if all hazards were equal
    variance: NDArray  # (k, k) of their difference

    def chi_squared(self) -> tuple[float, int]:
        """Give the statistic and its degrees of freedom. A group that meets no other adds none."""
        size, axes = np.linalg.eigh(self.variance)
        used = size > 1e-10 * size[-1]
        contrasts = (self.observed - self.expected) @ axes[:, used]
        return float((contrasts**2 / size[used]).sum()), int(used.sum())


def compare_groups(rows: pd.DataFrame, *, rho: float, robust: bool) -> EventCounts:
    """Sum over times and strata, with the hypergeometric variance or that of cluster totals."""
    rows, period = _strata_end_to_end(rows)
    tally, event, group = tally_of(rows), rows["event"].to_numpy(), rows["group"].to_numpy()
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
        weighted = pd.DataFrame(tally.weight[:, None] * residual)
        terms = weighted.groupby(rows["cluster"].to_numpy()).sum().to_numpy()
        variance = terms.T @ terms
    else:
        spread = weight**2 * events * ratio(tally.at_risk - events, tally.at_risk - 1)
        variance = np.diag(spread @ share) - (spread[:, None] * share).T @ share
        # Written by its off-diagonal entries, it is exactly 0 for groups that never meet.
        variance -= np.diag(variance.sum(axis=1))
    observed = (tally.weight * event * weight[tally.last]) @ members
    return EventCounts(observed, (weight * events) @ share, variance)


def _few_events(events: pd.Series, expected: NDArray, *, robust: bool) -> Iterator[str]:
    """Word a warning about groups whose `events` are too few for the chi-squared distribution.

    The hypergeometric variance follows the events that are expected, and the robust one those that
    are observed: for a group with none, it is nearly 0.
    """
    if robust and (few := events < FEW_EVENTS).any():
        yield (
            f"There are fewer than {FEW_EVENTS} events in the group {listing(events.index[few])}. "
            "The robust variance is then too small, and so is the p-value, even by orders of "
            "magnitude. Merge that group with another, or leave it out."
        )
    elif not robust and (few := events.sum() * expected / expected.sum() < FEW_EVENTS).any():
        yield (
            f"Fewer than {FEW_EVENTS} events are expected in the group "
            f"{listing(events.index[few])}, so the p-value is only rough. Merge that group with "
            "another, or leave it out."
        )


def _strata_end_to_end(rows: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """Give each stratum a period of one time axis to itself. Only the order of times matters."""
    late = rows["start"].to_numpy() > 0
    distinct, rank = np.unique(np.append(rows["start"], rows["stop"]), return_inverse=True)
    period, (start, stop) = len(distinct) + 1, np.split(rank + 1, 2)
    origin = period * rows["stratum"].to_numpy()
    return rows.assign(start=origin + late * start, stop=origin + stop), period
