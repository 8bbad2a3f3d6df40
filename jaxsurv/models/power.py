"""The simulated power of a planned trial, and the size at which it reaches a wanted power.

`jaxsurv.study.power` makes the result. It is here so that loading one does not import JAX.
"""

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxsurv.data.messages import count, listing, warn
from jaxsurv.errors import DataWarning
from jaxsurv.options import check_level
from jaxsurv.output.tables import Report
from jaxsurv.plot.power import draw_power
from jaxsurv.postfit.report import Reportable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEAR = 1.0  # on the probit scale; for a wanted power of 0.8 that is from 0.44 to 0.97


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Power(Reportable):
    """The power of some models' tests in a planned trial, at each of several sizes.

    Attributes
    ----------
    trial : dict
        The settings of the design "trial" that were given.
    alpha : float
        The level of the two-sided Wald test of each treated arm against the control.
    target : float
        The power for which the summary and the plot give the size.
    replicates, seed : int
        The number of simulated trials of each size, and their seed.
    notes : tuple of str
    """

    trial: dict[str, Any]
    alpha: float
    target: float
    replicates: int
    seed: int
    notes: tuple[str, ...]
    _counts: pd.DataFrame  # by model, arm and n: significant, adverse, failed, recurrences, deaths
    _saved_as = "power"

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each model, treated arm and total number of subjects n.

        The column power is the share of all trials that were significant, so a fit that failed
        counts against it. lower and upper are Wilson's limits for its Monte Carlo error. adverse is
        the part of the power in which the treated arm had more events, and failed counts the failed
        fits. recurrences and deaths are the mean numbers in a trial.
        """
        z, total, counts = ndtri((1 + check_level(level)) / 2), self.replicates, self._counts
        power = counts["significant"] / total
        centre = (total * power + z**2 / 2) / (total + z**2)
        margin = z * np.sqrt(total * power * (1 - power) + z**2 / 4) / (total + z**2)
        return counts[["recurrences", "deaths"]].assign(
            power=power,
            lower=(centre - margin).clip(0, power),
            upper=(centre + margin).clip(power, 1),
            adverse=counts["adverse"] / total,
            failed=counts["failed"],
        )

    def size(self, power: float | None = None, level: float = 0.95) -> pd.DataFrame:
        """Give the total number of subjects n that has this `power`, by default the `target`.

        It has a row for each model and treated arm, with limits for the Monte Carlo error. The
        probit of a Wald test's power is linear in √n, so that line is fitted to the sizes near the
        wanted power. It is not extrapolated: beyond the simulated sizes n is NaN, with a warning.
        """
        table, doubts = self._sizes(self.target if power is None else check_power(power), level)
        for doubt in doubts:
            warn(DataWarning(doubt))
        return table

    def summary(self) -> Report:
        """Show the power at each size, and the size for the `target`."""
        heading = [
            f"Power of the two-sided test at the level {self.alpha:g}",
            ", ".join(f"{name}={value}" for name, value in self.trial.items()),
            f"{count(self.replicates, 'simulated trial')} of each size, seed={self.seed}",
        ]
        legend = (
            "n counts all arms. The 95% limits are for the Monte Carlo error. adverse is the part "
            "of the power in which the treated arm had more events."
        )
        table, (sizes, doubts) = self.to_frame(), self._sizes(self.target, 0.95)
        shares = ["power", "lower", "upper", "adverse"]
        first = self._report(heading, table, [legend, *self.notes], shares)
        return first._then(
            self._report([f"Size for a power of {self.target:g}"], sizes, doubts, [])
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the power against the size, and mark where it reaches the `target`."""
        sizes = self._sizes(self.target, 0.95)[0]
        return draw_power(self._shown(self.to_frame()), self._shown(sizes), self.target, ax)

    def _report(
        self, heading: list[str], table: pd.DataFrame, notes: list[str], shares: list[str]
    ) -> Report:
        """Show shares with three decimals, and counts with none."""
        text = table.map("{:.0f}".format)
        for name in table.filter(shares).columns:
            text[name] = table[name].map("{:.3f}".format)
        return Report(heading, self._shown(text.replace("nan", "NaN")), notes, values=table)

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        """Leave out the arm if there is only one."""
        return table.droplevel("arm") if len(table.index.unique("arm")) == 1 else table

    def _sizes(self, power: float, level: float) -> tuple[pd.DataFrame, list[str]]:
        z, share = ndtri((1 + check_level(level)) / 2), self.to_frame()["power"]
        found, doubts = {}, dict[str, list]()
        for name, own in share.groupby(["model", "arm"], sort=False):
            n, simulated = own.index.get_level_values("n").to_numpy(), own.to_numpy()
            found[name] = _size_for(power, n, simulated, self.replicates, z)
            if np.isnan(found[name][0]):
                remedy = "more trials, and more sizes around it"
                remedy = "larger sizes" if simulated.max() < power else remedy
                remedy = "smaller sizes" if simulated.min() > power else remedy
                doubts.setdefault(remedy, []).append(own.index[0][0])
        index = pd.MultiIndex.from_tuples(list(found), names=["model", "arm"])
        return pd.DataFrame(list(found.values()), index, ["n", "lower", "upper"]), [
            f"For {listing(list(dict.fromkeys(models)))}, the simulated sizes do not show where "
            f"the power is {power:g}. Simulate {remedy}."
            for remedy, models in doubts.items()
        ]


def check_power(value: Any, name: str = "power", example: float = 0.8) -> float:
    """Return a chance to reject, if it lies between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as {example}, not {value!r}")
    return float(value)


def _size_for(wanted: float, n: NDArray, power: NDArray, replicates: int, z: float) -> NDArray:
    """Find the size and its limits, by weighted least squares of the probit of the power on √n.

    If the line fits worse than chance allows, its variance grows in proportion, as in Finney's
    probit analysis. Sizes far from the `wanted` power are left out, since failed fits and the
    test's other tail bend the line there.
    """
    unknown, distance = np.full(3, np.nan), np.abs(ndtri(power) - ndtri(wanted))
    if np.isfinite(distance).sum() < 2:
        return unknown
    near = distance <= max(_NEAR, np.sort(distance)[1])
    probit, share = ndtri(power[near]), power[near]
    weight = replicates * np.exp(-(probit**2)) / (2 * np.pi * share * (1 - share))
    centre, height = (np.average(v, weights=weight) for v in (np.sqrt(n[near]), probit))
    root = np.sqrt(n[near]) - centre
    slope = weight @ (root * probit) / (weight @ root**2)
    misfit = weight @ (probit - height - slope * root) ** 2 / max(1, near.sum() - 2)
    height_variance, slope_variance = max(1, misfit) / np.array([weight.sum(), weight @ root**2])
    if slope <= 2 * np.sqrt(slope_variance):
        return unknown
    step = (ndtri(wanted) - height) / slope
    if not np.sqrt(n.min()) <= centre + step <= np.sqrt(n.max()):
        return unknown
    margin = z * np.sqrt(height_variance + step**2 * slope_variance) / slope
    return np.ceil(np.maximum(centre + step + np.array([0, -margin, margin]), 0) ** 2)
