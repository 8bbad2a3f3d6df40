"""What the user must be told about a rank AFT fit, in terms of the data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsurv.core import Estimate
from jaxsurv.core.aft.options import kind_of
from jaxsurv.data.messages import count, listing
from jaxsurv.data.rows import Rows
from jaxsurv.errors import ConvergenceWarning, DataWarning

# The grid of the times, in bandwidths: see `core.aft.ties`.
TOO_COARSE = {"adaptive": 1.0, "fixed": 1.5}
# A fixed bandwidth, in standard errors. Wider ones bias the estimate, narrower ones the variance.
FAIR_BANDWIDTH = (1 / 20, 3)
# What an iteration leaves open, in standard errors.
WIDE_CYCLE = 0.1
LARGE_SCORE = 0.5
SUREST = {"method": "smooth", "rank_weight": "gehan", "smoothing": "adaptive", "solver": "newton"}
FEW_CLUSTERS = 30
LARGE_SHARE = 0.19  # a level that only five rows have


def diagnose(rows: Rows, found: Estimate, options: dict[str, Any]) -> Iterator[Warning]:
    """All warnings that a fit under these options calls for."""
    smoothing = kind_of(options["smoothing"])
    if not found.converged:
        yield ConvergenceWarning(_why_not_converged(rows, found.details, options))
        return
    yield from _unsettled(found)
    yield from _ties(rows, found.details["coarseness"], smoothing, options)
    if smoothing in ("identity", "matrix"):
        yield from _poor_scale(rows, found)
    yield from _lone_clusters(rows)


def remarks(rows: Rows, found: Estimate) -> Iterator[str]:
    """What belongs under the table of a converged fit, though it is too common for a warning."""
    if not found.converged:
        return
    if found.details.get("cycled"):
        yield f"The iteration ended in a cycle, {found.details['spread']:.1g} standard errors wide."
    if correlation := found.details.get("correlation"):
        yield f"The working correlation is {correlation:.3f}."
    if (number := np.count_nonzero(np.bincount(rows.cluster, rows.event))) < FEW_CLUSTERS:
        yield f"With events in only {number} subjects or clusters, limits tend to be too narrow."
    elif loadings := [loading == loading.max() for _, loading in _leveraged(rows, LARGE_SHARE)]:
        yield (
            f"The effect of {_involved(rows, np.any(loadings, axis=0))} rests largely on a few "
            "subjects or clusters, so its limits tend to be too narrow."
        )


def _why_not_converged(rows: Rows, details: dict[str, Any], options: dict[str, Any]) -> str:
    if details["estimable"]:
        chosen = options | {"smoothing": kind_of(options["smoothing"])}
        advice = [f"{name}={value!r}" for name, value in SUREST.items() if chosen[name] != value]
        return (
            f"The fit did not converge, so its numbers are NaN. It has "
            f"{count(rows.event.sum(), 'event')} for {count(rows.x.shape[1], 'coefficient')}. "
            "Check that the covariates do not fix the times exactly, and try "
            f"{' or '.join(advice) or 'fewer terms'}."
        )
    x = _standardised(rows.x[rows.event], rows.x.std(axis=0))
    variance, axes = np.linalg.eigh((x * rows.weight[rows.event, None]).T @ x)
    flat = axes[:, variance <= max(variance[0], 1e-10 * rows.weight[rows.event].sum())]
    return (
        f"The estimate for {_involved(rows, np.linalg.norm(flat, axis=1))} is infinite, or rests "
        f"on censored rows alone: the {count(rows.event.sum(), 'event')} do not vary in it, as "
        "when a group has none. The fit's numbers are NaN. Merge that group with another, or "
        "leave out its rows or the term."
    )


def _unsettled(found: Estimate) -> Iterator[Warning]:
    if failed := int(found.n_failed):
        yield ConvergenceWarning(
            f"{failed:,} of {count(len(found.draws), 'resample')} failed, as when one leaves a "
            "group without events. The variance is that of the others, and may be too small."
        )
    if (spread := found.details.get("spread", 0)) > WIDE_CYCLE:
        yield ConvergenceWarning(
            f"The iteration ended in a cycle {spread:.2f} standard errors wide, so the estimate "
            "is uncertain by that much. method='smooth' does not cycle."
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
        f"{_involved(rows, coarse)}. {effect}"
    )


def _poor_scale(rows: Rows, found: Estimate) -> Iterator[Warning]:
    ratio = np.sqrt(np.diag(found.details["smoothing"])) / np.linalg.norm(found.influence, axis=0)
    if (far := (ratio < FAIR_BANDWIDTH[0]) | (ratio > FAIR_BANDWIDTH[1])).any():
        yield DataWarning(
            f"The smoothing matrix is far from the covariance for {_involved(rows, far)}, so the "
            "estimate or its standard error depends on the units. Use smoothing='adaptive', or "
            "rescale."
        )


def _lone_clusters(rows: Rows) -> Iterator[Warning]:
    """A cluster of leverage 1 is fitted exactly, so no variance can be estimated from it."""
    for cluster, loading in _leveraged(rows, 1 - 1e-8):
        yield DataWarning(
            f"The effect of {_involved(rows, loading)} rests on one subject or cluster, "
            f"{listing(rows.cluster_ids[[cluster]])}, so its standard error is too small. Merge "
            "that group with another, or leave it out."
        )


def _leveraged(rows: Rows, least: float) -> Iterator[tuple[int, NDArray]]:
    """The clusters that hold at least this share of some contrast, and the terms' parts in it."""
    x = np.column_stack([np.ones(len(rows.x)), _standardised(rows.x, rows.x.std(axis=0))])
    to_white = np.linalg.inv(np.linalg.cholesky(x.T @ x)).T
    white = x @ to_white
    leverage = np.bincount(rows.cluster, np.einsum("ij,ij->i", white, white))
    for cluster in np.flatnonzero(leverage >= least).tolist():
        own = white[rows.cluster == cluster]
        share, axes = np.linalg.eigh(own.T @ own)
        if share[-1] >= least:
            yield cluster, np.abs(to_white @ axes[:, -1])[1:]


def _standardised(x: NDArray, unit: NDArray) -> NDArray:
    return (x - x.mean(axis=0)) / unit


def _involved(rows: Rows, loading: NDArray) -> str:
    """The names of the coefficients that take part in a direction."""
    return listing(np.array(rows.design.names)[loading > 1e-4 * loading.max()], 10)
