"""What the descriptive functions return."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsurv.data.messages import count
from jaxsurv.data.ties import TOLERANCE
from jaxsurv.models.descriptive.curves import all_fail
from jaxsurv.models.grids import check_vector
from jaxsurv.models.report import Report, Reportable, heading
from jaxsurv.plot.estimates import draw_logrank
from jaxsurv.plot.paths import draw_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COUNTS = ["events", "censored", "terminal"]
ENOUGH_AT_RISK = 10  # or half of a group that never has twice as many


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Description(Reportable):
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
class Curves(Description):
    """A survival curve or a mean function for each group, with pointwise limits."""

    _steps: tuple[pd.DataFrame, ...]  # for each group, at every start and stop
    _followed: tuple[NDArray, ...] = ()  # and the rows at risk there, without their weights

    def to_frame(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """The curves by group and time: at `times`, or wherever a row has an event or ends.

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
        """For each group, the time by which a share `q` has failed, with its limits.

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
        """Each group's counts and any median, and all curves at one time.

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
        """The curves, with ticks where rows are censored. A tail with few at risk is dotted.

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
        """Each group's rows at risk. Curves saved in format 1 know only their weight."""
        counts = self._followed or [steps["at_risk"] for steps in self._steps]
        return [pd.Series(n, steps.index) for n, steps in zip(counts, self._steps, strict=True)]

    def _compared(self) -> tuple[pd.DataFrame, str]:
        """The curves at the last time that the data of all groups support, and a note on it."""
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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LogrankTest(Description):
    """A test that all groups have the same hazard: chi-squared, with `df` degrees of freedom."""

    statistic: float
    df: int
    p: float

    def to_frame(self) -> pd.DataFrame:
        """A row for each group, with the columns subjects, events, observed and expected."""
        return self._groups.copy()

    def summary(self) -> Report:
        """The observed and expected events, and the test."""
        test = f"Chi-squared = {self.statistic:.4g} on {count(self.df, 'degree')} of freedom"
        return self._report(self._groups, f"{test}, p = {self.p:.2g}.")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each group's observed events beside those expected."""
        return draw_logrank(self, ax)


def _support(at_risk: pd.Series) -> NDArray:
    """The share of enough that are at risk at each step, up to 1."""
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
    reaches, passes = curve.index[curve <= height + 1e-9], curve.index[curve < height - 1e-9]
    if reaches.empty:
        return np.nan
    return (reaches[0] + (curve.index[-1] if passes.empty else passes[0])) / 2
