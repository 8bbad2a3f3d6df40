"""The choice of both models by their checks: first the terminal model, then the recurrences'."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsurv.core.histories import Histories, prepare
from jaxsurv.core.inference import Estimate, conclude
from jaxsurv.core.recurrent.checks import ScoreCheck, check_recurrences, check_terminal
from jaxsurv.core.recurrent.exits import Models
from jaxsurv.core.recurrent.fit import fit_recurrent_aft
from jaxsurv.core.recurrent.terminal import fit_terminal, unit_of


class Choice(NamedTuple):
    """The candidates' checks, and the one with the largest p-value: None if none converged."""

    checks: dict[str, ScoreCheck]
    best: str | None


def select_models(
    histories: Histories,
    event_models: Sequence[str],
    terminal_models: Sequence[str],
    key: Array,
    n_resamples: int,
    *,
    terminal_rank_weight: str = "logrank",
    kernel: str = "logrank-gehan",
) -> tuple[Choice, Choice]:
    """The choice of the terminal model and that of the recurrence model, on the host.

    All candidates are fitted smoothly, and see the same draws.
    """
    subjects, checks = prepare(histories), {}
    for model in terminal_models:
        fit = fit_terminal(subjects, model, terminal_rank_weight)
        found = conclude(fit.root, None, fit.basis * unit_of(model, subjects))
        checks[model] = check_terminal(histories, model, *_usable(found), key, n_resamples)
    terminal, checks = _choose(checks), {}
    if terminal.best is None:
        return terminal, Choice({}, None)
    for model in event_models:
        found = fit_recurrent_aft(
            histories,
            event_model=model,
            terminal_model=terminal.best,
            terminal_rank_weight=terminal_rank_weight,
            kernel=kernel,
        )
        models = Models(model, terminal.best)
        checks[model] = check_recurrences(histories, models, *_usable(found), key, n_resamples)
    return terminal, _choose(checks)


def _usable(found: Estimate) -> tuple[NDArray, Array]:
    return np.where(found.converged, found.coef, np.nan), found.influence


def _choose(checks: dict[str, ScoreCheck]) -> Choice:
    """Of equal p-values, the first wins."""
    checks = {name: jax.device_get(check) for name, check in checks.items()}
    tested = [name for name, check in checks.items() if np.isfinite(check.p_value)]
    return Choice(checks, max(tested, key=lambda name: float(checks[name].p_value), default=None))
