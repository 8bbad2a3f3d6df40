"""Fit checked subjects with the core, and wrap what it finds as two results in one."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxsurv.core import Estimate
from jaxsurv.core.inference import check_choice
from jaxsurv.core.recurrent.fit import check_options, fit_recurrent_aft
from jaxsurv.core.recurrent.huang_wang import VARIANCES, fit_huang_wang
from jaxsurv.data.histories import HistoryRows
from jaxsurv.models.diagnosis import check_enough_clusters
from jaxsurv.models.fitting import call_core, result_fields
from jaxsurv.models.randomness import resampling_options
from jaxsurv.models.recurrent.arrays import check_comparable, padded_histories
from jaxsurv.models.recurrent.diagnosis import coarse_times, diagnose, thin_parts
from jaxsurv.models.recurrent.result import JointResult, RecurrentResult, TerminalResult

# Each model's title, and what exp(coef) is in it.
_LABELS = {
    "aft": ("accelerated failure time", "time ratio"),
    "shift": ("shift in time", ""),
    "ph": ("proportional hazards; coef is minus the log hazard ratio", ""),
    "po": ("proportional odds; coef is the log odds ratio of surviving", "odds ratio"),
    "rate": ("proportional rates, given a frailty", "rate ratio"),
    "hazard": ("proportional hazards, given the frailty", "hazard ratio"),
}


def fit_recurrent(
    formula: str, rows: HistoryRows, n_resamples: int, seed: int | None, **options: Any
) -> RecurrentResult:
    """Fit `rows` under the options of `recurrent_aft`."""
    check_options(**options)
    models = options["event_model"], options["terminal_model"]
    if models[1] in ("ph", "po") and options.pop("terminal_rank_weight") != "logrank":
        raise ValueError("terminal_rank_weight goes with terminal_model='aft' or 'shift'")
    check_comparable(rows, options["method"])
    options |= _resampling(rows, options["variance"], n_resamples, seed)
    found = call_core(fit_recurrent_aft, padded_histories(rows), **options)
    share = float(found.details["artificial_censoring"]) if found.converged else np.nan
    remarks = [f"Artificial censoring: {share:.1%} of the recurrences."] if found.converged else []
    concerns = diagnose(rows, found, options)
    fields = _fields("recurrent_aft", formula, rows, options, found, models, concerns, remarks)
    return RecurrentResult(**fields, artificial_censoring=share)


def fit_frailty(
    formula: str, rows: HistoryRows, ties: str, variance: str, n_resamples: int, seed: int | None
) -> JointResult:
    """Fit `rows` under the options of `huang_wang`."""
    check_choice("variance", variance, VARIANCES)
    options = {"ties": ties, "variance": variance, **_resampling(rows, variance, n_resamples, seed)}
    histories = padded_histories(rows)
    found = call_core(fit_huang_wang, histories, **options)
    concerns = list(diagnose(rows, found, {}))
    if found.converged and ties == "breslow" and _has_ties(rows.recurrence_time):
        concerns += coarse_times(found, call_core(fit_huang_wang, histories, ties="efron"))
    fields = _fields("huang_wang", formula, rows, options, found, ("rate", "hazard"), concerns, [])
    return JointResult(**fields)


def _resampling(
    rows: HistoryRows, variance: str, n_resamples: int, seed: int | None
) -> dict[str, Any]:
    check_enough_clusters(rows)
    return resampling_options(variance, n_resamples, seed, 2 * rows.x.shape[1])


def _fields(
    model: str,
    formula: str,
    rows: HistoryRows,
    options: dict[str, Any],
    found: Estimate,
    kinds: tuple[str, str],
    concerns: Iterable[Warning],
    remarks: list[str],
) -> dict[str, Any]:
    """The fields of the recurrence model's result, with the terminal model's among them."""
    recurrences, deaths = _halves(found)
    variance = options["variance"]
    thin, thin_deaths = thin_parts(rows, recurrences, deaths, model, variance)
    first = result_fields(recurrences, rows, [*concerns, *thin], remarks, variance=variance)
    second = result_fields(deaths, rows.deaths(), thin_deaths, variance=variance, terminal=True)
    shared: dict[str, Any] = {"model": model, "formula": formula, "options": options, "_rows": rows}
    (title, ratio), (terminal_title, terminal_ratio) = (_LABELS[kind] for kind in kinds)
    terminal = TerminalResult(
        **shared, **second, _title=f"Terminal event: {terminal_title}", _ratio=terminal_ratio
    )
    counts = {"n_rows": rows.n_intervals, "n_events": len(rows.recurrence_time)}
    labels = {"_title": f"Recurrent events: {title}", "_ratio": ratio}
    joint = np.where(found.converged, found.cov, np.nan)
    return shared | first | counts | labels | {"terminal": terminal, "_joint_cov": joint}


def _has_ties(times: np.ndarray) -> bool:
    return len(np.unique(times)) < len(times)


def _halves(found: Estimate) -> Iterator[Estimate]:
    p = len(found.coef) // 2
    for part in slice(p), slice(p, None):
        yield found._replace(
            coef=found.coef[part],
            cov=found.cov[part, part],
            influence=found.influence[:, part],
            draws=found.draws[:, part],
            details={name: v for name, v in found.details.items() if name == "failed_refits"},
        )
