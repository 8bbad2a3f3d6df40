"""What the descriptive functions and a fit's ``curves`` return, and how curves are compared."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import stdtr, stdtrit

from jaxsurv.data.times import TOLERANCE
from jaxsurv.options import check_choice
from jaxsurv.output.tables import Report
from jaxsurv.plot.curves import draw_curves
from jaxsurv.postfit.group_curves import GroupCurve, mean_curve, survival_curve, with_limits
from jaxsurv.postfit.predictions import check_vector, warn_of_unknown
from jaxsurv.postfit.report import Reportable, heading

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COUNTS = ["events", "censored", "terminal"]
ENOUGH_AT_RISK = 10  # or half of a group that never has twice as many
LEVEL_WITHIN = 1e-9  # a curve this close to a height is at it


class Measured(NamedTuple):
    """One number that is read off a curve."""

    estimate: float
    effects: NDArray  # their squares add up to its variance; all curves of a result share them

    def over(self, other: "Measured") -> "Measured":
        """Divide by another, by the delta method."""
        with np.errstate(divide="ignore", invalid="ignore"):
            value = np.divide(self.estimate, other.estimate)
            return Measured(value, (self.effects - value * other.effects) / other.estimate)

    def less(self, other: "Measured") -> "Measured":
        """Subtract another."""
        return Measured(self.estimate - other.estimate, self.effects - other.effects)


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
    """A survival curve or a mean function for each group, with pointwise limits.

    The groups of a regression's ``curves`` are its new rows, and those of ``standardise`` are the
    values of its variable.
    """

    _steps: tuple[pd.DataFrame, ...]  # for each group, at every start and stop
    _followed: tuple[NDArray, ...] = ()  # and the rows at risk there, without their weights
    _spells: pd.DataFrame | None = None  # the rows of `Spells`; old files lack them
    _saved_as = "curves"

    def to_frame(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Table the curves by group and time: at `times`, or wherever a row has an event or ends.

        The columns are at_risk, events, censored, terminal if there are terminal events, survival
        or mean, se, lower and upper. Counts are weighted, and those of events and censoring are
        since the row before. After a group's follow-up a curve is NaN, unless all have failed.
        The curves of a regression have no counts.
        """
        if times is None:
            return self._joined([steps[steps.filter(_COUNTS).any(axis=1)] for steps in self._steps])
        grid = np.unique(check_vector("times", times, np.inf))
        return self._joined([self._at(k, grid) for k in range(len(self._groups))])

    def quantile(self, q: float = 0.5) -> pd.DataFrame:
        """For each group, give the time by which a share `q` has failed, with its limits.

        Where a curve runs level at 1 − q, it is the middle of that stretch, as in R. Where a curve
        or a limit never falls that far, it is NaN.
        """
        if self._quantity == "mean":
            raise ValueError("a mean function has no quantiles")
        if np.ndim(q) or not 0 < check_vector("q", q, 1)[0] < 1:
            raise ValueError(f"q must be one number between 0 and 1, not {q!r}")
        names = {"time": "survival", "lower": "lower", "upper": "upper"}
        tables = (self._steps_near(k, 1 - q) for k in range(len(self._groups)))
        times = [[crossing(steps[column], 1 - q) for column in names.values()] for steps in tables]
        return pd.DataFrame(times, self._groups.index, list(names))

    def at(self, time: float, measure: str = "value") -> pd.DataFrame:
        """Give one number for each curve, with the columns estimate, se, lower and upper.

        Parameters
        ----------
        time : float
            Beyond a curve's follow-up its row is NaN, with a warning.
        measure : {"value", "area", "while-alive"}
            The curve's value at `time`, or the area under it until then. For a survival curve the
            area is the restricted mean. For `mean_function`, "while-alive" is the mean count
            divided by the mean time alive.
        """
        estimate, se = _estimates(self._measures(time, measure))
        if measure == "area" and self._quantity == "survival":
            table = _symmetric(estimate, se, self._z)
        else:
            limits = self.options.get("limits", "log")
            table = with_limits(self._quantity, estimate, se, limits, self._z)
        return pd.DataFrame(table, self._groups.index).rename(columns={self._quantity: "estimate"})

    def contrast(
        self, time: float, measure: str = "value", kind: str = "difference"
    ) -> pd.DataFrame:
        """Compare each curve with the first, by the "difference" or the "ratio" of a measure.

        The `time` and the `measure` are as in `at`. The columns are estimate, se, p, lower and
        upper. They allow for what the curves share: clusters, or the fit of a model. The test and
        the limits of a ratio are on the log scale.

        Examples
        --------
        >>> import jaxsurv as js
        >>> eyes = js.datasets.load("retinopathy")
        >>> curves = js.kaplan_meier("Surv(time, event) ~ trt", eyes, cluster="id")
        >>> curves.contrast(60, "area")[["estimate", "se"]].round(1).to_numpy().tolist()
        [[10.1, 1.9]]
        """
        check_choice("kind", kind, ["difference", "ratio"])
        if len(self._groups) < 2:
            raise ValueError("a contrast needs two or more curves: for one, use at")
        first, *others = self._measures(time, measure)
        compare = Measured.over if kind == "ratio" else Measured.less
        estimate, se = _estimates([compare(other, first) for other in others])
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            centre, spread = (
                (np.log(estimate), se / estimate) if kind == "ratio" else (estimate, se)
            )
            limits = pd.DataFrame(_symmetric(centre, spread, self._z))[["lower", "upper"]]
            limits = limits.apply(np.exp) if kind == "ratio" else limits
            p = 2 * stdtr(self._df, -np.abs(centre / spread))
        table = pd.DataFrame({"estimate": estimate, "se": se, "p": p}).join(limits)
        return table.set_axis(self._groups.index[1:])

    def summary(self) -> Report:
        """Show each group's counts and any median, and all curves at one time.

        That time is the last at which every group has 10 at risk, or half of a smaller group.
        """
        return self._summary(*self._compared())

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

    @property
    def _quantity(self) -> str:
        return "mean" if "mean" in self._steps[0] else "survival"

    @property
    def _df(self) -> float:
        return np.inf

    @property
    def _z(self) -> float:
        return stdtrit(self._df, (1 + self.options["level"]) / 2)

    @property
    def _longest(self) -> float:
        """The time beyond which an estimate rests on a model alone."""
        return np.inf

    def _joined(self, parts: list[pd.DataFrame]) -> pd.DataFrame:
        groups = self._groups.index
        if groups.names == [None]:
            return parts[0]
        return pd.concat(parts, keys=list(groups), names=[*groups.names, "time"])

    def _at(self, k: int, times: NDArray) -> pd.DataFrame:
        """Table the kth curve at ascending times."""
        return _read(self._steps[k], times)

    def _steps_near(self, k: int, height: float) -> pd.DataFrame:
        """Table the kth curve finely enough to show where it and its limits reach a height."""
        return self._steps[k]

    def _measures(self, time: float, measure: str) -> list[Measured]:
        check_choice("measure", measure, ["value", "area", "while-alive"])
        if np.ndim(time) or not 0 < check_vector("time", time, np.inf)[0] < np.inf:
            raise ValueError(f"time must be one positive number, not {time!r}")
        found = [self._measured(k, float(time), measure) for k in range(len(self._groups))]
        warn_of_unknown(_estimates(found)[0], np.full(len(found), time), self._longest)
        return found

    def _measured(self, k: int, time: float, measure: str) -> Measured:
        if self._spells is None:
            raise ValueError(
                "these curves were saved by an earlier release, without their data: fit them again"
            )
        if measure == "while-alive" and self._quantity == "survival":
            raise ValueError("measure='while-alive' is for the curves of mean_function")
        spells, robust = self._spells, self.options["variance"] == "robust"
        own = (spells["group"] == k).to_numpy()
        # Robust effects add up within clusters, and Greenwood's are independent for each row.
        unit = spells["cluster"].to_numpy() if robust else np.arange(len(spells))

        def read(curve: GroupCurve, area: bool) -> Measured:
            knots, origin = curve.tally.time, float(curve.quantity == "survival")
            factor = np.diff(np.minimum([0, *knots, np.inf], time))
            if not area:
                step = np.searchsorted(knots, time * (1 + TOLERANCE), side="right")
                factor = np.arange(len(factor)) == step
            effects = np.bincount(unit[own], curve.effects(factor[1:], robust=robust), len(unit))
            return Measured(factor @ np.append(origin, curve.value), effects)

        curve = (mean_curve if self._quantity == "mean" else survival_curve)(spells[own])
        found = read(curve, measure == "area")
        if measure == "while-alive":
            found = found.over(read(survival_curve(spells[own], "terminal"), area=True))
        # The estimate is unknown after follow-up, and so is the precision of a survival of 0.
        value, se = self._at(k, np.array([time]))[[self._quantity, "se"]].iloc[0]
        unknown = 0 * (se if measure == "value" else value)
        return Measured(found.estimate + 0 * value, found.effects + unknown)

    def _summary(self, at_one_time: pd.DataFrame, *findings: str) -> Report:
        level = f"{100 * self.options['level']:g}%"
        limits = {"lower": f"lower {level}", "upper": f"upper {level}"}
        at_one_time = at_one_time.rename(columns=limits)
        if self._quantity == "mean":
            return self._report(pd.concat([self._groups, at_one_time], axis=1), *findings)
        medians = self.quantile().rename(columns=limits | {"time": "median"})
        first = self._report(pd.concat([self._groups, medians], axis=1))
        return first._then(Report(["Survival at one time"], at_one_time, findings))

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

        table = pd.concat([_read(steps, np.array([time])) for steps in self._steps]).reset_index()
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


def _estimates(measures: list[Measured]) -> tuple[NDArray, NDArray]:
    """Give the estimates and their standard errors."""
    se = [np.linalg.norm(own.effects) for own in measures]
    return np.array([own.estimate for own in measures]), np.array(se)


def _symmetric(estimate: NDArray, se: NDArray, z: float) -> dict[str, NDArray]:
    return {"estimate": estimate, "se": se, "lower": estimate - z * se, "upper": estimate + z * se}


def _read(steps: pd.DataFrame, grid: np.ndarray) -> pd.DataFrame:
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


def crossing(curve: pd.Series, height: float) -> float:
    """Find the middle of the stretch over which a falling curve has this height."""
    reaches = curve.index[curve <= height + LEVEL_WITHIN]
    passes = curve.index[curve < height - LEVEL_WITHIN]
    if reaches.empty:
        return np.nan
    return (reaches[0] + (curve.index[-1] if passes.empty else passes[0])) / 2


def all_fail(steps: pd.DataFrame) -> NDArray:
    """Flag the times at which all who are at risk fail, so that the curve can change no more."""
    failed = steps.get("terminal", 0) if "mean" in steps else steps["events"]
    return ((steps["at_risk"] > 0) & (failed >= steps["at_risk"] * (1 - 1e-12))).to_numpy()
