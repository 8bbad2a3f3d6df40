"""The two steps that every regression shares: call the core, and make a result of its estimate."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.core import Estimate
from jaxsurv.core.resample import REFITTING, RESAMPLING
from jaxsurv.data.caller import warn
from jaxsurv.data.messages import count
from jaxsurv.data.rows import Rows
from jaxsurv.errors import ConvergenceWarning
from jaxsurv.models.diagnosis import wild_draws
from jaxsurv.models.randomness import key_of, progress_bar
from jaxsurv.models.support import degrees_of_freedom

T = TypeVar("T")


def call_core(fit: Callable[..., T], *arrays: Any, seed: int = 0, **options: Any) -> T:
    """Run a fit in 64-bit mode, and return NumPy. If it resamples, it gets a key and a bar."""
    with jax.enable_x64(True), ExitStack() as stack:
        if options.get("variance") in RESAMPLING:
            options["key"] = key_of(seed)
        if options.get("variance") in REFITTING:
            options["progress"] = stack.enter_context(progress_bar(options["n_resamples"]))
        return jax.device_get(fit(*arrays, **options))


def result_fields(
    found: Estimate,
    rows: Rows,
    concerns: Iterable[Warning] = (),
    remarks: Iterable[str] = (),
    *,
    variance: str,
    terminal: bool = False,
) -> dict[str, Any]:
    """The fields of a `Result` that follow from an estimate and its rows.

    The `concerns`, and any failed or far-off resamples, warn and are kept as notes. The
    `terminal` part of a joint fit does not warn of failed resamples, as the other part has.
    """
    concerns = list(concerns)
    if found.converged:
        concerns += wild_draws(rows, np.asarray(found.draws), terminal=terminal)
    failures: list[Warning] = []
    if found.converged and (failed := int(found.n_failed)):
        message = (
            f"{failed:,} of {count(len(found.draws), 'resample')} failed, as when one leaves a "
            "group without events. The variance is that of the others, and may be too small."
        )
        failures.append(ConvergenceWarning(message))
    if found.converged and (failed := int(found.details.get("failed_refits", 0))):
        message = (
            f"{failed:,} of the jackknife's fits failed, as when the cluster that is left out has "
            "all the events of a group. Such clusters keep their terms of the sandwich, so the "
            "variance may be too small."
        )
        failures.append(ConvergenceWarning(message))
    for concern in concerns if terminal else failures + concerns:
        warn(concern)

    names = pd.Index(rows.design.names, name="term")
    n_subjects = len(rows.cluster_ids)
    # The last iterate of a failed search would pass for an answer.
    coef, cov, influence, draws = (
        np.where(found.converged, array, np.nan).astype(np.float64)
        for array in (found.coef, found.cov, found.influence[:n_subjects], found.draws)
    )
    return {
        "coef": pd.Series(coef, names, name="coef"),
        "cov": pd.DataFrame(cov, names, names),
        "converged": bool(found.converged),
        "iterations": int(found.iterations),
        "n_rows": len(rows.time),
        "n_subjects": n_subjects,
        "n_events": int(rows.event.sum()),
        "n_dropped": rows.n_dropped,
        "draws": pd.DataFrame(draws, columns=names),
        "notes": (*rows.notes, *remarks, *map(str, failures + concerns)),
        "details": {name: np.array(value)[()] for name, value in found.details.items()},
        "df": _jackknife_df(influence) if variance == "jackknife" and found.converged else np.inf,
        "_influence": pd.DataFrame(influence, rows.cluster_ids, names),
        "_terms": rows.design.terms,
    }


def _jackknife_df(influence: NDArray) -> float:
    """The median of the coefficients' own, since unequal weights or clusters lower them all."""
    return float(np.median([degrees_of_freedom(own[:, None]) for own in influence.T]))
