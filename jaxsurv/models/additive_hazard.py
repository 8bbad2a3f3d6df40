"""The hazard of an additive model: its arrays, baseline, residuals and check."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv import core
from jaxsurv.data.messages import refuse
from jaxsurv.data.rows import RiskRows
from jaxsurv.data.times import same_time
from jaxsurv.models.calling import call_core, padded
from jaxsurv.numerics.padding import ladder, pad
from jaxsurv.numerics.tally import sums_by
from jaxsurv.postfit.check import Check, check_of, path_frame
from jaxsurv.postfit.model_curve import Derivatives

if TYPE_CHECKING:
    from jaxsurv.core.hypotheses import NullScore

_PANEL_ROWS = 2**22  # so many panels times rows take some seconds for each step of a fit
_FEWEST_PANELS = 256
# Each of these fixes a shape, so that few programs are compiled.
_AT_ONCE = 16  # times in one call for the baseline's derivatives
_EXPOSURES = 2**15  # in one call for the hazard of the random effects
_SPARE_ROWS = 400  # for the times that are asked for
CORNERS = 64  # the most values of the covariates that one test of `check` looks at
TIMES = 12  # and the most times


def split(rows: RiskRows, columns: NDArray) -> tuple[NDArray, NDArray]:
    """Split the columns into those with fixed effects and those with random ones."""
    fixed = columns.shape[-1] - rows.n_second
    return columns[..., :fixed], columns[..., fixed:]


def random_names(rows: RiskRows) -> NDArray:
    """Name the columns that have random effects."""
    return split(rows, np.array(rows.design.names))[1]


def check_not_negative(rows: RiskRows, columns: np.ndarray, index: pd.Index) -> None:
    """Refuse negative values in those of the fit's `columns` that have random effects."""
    for name, values in zip(random_names(rows), split(rows, columns)[1].T, strict=True):
        refuse(
            values < 0,
            index,
            f"{str(name)!r} has a random effect, and is negative",
            "Measure it from a level at which it adds no hazard, or give it a fixed effect.",
        )


def all_fixed(rows: RiskRows) -> RiskRows:
    """Give the same rows under Lin and Ying's model, in which every term has a fixed effect."""
    return replace(rows, n_second=0)


def sample_of(rows: RiskRows) -> core.AdditiveSample:
    """Arrange the rows as the core takes them, but without padding."""
    z, x = split(rows, rows.x)
    weight = rows.weight / rows.weight.max()  # only their ratios matter
    parts: list[Any] = [rows.time, rows.event * 1.0, z, x, weight, rows.cluster]
    return core.AdditiveSample._make([*parts, rows.start, rows.stratum, _exposure(rows)])


def panels_for(sample: core.AdditiveSample) -> int:
    """Allow a panel of the integrals for every start, as far as that is affordable."""
    if sample.exposure is None:
        return 1
    size = ladder(len(sample.time))
    return min(size, max(_FEWEST_PANELS, _PANEL_ROWS // size))


def _exposure(rows: RiskRows) -> NDArray[np.float64] | None:
    """Integrate x up to each row's start, or return None if no subject's x changes.

    A row's x is taken to have held since the subject's row before it stopped, or since time 0.
    """
    if rows.start is None or rows.subject is None:
        return None
    order = np.lexsort((rows.time, rows.start, rows.subject))
    x, stop, subject = split(rows, rows.x)[1][order], rows.time[order], rows.subject[order]
    first = np.append(True, subject[1:] != subject[:-1])
    # What the subject has gained beyond x * t changes only where x does.
    change = np.where(first[:, None], 0, (np.roll(x, 1, axis=0) - x) * np.roll(stop, 1)[:, None])
    if not change.any():
        return None
    lead = np.empty_like(x)
    lead[order] = pd.DataFrame(change).groupby(subject).cumsum().to_numpy()
    return np.maximum(lead + split(rows, rows.x)[1] * rows.start[:, None], 0)


class Baseline(NamedTuple):
    """The baseline of one stratum, on a grid that includes the times asked for."""

    time: NDArray[np.float64]  # (g,) ascending, up to the last of those times
    cumulative: NDArray  # (g,)
    observed: NDArray[np.bool_]  # (g,) whether anyone was at risk since the time before
    asked: NDArray[np.intp]  # the place of each of those times
    known: NDArray[np.bool_]  # whether it lies within the stratum's follow-up

    def read(self, cumulative: NDArray) -> NDArray[np.float64]:
        """Pick the times that were asked for from the last axis."""
        return np.where(self.known, cumulative[..., self.asked], np.nan)


class FittedHazard:
    """A fit's rows and coefficients, in the form that the core's functions take."""

    def __init__(
        self, rows: RiskRows, coef: NDArray, influence: NDArray, options: dict[str, Any], nodes: int
    ) -> None:
        from jaxsurv.core import additive

        self._core, self._rows, self._sample = additive, rows, sample_of(rows)
        self._stratum = np.zeros_like(rows.cluster) if rows.stratum is None else rows.stratum
        law = (
            options.get("frailty", "gamma"),
            *map(options.get, ["frailty_variance", "frailty_shape"]),
        )
        frailty = call_core(additive.frailty_of, *law, rows.n_second, np.float64)
        sample = core.AdditiveSample(*padded(*self._sample))
        self._fit = additive.Fitted(sample, frailty, coef, *padded(influence))  # type: ignore[arg-type]
        self._quadrature = additive.Quadrature(nodes, panels_for(sample))

    def null_score(self, held: NDArray) -> NullScore:
        """Evaluate the estimating function where the `held` coefficients are 0."""
        fit = self._fit
        return self._core.solved_additive(fit.sample, fit.frailty, self._quadrature).null_score(
            held
        )

    def score_until(self, time: float) -> Any:
        """Evaluate the estimating function of the follow-up until a time."""
        return call_core(self._core.score_until, self._fit, time, self._quadrature)

    def residuals(self) -> NDArray:
        """Give each row's martingale residual."""
        values = call_core(self._core.martingale_residuals, self._fit, self._quadrature)
        return np.array(values)[: len(self._stratum)]

    def baselines(self, times: NDArray) -> list[Baseline]:
        """Find the baseline of each stratum, on a grid that has the `times`."""
        fit, marks, known = self._marked(times)
        curve: Any = call_core(self._core.baseline_curve, fit, self._quadrature)

        of_place = np.zeros(len(curve.time)) if curve.stratum is None else curve.stratum
        bounds, found = np.searchsorted(of_place, np.arange(len(marks) + 1)), []
        for number, wanted in enumerate(marks):
            part = slice(*bounds[number : number + 2])
            time, first, place = np.unique(curve.time[part], return_index=True, return_inverse=True)
            increment = np.bincount(place, curve.increment[part])
            observed = curve.observed[part][first]
            asked = np.searchsorted(time, wanted)
            used = slice(asked.max() + 1)
            cumulative = increment[used].cumsum()
            found.append(Baseline(time[used], cumulative, observed[used], asked, known[number]))
        return found

    def standard_errors(self, times: NDArray) -> NDArray:
        """Find those of the baseline, with a row for each stratum and a column for each time."""
        n_strata = int(self._stratum.max()) + 1
        cell = np.unique(self._rows.cluster * n_strata + self._stratum, return_inverse=True)[1]
        rest = *padded(cell), self._quadrature, n_strata
        times = _tied_to(times, self._rows.time)
        return np.array([call_core(self._core.baseline_se, self._fit, t, *rest) for t in times]).T

    def effects(self, times: NDArray, factor: NDArray) -> Derivatives:
        """Differentiate the sum of the strata's baselines at each time, by (t, strata) factors."""
        rows, fit = self._rows, self._marked(times)[0]
        times, parts = _tied_to(times, rows.time), []
        for first in range(0, len(times), _AT_ONCE):
            own, by_stratum = (pad(a[first : first + _AT_ONCE], _AT_ONCE) for a in (times, factor))
            inputs = fit, own, by_stratum.T, self._quadrature
            parts.append(call_core(self._core.baseline_effects, *inputs))
        slope, by_row = (np.concatenate(own)[: len(times)] for own in zip(*parts, strict=True))
        by_row = by_row[:, : len(rows.time)]
        return Derivatives(slope, sums_by(rows.cluster, by_row, len(rows.cluster_ids)))

    def check(self, key: Any, n_resamples: int) -> Check:
        """Test each covariate's form, and the whole model, as in Pan, Liu and Wu's section 4."""
        from jaxsurv.core.hypotheses import supremum_test

        rows, draws = self._rows, (key, self._quadrature, n_resamples)

        def paths(time: float, corners: NDArray) -> NDArray:
            """Stack the observed path above the null paths, in the caller's weights."""
            parts = call_core(self._core.cumulative_residuals, self._fit, time, corners, *draws)
            return np.vstack(parts) * rows.weight.max()

        frames = {}
        for number, name in enumerate(rows.design.names):
            corners = np.full((CORNERS, rows.x.shape[1]), np.inf)
            corners[:, number] = _spread(rows.x[:, number], CORNERS)
            found = paths(rows.time.max(), corners)
            frames[name] = path_frame(name, corners[:, number], found[0], found[1:])

        corners = _spread(rows.x, CORNERS)
        times = np.unique(_spread(rows.time[rows.event], TIMES))
        farthest = np.column_stack([np.abs(paths(time, corners)).max(axis=1) for time in times])
        omnibus = "(omnibus)" if "omnibus" in frames else "omnibus"
        frames[omnibus] = path_frame("time", times, farthest[0], farthest[1:])

        # The paths differ in length, so each is cut down to its farthest point.
        largest = np.array([np.abs(frame.to_numpy()).max(axis=0) for frame in frames.values()]).T
        statistic, p = call_core(supremum_test, largest[0, :, None], largest[1:, :, None])
        testable = largest[1:].max(axis=0) > 1e-5 * np.linalg.norm(rows.weight[rows.event])
        statistic, p = np.where(testable, statistic, 0.0), np.where(testable, p, np.nan)
        note = (
            "A term whose path is 0 by construction, as with two values and a fixed effect, has no "
            "test."
        )
        return check_of("Cumulative residuals", frames, statistic, p, note)

    def due_to_x(self, x: NDArray, time: NDArray) -> NDArray:
        """(2, rows, times, q) The cumulative hazard that each random effect adds, and its slope."""
        exposure = (x[:, None, :] * time[None, :, None]).reshape(-1, x.shape[1])
        mean, added = split(self._rows, np.asarray(self._fit.coef))[1], []
        for first in range(0, len(exposure), _EXPOSURES):
            inputs = self._fit.frailty, pad(exposure[first : first + _EXPOSURES], _EXPOSURES), mean
            added.append(call_core(self._core.added_cumulative_hazard, *inputs))
        return np.concatenate(added, axis=1)[:, : len(exposure)].reshape(2, len(x), len(time), -1)

    def _marked(self, times: NDArray) -> tuple[Any, NDArray, NDArray]:
        """Put the times on each stratum's grid, by rows of weight 0.

        It returns the fit with those rows, and for each stratum the times, held within its
        follow-up, and whether they lie within it.
        """
        ends = pd.Series(self._rows.time).groupby(self._stratum).max().to_numpy()
        times = _tied_to(times, self._rows.time)
        marks, n = np.minimum(times[None, :], ends[:, None]), len(self._stratum)
        size = ladder(n + max(marks.size, _SPARE_ROWS))
        columns: Any = (c if c is None else pad(np.asarray(c), size) for c in self._sample)
        sample: Any = core.AdditiveSample(*columns)
        sample.time[n : n + marks.size] = marks.ravel()
        if sample.stratum is not None:
            sample.stratum[n : n + marks.size] = np.repeat(np.arange(len(ends)), len(times))
        return self._fit._replace(sample=sample), marks, marks == times


def running_maximum(cumulative: NDArray) -> NDArray[np.float64]:
    """Take the running maximum along the last axis, starting from 0."""
    return np.maximum.accumulate(np.maximum(cumulative, 0), axis=-1)


def _tied_to(times: NDArray, data: NDArray) -> NDArray[np.float64]:
    """Replace each time that misses one of the `data` only by rounding with that one."""
    data = np.unique(data)
    after = np.searchsorted(data, times)
    for near in data[np.maximum(after - 1, 0)], data[np.minimum(after, len(data) - 1)]:
        times = np.where(np.isfinite(times) & same_time(times, near), near, times)
    return times


def _spread(values: NDArray, size: int) -> NDArray:
    """Pick `size` of the distinct values or rows, evenly spaced in their order."""
    distinct = np.unique(values, axis=0)
    return distinct[(np.arange(1, size + 1) * len(distinct) - 1) // size]
