"""Fit checked rows with the core, and wrap what it finds."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv.core import Estimate, fit_aft
from jaxsurv.core.aft.options import check_options, kind_of
from jaxsurv.core.aft.ties import NEGLIGIBLE
from jaxsurv.core.inference import check_choice
from jaxsurv.core.resample import REFITTING, RESAMPLING
from jaxsurv.data.messages import refuse
from jaxsurv.data.rows import Rows
from jaxsurv.models.aft.arrays import (
    find_repeats,
    has_sparse_term,
    in_canonical_order,
    padded_sample,
    paths_to_try,
)
from jaxsurv.models.aft.diagnosis import diagnose, remarks
from jaxsurv.models.aft.result import AFTResult
from jaxsurv.models.diagnosis import check_enough_clusters
from jaxsurv.models.fitting import call_core, result_fields
from jaxsurv.models.randomness import resampling_options

DETAILS = ("smoothing", "loss", "gap", "correlation")
# With fewer events for a term, the weights other than Gehan's depend on the far tails of the
# smoothing, which only the pairs reach.
VERY_SPARSE = 10
TITLES = {
    "aft": "Accelerated failure time model",
    "gap_aft": "Accelerated failure time model for gap times",
}


def fit_rows(model: str, formula: str, rows: Rows, **options: Any) -> AFTResult:
    """Fit `rows` under the options of `aft`, and warn its caller of anything doubtful."""
    options = _checked(options, rows)
    found, options["algorithm"] = _estimate(rows, **options)
    concerns = diagnose(rows, found, options)
    fields = result_fields(found, rows, concerns, remarks(found), variance=options["variance"])
    fields["details"] = {name: v for name, v in fields["details"].items() if name in DETAILS}
    return AFTResult(
        model=model,
        formula=formula,
        options=_in_effect(options),
        _title=TITLES[model],
        _ratio="time ratio",
        _rows=rows,
        **fields,
    )


def _checked(options: dict[str, Any], rows: Rows) -> dict[str, Any]:
    """Refuse what the core, which cannot raise on values, would answer with NaN."""
    check_choice("algorithm", options["algorithm"], ["auto", "pairs", "sorted"])
    smoothing, kind = options["smoothing"], kind_of(options["smoothing"])
    method, correlation = options["method"], options["working_correlation"]
    variance = check_options(
        method, options["rank_weight"], kind, correlation, options["variance"], "pairs"
    )
    draws = resampling_options(variance, options["n_resamples"], options["seed"], rows.x.shape[1])
    check_enough_clusters(rows)
    if correlation == "exchangeable":
        _check_exchangeable(rows)
    smoothing = _matrix(smoothing, rows.design.names) if kind == "matrix" else kind
    return options | {"variance": variance, "smoothing": smoothing} | draws


def _check_exchangeable(rows: Rows) -> None:
    if len(rows.cluster_ids) == len(rows.time):
        raise ValueError("working_correlation='exchangeable' needs a cluster of two or more rows")
    mean = np.bincount(rows.cluster, rows.weight) / np.bincount(rows.cluster)
    refuse(
        np.abs(rows.weight / mean[rows.cluster] - 1) > 1e-9,
        rows.cluster_ids[rows.cluster],
        "Weights that differ within a cluster can bias an exchangeable fit",
        "Use working_correlation='independence'.",
        "cluster",
    )


def _matrix(smoothing: Any, names: tuple[str, ...]) -> np.ndarray:
    if isinstance(smoothing, pd.DataFrame) and set(smoothing) == set(smoothing.index) == set(names):
        smoothing = smoothing.loc[list(names), list(names)]
    matrix, p = np.array(smoothing, float), len(names)
    if matrix.shape == (p, p) and np.isfinite(matrix).all() and (np.diag(matrix) > 0).all():
        unit = np.sqrt(np.diag(matrix))
        correlation = matrix / np.outer(unit, unit)
        if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 0:
            return matrix
    raise ValueError(f"a smoothing matrix must be symmetric, positive definite and {p} by {p}")


def _estimate(rows: Rows, algorithm: str, **options: Any) -> tuple[Estimate, str]:
    """The core's estimate in NumPy, and the path that gave it."""
    distinct, repeats = find_repeats(rows)

    def fit(path: str, **changes: Any) -> Estimate:
        sample, merge = padded_sample(rows), repeats
        if path == "sorted":  # only one copy is held while the core runs
            with jax.enable_x64(True):
                sample, merge = jax.device_put(in_canonical_order(sample)), None
            changes["_sparse"] = has_sparse_term(rows)
        return call_core(fit_aft, sample, algorithm=path, _repeats=merge, **options | changes)

    path, *fallback = paths_to_try(algorithm, kind_of(options["smoothing"]), distinct)
    if fallback and options["rank_weight"] != "gehan" and has_sparse_term(rows, VERY_SPARSE):
        return fit("pairs"), "pairs"
    if fallback:  # settle the path before any resampling
        resamples = options["variance"] in REFITTING
        found = fit(path, variance="sandwich") if resamples else fit(path)
        fine = found.converged and found.details["coarseness"].max() <= NEGLIGIBLE
        if not fine and found.details["estimable"]:
            (path,) = fallback
        elif not resamples:
            return found, path
    return fit(path), path


def _in_effect(options: dict[str, Any]) -> dict[str, Any]:
    """The options that bear on this fit."""
    names = ["method", "rank_weight", "rho", "smoothing", "variance", "algorithm"]
    if options["method"] == "least-squares":
        names = ["method", "working_correlation", "variance"]
    if options["variance"] in REFITTING:
        names += ["n_resamples", "seed"] if options["variance"] in RESAMPLING else ["n_resamples"]
    if np.dtype(options["dtype"]) == np.float32:
        names += ["dtype"]
    return {name: options[name] for name in names if options[name] is not None}
