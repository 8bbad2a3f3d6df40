"""Fit checked rows with the core, and wrap what it finds."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from jaxsurv.core import Estimate
from jaxsurv.core.additive.fit import NODES, PRECISION, VARIANCES, fit_additive
from jaxsurv.core.additive.frailty import FAMILIES
from jaxsurv.core.inference import check_choice
from jaxsurv.data.messages import count
from jaxsurv.data.risk_rows import RiskRows
from jaxsurv.errors import DataError
from jaxsurv.models.additive import diagnosis
from jaxsurv.models.additive.arrays import (
    all_fixed,
    censored_at,
    in_time_order,
    padded,
    panels_for,
    sample_of,
)
from jaxsurv.models.additive.result import AdditiveResult
from jaxsurv.models.diagnosis import check_enough_clusters
from jaxsurv.models.fitting import call_core, result_fields
from jaxsurv.models.randomness import resampling_options


def fit_rows(
    formula: str, rows: RiskRows, labels: dict[str, Any], tau: float | None, **options: Any
) -> AdditiveResult:
    """Fit `rows` under the options of `additive_hazards`; the `labels` are only reported."""
    options = _checked(options, rows)
    diagnosis.check_one_cluster_each(rows)
    if rows.n_second:
        diagnosis.check_random(rows)
    if tau is not None:
        rows = _until(rows, tau)
    if not (rows.time > 0).any():
        raise DataError("Every time is 0, so there is no time at risk. Check the time column.")
    check_enough_clusters(rows)

    found, nodes = _estimate(rows, options)
    diagnosis.check_determined(rows, found)
    variance = options["variance"]
    concerns, remarks = diagnosis.concerns(rows, found, variance), diagnosis.remarks(rows, found)
    fields = result_fields(found, rows, concerns, remarks, variance=variance)
    if found.converged and rows.n_second:
        shared = {name: v for name, v in options.items() if not name.startswith("frailty")}
        fixed = _estimate(all_fixed(rows), shared)[0]
        fields["_as_fixed"] = np.array(fixed.coef), np.array(fixed.cov)
    kept = {name: fields["details"][name] for name in ("events_due_to_x", "error")}
    fields["details"] = kept | {"nodes": nodes}
    shown = labels | {"tau": None if tau is None else float(tau)} | options
    return AdditiveResult(
        model="additive_hazards",
        formula=formula,
        options={name: value for name, value in shown.items() if value is not None},
        _title="Additive hazards model" + " with random effects" * bool(rows.n_second),
        _rows=rows,
        **fields,
    )


def _checked(options: dict[str, Any], rows: RiskRows) -> dict[str, Any]:
    """The options that bear on this fit. Refuse what the core would answer with NaN."""
    if callable(options["frailty"]):
        raise ValueError("for a frailty given as a Laplace transform, use core.fit_additive")
    check_choice("frailty", options["frailty"], list(FAMILIES))
    check_choice("variance", options["variance"], VARIANCES)
    checked = {"frailty": options["frailty"]} if rows.n_second else {}
    for name in "frailty_variance", "frailty_shape":
        if options[name] is not None:
            checked[name] = positive(name, options[name])
    variance = checked["variance"] = options["variance"]
    return checked | resampling_options(
        variance, options["n_resamples"], options["seed"], rows.x.shape[1]
    )


def positive(name: str, value: Any) -> float | tuple[float, ...]:
    """One positive number, or a tuple of several."""
    array = np.asarray(value)
    numeric = array.dtype.kind in "iuf" and array.ndim <= 1 and array.size > 0
    if not (numeric and np.all((array > 0) & np.isfinite(array))):
        raise ValueError(f"{name} must be one or more positive numbers, not {value!r}")
    return float(array.item()) if array.size == 1 else tuple(array.astype(float).tolist())


def _until(rows: RiskRows, tau: Any) -> RiskRows:
    if not isinstance(tau, Real) or isinstance(tau, bool) or not float(tau) > 0:
        raise ValueError(f"tau must be a positive number, not {tau!r}")
    ended = censored_at(rows, float(tau)) if np.isfinite(float(tau)) else rows
    if not ended.event.any():
        first = rows.time[rows.event].min()
        raise DataError(f"There are no events up to tau={tau}: the first is at {first:g}.")
    if later := int(rows.event.sum() - ended.event.sum()):
        note = f"Follow-up ends at tau, which censors {count(later, 'later event')}."
        return replace(ended, notes=(*ended.notes, note))
    return ended


def _estimate(rows: RiskRows, options: dict[str, Any]) -> tuple[Estimate, int]:
    """The core's estimate in NumPy, and the number of nodes that it needed."""
    sample = padded(in_time_order(sample_of(rows)))
    for nodes in NODES, 2 * NODES, 6 * NODES:
        found = call_core(fit_additive, sample, nodes=nodes, panels=panels_for(sample), **options)
        error = found.details["error"]
        # Next to 0 every hazard is steep, and rough integrals are enough to see a mean fall there.
        if not error > (1e-3 if found.details["no_effect"].any() else PRECISION):
            break
    return found, nodes
