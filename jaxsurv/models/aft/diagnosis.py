"""What the user must be told about a rank AFT fit, in terms of the data."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsurv.core import Estimate
from jaxsurv.core.aft.options import kind_of
from jaxsurv.data.messages import count
from jaxsurv.data.rows import Rows
from jaxsurv.errors import ConvergenceWarning, DataWarning
from jaxsurv.models.diagnosis import involved, thin_support, why_infinite

# The grid of the times, in bandwidths: see `core.aft.ties`.
TOO_COARSE = {"adaptive": 1.0, "fixed": 1.5}
# A fixed bandwidth, in standard errors. Wider ones bias the estimate, narrower ones the variance.
FAIR_BANDWIDTH = (1 / 20, 3)
# What an iteration leaves open, in standard errors.
WIDE_CYCLE = 0.1
LARGE_SCORE = 0.5
SUREST = {"method": "smooth", "rank_weight": "gehan", "smoothing": "adaptive", "solver": "newton"}


def diagnose(rows: Rows, found: Estimate, options: dict[str, Any]) -> Iterator[Warning]:
    """All warnings that a fit under these options calls for."""
    smoothing = kind_of(options["smoothing"])
    if not found.converged:
        yield ConvergenceWarning(_why_not_converged(rows, found.details, options))
        return
    yield from _unsettled(found, options)
    yield from _ties(rows, found.details["coarseness"], smoothing, options)
    if smoothing in ("identity", "matrix"):
        yield from _poor_scale(rows, found)
    yield from thin_support(rows, found, options["variance"])


def remarks(found: Estimate) -> Iterator[str]:
    """What belongs under the table of a converged fit, though it is too common for a warning."""
    if not found.converged:
        return
    if found.details.get("cycled"):
        yield f"The iteration ended in a cycle, {found.details['spread']:.1g} standard errors wide."
    if correlation := found.details.get("correlation"):
        yield f"The working correlation is {correlation:.3f}."


def _why_not_converged(rows: Rows, details: dict[str, Any], options: dict[str, Any]) -> str:
    if details["estimable"]:
        chosen = options | {"smoothing": kind_of(options["smoothing"])}
        advice = [_surest(name, options) for name, value in SUREST.items() if chosen[name] != value]
        return (
            f"The fit did not converge, so its numbers are NaN. It has "
            f"{count(rows.event.sum(), 'event')} for {count(rows.x.shape[1], 'coefficient')}. "
            "Check that the covariates do not fix the times exactly, and try "
            f"{' or '.join(advice) or 'fewer terms'}."
        )
    return why_infinite(rows)


def _surest(name: str, options: dict[str, Any]) -> str:
    """How to ask for an option's surest value, with what must then be left out."""
    advice = f"{name}={SUREST[name]!r}"
    if name == "method" and options["working_correlation"] != "independence":
        return f"{advice} without working_correlation"
    if name == "rank_weight" and options["rho"] is not None:
        return f"{advice} without rho"
    return advice


def _unsettled(found: Estimate, options: dict[str, Any]) -> Iterator[Warning]:
    if (spread := found.details.get("spread", 0)) > WIDE_CYCLE:
        yield ConvergenceWarning(
            f"The iteration ended in a cycle {spread:.2f} standard errors wide, so the estimate "
            f"is uncertain by that much. {_surest('method', options)} does not cycle."
        )
    if (imbalance := found.details.get("imbalance", 0)) > LARGE_SCORE:
        yield ConvergenceWarning(
            f"The score jumps across 0 by {imbalance:.2f} standard errors, so there may be other "
            "roots that far away. Prefer method='smooth'."
        )


def _ties(
    rows: Rows, coarseness: Any, smoothing: str, options: dict[str, Any]
) -> Iterator[Warning]:
    coarse = coarseness > TOO_COARSE["adaptive" if smoothing == "adaptive" else "fixed"]
    if not coarse.any():
        return
    if options["method"] == "exact":
        effect = "An exact estimate sticks to the grid, so its limits mislead: use method='smooth'."
    elif smoothing == "adaptive" or options["algorithm"] == "sorted":
        effect = (
            "The ties were smoothed over, so the standard errors hold. They leave out the bias "
            "that rounding the times may cause, which can be larger."
        )
    else:
        effect = "The standard errors may be far too small: use smoothing='adaptive'."
    yield DataWarning(
        f"The times are heavily tied: their grid is coarse beside the precision of "
        f"{involved(rows, coarse)}. {effect}"
    )


def _poor_scale(rows: Rows, found: Estimate) -> Iterator[Warning]:
    ratio = np.sqrt(np.diag(found.details["smoothing"])) / np.linalg.norm(found.influence, axis=0)
    if (far := (ratio < FAIR_BANDWIDTH[0]) | (ratio > FAIR_BANDWIDTH[1])).any():
        yield DataWarning(
            f"The smoothing matrix is far from the covariance for {involved(rows, far)}, so the "
            "estimate or its standard error depends on the units. Use smoothing='adaptive', or "
            "rescale."
        )
