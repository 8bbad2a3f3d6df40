"""Tests of an additive hazards fit by its cumulative residuals (Pan, Liu and Wu, section 4)."""

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import NDArray

from jaxsurv.core.additive.integrals import Quadrature
from jaxsurv.core.additive.residuals import Fitted, cumulative_residuals
from jaxsurv.core.null_paths import supremum_test
from jaxsurv.data.risk_rows import RiskRows
from jaxsurv.models.additive.arrays import padded
from jaxsurv.models.check import Check, path_frame

CORNERS = 64  # the most values of the covariates that one test looks at
TIMES = 12  # and the most times
_NO_TEST = (
    "A term whose path is 0 by construction, as with two values and a fixed effect, has no test."
)


def check_fit(
    fit: Fitted, quadrature: Quadrature, rows: RiskRows, key: Array, n_resamples: int
) -> Check:
    """The test of each covariate's form, and the omnibus test."""
    fit, end = fit._replace(sample=padded(fit.sample)), rows.time.max()

    def paths(time: float, corners: NDArray) -> NDArray:
        """The observed path, and below it the null paths, in the caller's weights."""
        parts = cumulative_residuals(fit, time, corners, key, quadrature, n_resamples)
        return np.vstack(parts) * rows.weight.max()

    frames = {}
    for number, name in enumerate(rows.design.names):
        corners = np.full((CORNERS, rows.x.shape[1]), np.inf)
        corners[:, number] = _spread(rows.x[:, number], CORNERS)
        found = paths(end, corners)
        frames[name] = path_frame(name, corners[:, number], found[0], found[1:])

    corners, times = _spread(rows.x, CORNERS), np.unique(_spread(rows.time[rows.event], TIMES))
    farthest = np.column_stack([np.abs(paths(time, corners)).max(axis=1) for time in times])
    omnibus = "(omnibus)" if "omnibus" in frames else "omnibus"
    frames[omnibus] = path_frame("time", times, farthest[0], farthest[1:])

    # The paths differ in length, so each is cut down to its farthest point.
    largest = np.array([np.abs(frame.to_numpy()).max(axis=0) for frame in frames.values()]).T
    statistic, p = map(np.array, supremum_test(largest[0, :, None], largest[1:, :, None]))
    testable = largest[1:].max(axis=0) > 1e-5 * np.linalg.norm(rows.weight[rows.event])
    names = pd.Index(list(frames), name="term")
    return Check(
        statistic=pd.Series(np.where(testable, statistic, 0.0), names, name="statistic"),
        p=pd.Series(np.where(testable, p, np.nan), names, name="p"),
        _paths=frames,
        _title="Cumulative residuals",
        _notes=() if testable.all() else (_NO_TEST,),
    )


def _spread(values: NDArray, size: int) -> NDArray:
    """`size` of the distinct values or rows, evenly spaced in their order; all, if they are few."""
    distinct = np.unique(values, axis=0)
    return distinct[(np.arange(1, size + 1) * len(distinct) - 1) // size]
