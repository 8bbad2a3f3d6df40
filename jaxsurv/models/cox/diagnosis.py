"""What the user must be told about a Cox fit, in terms of the data."""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import chdtrc

from jaxsurv.core import Estimate
from jaxsurv.core.cox.equation import CoxData, CoxEquation
from jaxsurv.data.messages import count
from jaxsurv.data.risk_rows import RiskRows
from jaxsurv.errors import ConvergenceWarning, DataError
from jaxsurv.models.cox.arrays import Arrays
from jaxsurv.models.diagnosis import involved, thin_support
from jaxsurv.models.fitting import call_core

NO_INFORMATION = 1e-10  # for each event, in standard units
# The share of its information at 0 that a direction has kept, on the way to infinity.
LOST_INFORMATION = 1e-4


def diagnose(rows: RiskRows, arrays: Arrays, found: Estimate, variance: str) -> Iterator[Warning]:
    """All warnings that a fit calls for. It raises if the data say nothing of some effect."""
    if not found.converged:
        yield ConvergenceWarning(_why_not_converged(rows, arrays, found))
    else:
        yield from thin_support(rows, found, variance)


def remarks(found: Estimate) -> Iterator[str]:
    """What belongs under the table of a converged fit."""
    if not found.converged or (variance := found.details.get("frailty_variance")) is None:
        return
    if variance == 0:
        yield "The frailty variance is 0, so this is the fit without a frailty."
        return
    gain = found.details["log_likelihood"] - found.details["log_likelihood_without_frailty"]
    p = chdtrc(1, max(2 * float(gain), 0)) / 2  # halved, as 0 is on the boundary
    yield (
        f"The frailty variance is {variance:.4g} (likelihood ratio test of 0: p = {p:.2g}). The "
        "standard errors take it as known."
    )


def _why_not_converged(rows: RiskRows, arrays: Arrays, found: Estimate) -> str:
    unit = rows.x.std(axis=0)

    def information(coef: NDArray) -> NDArray:
        matrix = call_core(_information, coef, arrays.data(), arrays.weight)
        return matrix / np.outer(unit, unit) / rows.weight[rows.event].sum()

    size, axes = np.linalg.eigh(information(0 * unit))
    if (size < NO_INFORMATION).any():
        raise _unidentified(rows, np.linalg.norm(axes[:, size < NO_INFORMATION], axis=1))
    axes = axes / np.sqrt(size)
    kept, turn = np.linalg.eigh(np.nan_to_num(axes.T @ information(np.array(found.coef)) @ axes))
    if np.isfinite(found.coef).all() and (kept < LOST_INFORMATION).any():
        loading = np.linalg.norm(axes @ turn[:, kept < LOST_INFORMATION], axis=1)
        return (
            f"The estimate for {involved(rows, loading * (loading > 1e-2 * loading.max()))} is "
            "infinite: the likelihood keeps rising with it, as when a group has no events or a "
            "covariate puts the events in order. The fit's numbers are NaN. Merge that group "
            "with another, or leave out its rows or the term."
        )
    return (
        f"The fit did not converge, so its numbers are NaN. It has "
        f"{count(rows.event.sum(), 'event')} for {count(len(unit), 'coefficient')}. Look for a "
        "covariate with extreme values, or one that grows with time: hazards that differ by many "
        "orders of magnitude are lost to rounding."
    )


def _unidentified(rows: RiskRows, loading: NDArray) -> DataError:
    return DataError(
        f"The effect of {involved(rows, loading)} cannot be estimated: it does not vary among the "
        "rows at risk at any event, as when it is fixed by the stratum or by the time. Remove it "
        "from the formula."
    )


@jax.jit
def _information(coef: Array, data: CoxData, weight: Array) -> Array:
    return CoxEquation("breslow").steps(coef, data, weight).information(data.x, weight)[0]
