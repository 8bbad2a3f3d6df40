"""Descriptive curves: Kaplan and Meier's, that of gap times, and the mean number of events."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import pandas as pd
from scipy.special import ndtri

from jaxsurv.data.follow_up import FollowUp
from jaxsurv.data.messages import listing, warn
from jaxsurv.data.spells import Spells, gap_spells, history_spells, time_spells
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
from jaxsurv.options import check_level
from jaxsurv.plot.curves import draw_events
from jaxsurv.postfit.curves import Curves, all_fail
from jaxsurv.postfit.group_curves import mean_curve, survival_curve, tally_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SeveralIntervals = Annotated[
    str | None, Option("The column of subjects, where one has several intervals.", column=True)
]
Level = Annotated[float, Option("The level of the pointwise limits.")]
Limits = Annotated[str, Option("The scale on which the limits are symmetric.", ("log", "log-log"))]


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
            _spells=spells.rows.drop(columns=["censored", "stratum"]),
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
        return survival_curve(rows).steps(robust=self.robust, limits=self.limits, z=z)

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
        return survival_curve(rows).steps(robust=True, limits=self.limits, z=z)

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
        return mean_curve(rows).steps(robust=True, limits="log", z=z)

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
