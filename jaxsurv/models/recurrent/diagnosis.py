"""What the user must be told about a joint fit of recurrences and a terminal event."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsurv.core import Estimate
from jaxsurv.data.histories import HistoryRows
from jaxsurv.data.messages import count
from jaxsurv.errors import ConvergenceWarning, DataWarning
from jaxsurv.models.diagnosis import FEW_BY_DESIGN, thin_support, why_infinite

HEAVY_CENSORING = 0.8
_TERMINAL = "In the model of the terminal event"
_SUSPECT = 5  # so many deaths, each on the day of a recurrence, are no chance


def diagnose(rows: HistoryRows, found: Estimate, options: dict[str, Any]) -> Iterator[Warning]:
    """All warnings that a fit calls for. Only `recurrent_aft` has `options` that bear on them."""
    if not found.converged:
        yield ConvergenceWarning(_why_not_converged(rows, found, options))
        return
    at_exit = rows.recurrence_subject[rows.recurrence_time == rows.time[rows.recurrence_subject]]
    if rows.terminal[at_exit].sum() == rows.terminal.sum() >= _SUSPECT:
        yield DataWarning(
            "Every terminal event falls on the day of a recurrence. If the formula's event is 1 "
            "for a death too, make it 0 there: it must mark recurrences alone."
        )
    if (share := found.details.get("artificial_censoring", 0)) > HEAVY_CENSORING:
        kernel = "" if options["kernel"] == "logrank-gehan" else "kernel='logrank-gehan' or "
        yield DataWarning(
            f"{share:.0%} of the recurrences are censored artificially, so the estimate rests on "
            f"few. Look for covariates with extreme values, or try {kernel}another model."
        )


def thin_parts(
    rows: HistoryRows, recurrences: Estimate, deaths: Estimate, model: str, variance: str
) -> tuple[list[Warning], list[Warning]]:
    """What rests on too little in the model of the recurrences, and what else in the other."""
    if not recurrences.converged:
        return [], []
    # The sandwich of `recurrent_aft` is corrected for small samples, and holds with half as many.
    least = FEW_BY_DESIGN / (2 if (model, variance) == ("recurrent_aft", "sandwich") else 1)
    counts = np.bincount(rows.recurrence_subject, minlength=len(rows.time)) * 1.0
    first = list(thin_support(rows, recurrences, variance, counts, least))
    second = map(str, thin_support(rows.deaths(), deaths, variance, least=least))
    said = set(map(str, first))
    return first, [DataWarning(f"{_TERMINAL}: {text}") for text in second if text not in said]


def coarse_times(breslow: Estimate, efron: Estimate) -> Iterator[Warning]:
    """Warn if the way of handling ties matters to a frailty fit."""
    if (change := (np.abs(efron.coef - breslow.coef) / np.sqrt(np.diag(breslow.cov))).max()) > 0.5:
        yield DataWarning(
            "The recurrences are heavily tied, which biases this fit: ties='efron' allows for "
            f"that, and moves a coefficient by {change:.1f} standard errors."
        )


def _why_not_converged(rows: HistoryRows, found: Estimate, options: dict[str, Any]) -> str:
    kernel = options.get("kernel")
    if not found.details["terminal_estimable"]:
        return f"{_TERMINAL}: {why_infinite(rows.deaths())}"
    if not found.details["estimable"]:
        return f"In the model of the recurrences: {why_infinite(rows)}"
    terms = count(rows.x.shape[1], "coefficient")
    if not found.details.get("terminal_converged", True):
        by_logrank = options.get("terminal_rank_weight") == "logrank"
        weight = "terminal_rank_weight='gehan', " if by_logrank else ""
        return (
            f"The terminal model did not converge, so all numbers are NaN. It has "
            f"{count(rows.terminal.sum(), 'event')} for {terms}. Try fewer terms, "
            f"{weight}or another terminal_model."
        )
    if kernel == "logrank":
        return (
            "The fit did not converge, so its numbers are NaN. With kernel='logrank' there may be "
            "no root, as widely spread covariates censor nearly all recurrences. Use the default."
        )
    other = ", or another event_model or terminal_model" if kernel else ""
    return (
        f"The fit did not converge, so its numbers are NaN. It has "
        f"{count(len(rows.recurrence_time), 'recurrence')} and "
        f"{count(rows.terminal.sum(), 'terminal event')}, each for {terms}. Try fewer terms{other}."
    )
