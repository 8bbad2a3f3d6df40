"""Descriptive curves: Kaplan and Meier's, that of gap times, and the mean number of events."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from jaxsurv.data.follow_up import FollowUp
from jaxsurv.data.messages import listing, warn
from jaxsurv.data.spells import Spells, gap_spells, history_spells, time_spells
from jaxsurv.data.times import TOLERANCE
from jaxsurv.errors import DataWarning
from jaxsurv.models.description import (
    Cluster,
    Model,
    Option,
    Subject,
    SubjectWeights,
    Weights,
    function_of,
)
from jaxsurv.numerics.tally import Integral, Tally, ratio
from jaxsurv.options import check_level
from jaxsurv.output.tables import Report
from jaxsurv.plot.curves import draw_curves, draw_events
from jaxsurv.postfit.predictions import check_vector
from jaxsurv.postfit.report import Reportable, heading

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COUNTS = ["events", "censored", "terminal"]
ENOUGH_AT_RISK = 10  # or half of a group that never has twice as many

SeveralIntervals = Annotated[
    str | None, Option("The column of subjects, where one has several intervals.", column=True)
]
Level = Annotated[float, Option("The level of the pointwise limits.")]
Limits = Annotated[str, Option("The scale on which the limits are symmetric.", ("log", "log-log"))]


# The results.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Descriptive(Reportable):
    """What curves and tests share. The attributes are those of `Result`."""

    model: str
    formula: str
    options: dict[str, Any]
    n_rows: int
    n_subjects: int
    n_events: int
    n_dropped: int
    notes: tuple[str, ...]
    _title: str
    _groups: pd.DataFrame  # a row for each group, with its counts

    def _report(self, table: pd.DataFrame, *findings: str) -> Report:
        return Report(heading(self._title, self), table, (*findings, *self.notes))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Curves(Descriptive):
    """A survival curve or a mean function for each group, with pointwise limits."""

    _steps: tuple[pd.DataFrame, ...]  # for each group, at every start and stop
    _followed: tuple[NDArray, ...] = ()  # and the rows at risk there, without their weights
    _saved_as = "curves"

    def to_frame(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Table the curves by group and time: at `times`, or wherever a row has an event or ends.

        The columns are at_risk, events, censored, terminal if there are terminal events, survival
        or mean, se, lower and upper. Counts are weighted, and those of events and censoring are
        since the row before. After a group's follow-up a curve is NaN, unless all have failed.
        """
        if times is None:
            parts = [steps[steps.filter(_COUNTS).any(axis=1)] for steps in self._steps]
        else:
            grid = np.unique(check_vector("times", times, np.inf))
            parts = [_at(steps, grid) for steps in self._steps]
        groups = self._groups.index
        if groups.names == [None]:
            return parts[0]
        return pd.concat(parts, keys=list(groups), names=[*groups.names, "time"])

    def quantile(self, q: float = 0.5) -> pd.DataFrame:
        """For each group, give the time by which a share `q` has failed, with its limits.

        Where a curve runs level at 1 − q, it is the middle of that stretch, as in R. Where a curve
        or a limit never falls that far, it is NaN.
        """
        if "survival" not in self._steps[0]:
            raise ValueError("a mean function has no quantiles")
        if np.ndim(q) or not 0 < check_vector("q", q, 1)[0] < 1:
            raise ValueError(f"q must be one number between 0 and 1, not {q!r}")
        names = {"time": "survival", "lower": "lower", "upper": "upper"}
        times = [[_crossing(steps[c], 1 - q) for c in names.values()] for steps in self._steps]
        return pd.DataFrame(times, self._groups.index, list(names))

    def summary(self) -> Report:
        """Show each group's counts and any median, and all curves at one time.

        That time is the last at which every group has 10 at risk, or half of a smaller group.
        """
        level = f"{100 * self.options['level']:g}%"
        limits = {"lower": f"lower {level}", "upper": f"upper {level}"}
        compared, finding = self._compared()
        compared = compared.rename(columns=limits)
        if "mean" in compared:
            return self._report(pd.concat([self._groups, compared], axis=1), finding)
        medians = self.quantile().rename(columns=limits | {"time": "median"})
        first = self._report(pd.concat([self._groups, medians], axis=1))
        return first._then(Report(["Survival at one time"], compared, [finding]))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        bands: bool = True,
        at_risk: bool = True,
        times: ArrayLike | None = None,
    ) -> "Axes":
        """Draw the curves, with ticks where rows are censored. A tail with few at risk is dotted.

        Parameters
        ----------
        bands : bool
            Shade the pointwise limits.
        at_risk : bool
            Print the numbers at risk under the axis, for up to 20 groups.
        times : array, optional
            Where the axis has its ticks and those numbers. It ends at the last of them.
        """
        ends = [followed.index[_support(followed) == 1][-1] for followed in self._at_risk()]
        return draw_curves(self, ax, ends, bands=bands, at_risk=at_risk, times=times)

    def _at_risk(self) -> list[pd.Series]:
        """Count each group's rows at risk. Curves saved in format 1 know only their weight."""
        counts = self._followed or [steps["at_risk"] for steps in self._steps]
        return [pd.Series(n, steps.index) for n, steps in zip(counts, self._steps, strict=True)]

    def _compared(self) -> tuple[pd.DataFrame, str]:
        """Read the curves at the last time that all groups support, and word a note on it."""
        at_risk = self._at_risk()
        grid = np.unique(np.concatenate([followed.index for followed in at_risk]))
        grid = grid[grid <= min(followed.index[-1] for followed in at_risk)]
        least = np.ones(len(grid))
        for followed in at_risk:
            least = np.minimum(least, _support(followed)[followed.index.searchsorted(grid)])
        time = grid[least == least.max()][-1]

        table = pd.concat([_at(steps, np.array([time])) for steps in self._steps]).reset_index()
        table = table.filter(["time", "survival", "mean", "se", "lower", "upper"])
        counts = np.array([n.iloc[n.index.searchsorted(time)] for n in at_risk])
        table.insert(1, "at risk", counts.astype(int) if (counts % 1 == 0).all() else counts)
        enough = f"every group has {ENOUGH_AT_RISK} at risk, or half of a small group"
        finding = f"The time is the last at which {enough}."
        if least.max() < 1:
            finding = f"There is no time at which {enough}, so compare with care."
        return table.set_axis(self._groups.index), finding


def _support(at_risk: pd.Series) -> NDArray:
    """Give the number at risk at each step as a share of the number needed, up to 1."""
    return np.minimum(at_risk.to_numpy() / min(ENOUGH_AT_RISK, at_risk.max() / 2), 1)


def _at(steps: pd.DataFrame, grid: np.ndarray) -> pd.DataFrame:
    """Read step functions off at ascending times, which rounding may have moved off a step."""
    reached = steps.index.searchsorted(grid * (1 + TOLERANCE), side="right")
    ahead = steps.index.searchsorted(grid * (1 - TOLERANCE))
    origin = pd.Series(0.0, steps.columns)
    if "survival" in steps:
        origin[["survival", "lower", "upper"]] = 1.0
    table = pd.DataFrame(
        np.vstack([origin, steps])[reached], pd.Index(grid, name="time"), steps.columns
    )
    if not all_fail(steps).any():
        table[ahead == len(steps)] = np.nan
    table["at_risk"] = np.append(steps["at_risk"], 0)[ahead]
    for name in steps.filter(_COUNTS):
        table[name] = np.diff(np.append(0, steps[name].cumsum())[reached], prepend=0)
    return table


def _crossing(curve: pd.Series, height: float) -> float:
    """Find the middle of the stretch over which a falling curve has this height."""
    reaches, passes = curve.index[curve <= height + 1e-9], curve.index[curve < height - 1e-9]
    if reaches.empty:
        return np.nan
    return (reaches[0] + (curve.index[-1] if passes.empty else passes[0])) / 2


def all_fail(steps: pd.DataFrame) -> NDArray:
    """Flag the times at which all who are at risk fail, so that the curve can change no more."""
    failed = steps.get("terminal", 0) if "mean" in steps else steps["events"]
    return ((steps["at_risk"] > 0) & (failed >= steps["at_risk"] * (1 - 1e-12))).to_numpy()


def descriptive_fields(spells: Spells, concerns: list[str]) -> dict[str, Any]:
    """Warn of the `concerns`, and give the counts and the notes of a `Descriptive`."""
    for concern in concerns:
        warn(DataWarning(concern))
    return {
        "n_rows": len(spells.rows),
        "n_subjects": len(spells.cluster_ids),
        "n_events": int(spells.rows["event"].sum()),
        "n_dropped": spells.n_dropped,
        "notes": (*spells.notes, *concerns),
    }


def group_counts(spells: Spells) -> pd.DataFrame:
    """Count the subjects and the events of each group."""
    counts = {"subjects": ("cluster", "nunique"), "events": ("event", "sum")}
    if spells.rows["terminal"].any():
        counts["terminal"] = ("terminal", "sum")
    return spells.rows.groupby("group").agg(**counts).set_axis(spells.groups)


# The models.


@dataclass(frozen=True, kw_only=True)
class CurveModel(Model[Spells, Curves]):
    """The description of a model that gives a curve for each group."""

    result = Curves

    level: Level = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        check_level(self.level)

    @abstractmethod
    def curve(self, rows: pd.DataFrame, z: float) -> pd.DataFrame:
        """Estimate the curve of one group, with limits at `z` standard errors."""

    @abstractmethod
    def labels(self) -> tuple[str, dict[str, Any]]:
        """Give the title, and the options that the result shows besides the level."""

    def analyse(self, formula: str, spells: Spells) -> Curves:
        """Estimate the curve of each group, and warn of what the data leave open."""
        groups = [rows for _, rows in spells.rows.groupby("group")]
        unused = [] if spells.rows["terminal"].any() else ["terminal"]
        z = ndtri((1 + float(self.level)) / 2)
        steps = [self.curve(rows, z).drop(columns=unused) for rows in groups]
        concerns = []
        if any(early := [bool(all_fail(own)[:-1].any()) for own in steps]):
            concerns.append(
                f"In {listing(spells.groups[early])}, everyone at risk fails before others have "
                "entered, so later data are not used. Start the curves later: leave out the rows "
                "that stop before then."
            )
        if not spells.rows["event"].any():
            concerns.append("There are no events. Check the event's coding.")
        title, options = self.labels()
        return Curves(
            model=self.name,
            formula=formula,
            options=options | {"level": float(self.level)},
            _title=title,
            _groups=group_counts(spells),
            _steps=tuple(steps),
            _followed=tuple(tally_of(rows.assign(weight=1.0)).at_risk for rows in groups),
            **descriptive_fields(spells, concerns),
        )


@dataclass(frozen=True, kw_only=True)
class KaplanMeier(CurveModel):
    """Estimate the survival curve of each group.

    Standard errors are Greenwood's, or robust with `cluster` or `weights`.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ treat"``, or ``~ 1`` for one curve. Each combination of the
        terms is a group. ``Surv(start, stop, event)`` allows for delayed entry.
    data : DataFrame
    {options}

    Examples
    --------
    >>> import jaxsurv as js
    >>> curves = js.kaplan_meier("Surv(time, event) ~ sex", js.datasets.load("kidney"))
    >>> curves.quantile(0.5)["time"].to_dict()
    {'male': 22.0, 'female': 130.0}
    """

    name = "kaplan_meier"

    cluster: Cluster = None
    weights: Weights = None
    id: SeveralIntervals = None
    level: Level = 0.95
    limits: Limits = "log"

    @property
    def robust(self) -> bool:
        return self.cluster is not None or self.weights is not None

    def view(self, table: FollowUp) -> Spells:
        return time_spells(table, one_event=True)

    def curve(self, rows: pd.DataFrame, z: float) -> pd.DataFrame:
        return survival_curve(rows, robust=self.robust, limits=self.limits, z=z)

    def labels(self) -> tuple[str, dict[str, Any]]:
        variance = "robust" if self.robust else "greenwood"
        return "Kaplan-Meier curves", {"variance": variance, "limits": self.limits}


@dataclass(frozen=True, kw_only=True)
class GapSurvival(CurveModel):
    """Estimate the survival curve of the gaps between recurrent events, as Wang and Chang do.

    Pooling all gaps would overstate short ones. Here a subject's complete gaps share a weight of
    1, and its censored last gap is used only if it has no event. Standard errors are robust.

    Parameters
    ----------
    formula : str
        As in `gap_aft`, with the groups on the right.
    data : DataFrame
    {options}

    References
    ----------
    Wang and Chang (1999), Journal of the American Statistical Association 94, 146-153.
    """

    name = "gap_survival"

    id: Subject
    weights: SubjectWeights = None
    level: Level = 0.95
    limits: Limits = "log"

    def view(self, table: FollowUp) -> Spells:
        return gap_spells(table)

    def curve(self, rows: pd.DataFrame, z: float) -> pd.DataFrame:
        return survival_curve(rows, robust=True, limits=self.limits, z=z)

    def labels(self) -> tuple[str, dict[str, Any]]:
        return "Survival curves of gap times", {"variance": "robust", "limits": self.limits}


@dataclass(frozen=True, kw_only=True)
class MeanFunction(CurveModel):
    """Estimate the mean number of recurrent events that a subject has had by each time.

    Standard errors are robust to any dependence between a subject's events, and the limits are
    symmetric on the log scale.

    Parameters
    ----------
    formula : str
        With ``Surv(start, stop, event)``, ``Surv(stop, event)`` or ``Gap(length, event)`` on the
        left, and the groups on the right.
    data : DataFrame
    {options}

    Examples
    --------
    >>> import jaxsurv as js
    >>> cgd = js.datasets.load("cgd")
    >>> curves = js.mean_function("Surv(start, stop, event) ~ treat", cgd, id="id")
    >>> curves.to_frame(times=300)["mean"].round(2).tolist()
    [0.89, 0.28]
    """

    name = "mean_function"

    id: Subject
    terminal: Annotated[
        str | None,
        Option(
            "The column that is 1 on a subject's last row if follow-up ended in death, or an "
            'expression such as "status == 2". The dead then have no more events. Without it they '
            "count as censored, which overstates the mean.",
            column=True,
            code=True,
        ),
    ] = None
    weights: SubjectWeights = None

    def view(self, table: FollowUp) -> Spells:
        return history_spells(table)

    def curve(self, rows: pd.DataFrame, z: float) -> pd.DataFrame:
        return mean_curve(rows, z=z)

    def labels(self) -> tuple[str, dict[str, Any]]:
        allowance = ", allowing for the terminal event" if self.terminal else ""
        return f"Mean number of events{allowance}", {"variance": "robust"}


kaplan_meier = function_of(KaplanMeier)
gap_survival = function_of(GapSurvival)
mean_function = function_of(MeanFunction)


def plot_events(
    formula: str,
    data: pd.DataFrame,
    *,
    id: str,
    terminal: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each subject's follow-up and events, by group and by length of follow-up.

    The arguments are those of `mean_function`.
    """
    spells = MeanFunction(id=id, terminal=terminal).read(formula, data)
    for note in spells.notes:
        warn(DataWarning(note))
    rows = spells.rows.sort_values("group", kind="stable")
    ids = spells.cluster_ids[rows["cluster"].to_numpy()]
    groups = None if spells.groups.names == [None] else spells.groups[rows["group"].to_numpy()]
    return draw_events(rows.set_axis(ids), groups, ax)


# The curve of one group.


def tally_of(rows: pd.DataFrame) -> Tally:
    """Count the spells that are at risk at each time."""
    return Tally(*(rows[name].to_numpy() for name in ("stop", "weight", "start")))


def survival_curve(rows: pd.DataFrame, *, robust: bool, limits: str, z: float) -> pd.DataFrame:
    r"""Give Kaplan and Meier's estimate, with Greenwood's variance or the infinitesimal jackknife.

    A row's effect on :math:`\log S(t)` is :math:`-\int_0^t dM / (Y - d)`, with Y at risk and d
    events.
    """
    tally, event = tally_of(rows), rows["event"].to_numpy()
    survival = np.cumprod(tally.survival(event))
    integrand = ratio(1, tally.remaining(event))
    if robust:
        variance = _robust(tally, rows, [Integral(np.ones_like(survival), integrand, event)])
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
    se = np.where(mean > 0, np.sqrt(_robust(tally, rows, integrals)), 0)
    factor = np.exp(z * ratio(se, mean))
    return _steps(tally, rows).assign(mean=mean, se=se, lower=mean / factor, upper=mean * factor)


def _robust(tally: Tally, rows: pd.DataFrame, integrals: list[Integral]) -> NDArray:
    """The effects sum to 0 over the clusters, so one cluster alone gets NaN and not 0."""
    cluster = rows["cluster"].to_numpy()
    return tally.robust_variance(cluster, integrals) + (0 if np.ptp(cluster) else np.nan)


def _steps(tally: Tally, rows: pd.DataFrame) -> pd.DataFrame:
    flags = {"events": "event", "censored": "censored", "terminal": "terminal"}
    counts = {name: tally.count(rows[flag].to_numpy()) for name, flag in flags.items()}
    return pd.DataFrame({"at_risk": tally.at_risk} | counts, pd.Index(tally.time, name="time"))
