"""What the descriptive functions return."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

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
        """Each group's counts with its median, or with its mean at the end of its follow-up."""
        if "survival" in self._steps[0]:
            table = self.quantile().rename(columns={"time": "median"})
        else:
            ends = pd.concat([steps.tail(1) for steps in self._steps]).reset_index()
            table = ends[["time", "mean", "se", "lower", "upper"]].set_axis(self._groups.index)
        level = f"{100 * self.options['level']:g}%"
        table = table.rename(columns={"lower": f"lower {level}", "upper": f"upper {level}"})
        return self._report(pd.concat([self._groups, table], axis=1))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        bands: bool = True,
        at_risk: bool = True,
        times: ArrayLike | None = None,
    ) -> "Axes":
        """The curves, with ticks where rows are censored.

        Parameters
        ----------
        bands : bool
            Shade the pointwise limits.
        at_risk : bool
            Print the numbers at risk under the axis, for up to 20 groups.
        times : array, optional
            Where the axis has its ticks and those numbers. It ends at the last of them.
        """
        return draw_curves(self, ax, bands=bands, at_risk=at_risk, times=times)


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
