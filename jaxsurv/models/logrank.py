"""The log-rank test, its G-rho family, and its form for mean counts that death cuts short."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import chdtrc

from jaxsurv.data.follow_up import FollowUp
from jaxsurv.data.messages import count, listing
from jaxsurv.data.spells import Spells, history_spells, time_spells
from jaxsurv.data.views import check_fixed_groups
from jaxsurv.errors import DataError
from jaxsurv.models.curves import (
    SeveralIntervals,
    descriptive_fields,
    group_counts,
)
from jaxsurv.models.description import Cluster, Model, Option, Strata, Weights, function_of
from jaxsurv.models.diagnosis import FEW_EVENTS
from jaxsurv.numerics.tally import Tally, ratio
from jaxsurv.output.tables import Report
from jaxsurv.plot.estimates import draw_logrank
from jaxsurv.postfit.curves import Descriptive
from jaxsurv.postfit.group_curves import tally_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LogrankTest(Descriptive):
    """A test that all groups have one hazard or mean count: chi-squared on `df` degrees."""

    statistic: float
    df: int
    p: float
    _saved_as = "test"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each group, with the columns subjects, events, observed and expected.

        If there are terminal events, their count is a column too.
        """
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
    """Test that all groups have the same hazard or, with `terminal`, the same mean count.

    The variance is hypergeometric, or robust with `cluster`, `weights`, `terminal` or a subject
    with several events.

    Parameters
    ----------
    formula : str
        As in `kaplan_meier` or, with `terminal`, as in `mean_function`.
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
    terminal: Annotated[
        str | None,
        Option(
            "The column that is 1 on a subject's last row if follow-up ended in death, or an "
            'expression such as "status == 2". It needs `id`. The test then compares the curves of '
            "`mean_function`, in which the dead have no more events. Without it, the test compares "
            "the rates among the living.",
            column=True,
            code=True,
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.rho, Real) or not 0 <= float(self.rho) < np.inf:
            raise ValueError(f"rho must be a number from 0, not {self.rho!r}")
        if self.terminal is not None and self.id is None:
            raise DataError("With terminal, logrank_test needs id, the column of subjects.")

    def view(self, table: FollowUp) -> Spells:
        if self.terminal is None:
            return time_spells(table)
        check_fixed_groups(table, table.intervals())
        return history_spells(table)

    def analyse(self, formula: str, spells: Spells) -> LogrankTest:
        rows, groups = spells.rows, spells.groups
        if len(groups) < 2:
            raise DataError(
                "A test needs two or more groups. Name a column that varies after the ~."
            )
        recurrent = np.bincount(rows["cluster"], rows["event"]).max() > 1
        robust = bool(self.values("cluster", "weights", "terminal") or recurrent)
        if robust and len(spells.cluster_ids) <= len(groups):
            raise DataError(
                f"A robust test of {len(groups)} groups needs more than "
                f"{count(len(spells.cluster_ids), 'independent subject')} or clusters."
            )
        if rows["terminal"].any():
            found = compare_means(rows, groups, rho=self.rho)
        else:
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
        title = "Log-rank test" if self.rho == 0 else "G-rho test"
        if self.terminal is not None:
            title += " of mean counts, allowing for the terminal event"
            spells = replace(spells, notes=(self._on_deaths(rows), *spells.notes))
        return LogrankTest(
            model=self.name,
            formula=formula,
            options=options | ({"strata": self.strata} if self.strata else {}),
            statistic=statistic,
            df=df,
            p=float(chdtrc(df, statistic)),
            _title=title,
            _groups=counts.assign(observed=found.observed, expected=found.expected),
            **descriptive_fields(spells, concerns),
        )

    def _on_deaths(self, rows: pd.DataFrame) -> str:
        """Word a comparison of the deaths, since a group that dies sooner has fewer events."""
        if not rows["terminal"].any():
            return f"There are no terminal events: {self.terminal!r} is 0 in every row used."
        robust = bool(self.values("cluster", "weights"))
        found = compare_groups(rows.assign(event=rows["terminal"]), rho=0, robust=robust)
        statistic, df = found.chi_squared()
        per_group = rows.groupby("group")["terminal"].sum()
        if df == 0 or any(_few_events(per_group, found.expected, robust=robust)):
            return "Some group has too few terminal events for a log-rank test of them."
        return f"The log-rank test of the terminal events has p = {chdtrc(df, statistic):.2g}."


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
    weight = _survival_before(tally.survival(event), tally.time // period) ** rho
    events, members = tally.count(event), group[:, None] == np.arange(group.max() + 1)
    nobody = np.zeros_like(event)
    share = np.column_stack(
        [ratio(tally.remaining(nobody, own), tally.at_risk) for own in members.T]
    )
    share = ratio(share, share.sum(axis=1, keepdims=True))  # so that a lone group's is exactly 1

    if robust:
        hazard = (weight * tally.rate(event))[:, None] * np.column_stack([0 * events + 1, share])
        exposure = _while_at_risk(tally, hazard)
        residual = (event * weight[tally.last])[:, None] * (members - share[tally.last])
        residual -= members * exposure[:, :1] - exposure[:, 1:]
        variance = _robust_variance(rows, residual)
    else:
        spread = weight**2 * events * ratio(tally.at_risk - events, tally.at_risk - 1)
        variance = np.diag(spread @ share) - (spread[:, None] * share).T @ share
        # Written by its off-diagonal entries, it is exactly 0 for groups that never meet.
        variance -= np.diag(variance.sum(axis=1))
    observed = (tally.weight * event * weight[tally.last]) @ members
    return EventCounts(observed, (weight * events) @ share, variance)


def compare_means(rows: pd.DataFrame, groups: pd.Index, *, rho: float) -> EventCounts:
    r"""Compare the groups' mean counts :math:`\mu_g(t) = \int_0^t S_g(u-)\, dN_g / Y_g`.

    Here :math:`Y_g` of group g are followed alive, and :math:`S_g` is its curve of escaping death.
    So :math:`R_g = Y_g / S_g(t-)` would still be followed had nobody died, and the events at each
    time are expected to be shared in proportion to those numbers. For two groups, the observed
    less the expected is :math:`\int R_1 R_2 / (R_1 + R_2)\, d(\mu_1 - \mu_2)`.

    The variance is that of the clusters' influences. A row's influence on :math:`R_g(t)` is
    :math:`Y_i(t) / S_g(t-) + R_g(t) \int_0^{t-} dM_i / (Y_g - d_g)`, with d the deaths and M
    their martingale.

    References
    ----------
    Ghosh and Lin (2000), Biometrics 56, 554-562, whose weight has Y in the place of R.
    """
    rows, period = _strata_end_to_end(rows)
    tally, event, died = tally_of(rows), rows["event"].to_numpy(), rows["terminal"].to_numpy()
    stratum, members = tally.time // period, rows["group"].to_numpy()[:, None] == range(len(groups))

    def by_group(leaves: NDArray) -> NDArray:
        return np.column_stack([tally.remaining(leaves, own) for own in members.T])

    living, surviving = by_group(np.zeros_like(died)), by_group(died)
    deaths = np.column_stack([tally.count(died & own) for own in members.T])
    alive = _survival_before(np.where(deaths > 0, ratio(surviving, living), 1), stratum)
    if (extinct := ((alive == 0) & (living > 0)).any(axis=0)).any():
        raise DataError(
            f"In {listing(groups[extinct])}, everyone at risk dies before others have entered, so "
            "the mean count is unknown from then on. Start later: leave out the subjects who "
            "leave before then."
        )
    followed = ratio(living, alive)
    share = ratio(followed, followed.sum(axis=1, keepdims=True))
    weight = _survival_before(tally.survival(event), stratum) ** rho
    events = weight * tally.count(event)

    residual = (event * weight[tally.last])[:, None] * (members - share[tally.last])
    pooled_mean = ratio(events, followed.sum(axis=1))[:, None]
    for group, own in enumerate(members.T):
        # What one more subject followed in this group would add to the expected events.
        effect = pooled_mean * (np.eye(len(groups))[group] - share)
        through = pd.DataFrame(followed[:, [group]] * effect).groupby(stratum).cumsum()
        later = (through.groupby(stratum).transform("last") - through).to_numpy()
        per_death = ratio(later, surviving[:, [group]])
        hazard = ratio(deaths[:, [group]], living[:, [group]])
        exposure = _while_at_risk(tally, ratio(effect, alive[:, [group]]) - hazard * per_death)
        residual[own] -= (exposure + died[:, None] * per_death[tally.last])[own]
    observed = (tally.weight * event * weight[tally.last]) @ members
    return EventCounts(observed, events @ share, _robust_variance(rows, residual))


def _survival_before(factors: NDArray, stratum: NDArray) -> NDArray:
    """Multiply the factors of a Kaplan-Meier curve up to just before each time of a stratum."""
    survival = pd.DataFrame(factors).groupby(stratum).cumprod()
    return survival.groupby(stratum).shift(fill_value=1).to_numpy().reshape(factors.shape)


def _while_at_risk(tally: Tally, increment: NDArray) -> NDArray:
    """(g, k) to (n, k): the sum over the times at which each row is at risk."""
    total = np.cumsum(np.vstack([0 * increment[0], increment]), axis=0)
    return total[tally.last + 1] - total[tally.first]


def _robust_variance(rows: pd.DataFrame, residual: NDArray) -> NDArray:
    weighted = pd.DataFrame(rows["weight"].to_numpy()[:, None] * residual)
    terms = weighted.groupby(rows["cluster"].to_numpy()).sum().to_numpy()
    return terms.T @ terms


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
