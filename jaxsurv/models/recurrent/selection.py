"""`select_recurrent_model`: choose both models by their checks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import pandas as pd

from jaxsurv.core.inference import check_count
from jaxsurv.core.recurrent.fit import ALLOWED, check_options
from jaxsurv.core.recurrent.selection import select_models
from jaxsurv.data.histories import history_rows
from jaxsurv.errors import ConvergenceWarning
from jaxsurv.models.check import MOST_NULL_PATHS
from jaxsurv.models.diagnosis import check_enough_clusters
from jaxsurv.models.fitting import warn
from jaxsurv.models.randomness import check_seed, key_of
from jaxsurv.models.recurrent.arrays import check_comparable, padded_histories
from jaxsurv.models.recurrent.fitting import fit_recurrent
from jaxsurv.models.recurrent.result import RecurrentResult
from jaxsurv.models.report import Report, Reportable


@dataclass(frozen=True, eq=False, repr=False)
class ModelSelection(Reportable):
    """The candidates' checks, and the fit of the models chosen.

    Attributes
    ----------
    fit : RecurrentResult
        Its limits do not allow for the choice.
    """

    fit: RecurrentResult
    _checks: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """A row for each part and model, with the columns statistic, p and chosen."""
        return self._checks.copy()

    def summary(self) -> Report:
        """The checks, and then the chosen fit."""
        table = self._checks.assign(chosen=self._checks["chosen"].map({True: "yes", False: ""}))
        return Report(["Selection by the largest p-value"], table, [])._then(self.fit.summary())


def select_recurrent_model(
    formula: str,
    data: pd.DataFrame,
    *,
    id: str,
    terminal: str,
    event_models: Sequence[str] = ALLOWED["event_model"],
    terminal_models: Sequence[str] = ALLOWED["terminal_model"],
    terminal_rank_weight: str = "logrank",
    kernel: str = "logrank-gehan",
    n_resamples: int = 1000,
    seed: int | None = 0,
) -> ModelSelection:
    """Choose the terminal model whose check has the largest p-value, then the recurrence model.

    Parameters
    ----------
    formula, data, id, terminal, terminal_rank_weight, kernel
        As in `recurrent_aft`. All candidates are fitted smoothly, with the sandwich.
    event_models, terminal_models : list of str
        The candidates. Of equal p-values the first wins. One that does not converge gets NaN.
    n_resamples, seed : int
        The null paths of each check.

    References
    ----------
    Hsieh, Ding and Wang (2011), Biometrics, section 4.
    """
    events = _candidates("event_model", event_models)
    deaths = _candidates("terminal_model", terminal_models)
    options: dict[str, Any] = {"terminal_rank_weight": terminal_rank_weight, "kernel": kernel}
    check_options(**options)
    check_count("n_resamples", n_resamples, least=1, most=MOST_NULL_PATHS)
    rows = history_rows(formula, data, id=id, terminal=terminal)
    check_comparable(rows, "smooth")
    check_enough_clusters(rows)
    with jax.enable_x64(True):
        draws = key_of(check_seed(seed)), n_resamples
        first, second = select_models(padded_histories(rows), events, deaths, *draws, **options)

    lines = [
        (part, name, float(check.statistic), float(check.p_value), name == choice.best)
        for part, choice in [("terminal", first), ("recurrences", second)]
        for name, check in choice.checks.items()
    ]
    table = pd.DataFrame(lines, columns=["part", "model", "statistic", "p", "chosen"])
    table["statistic"] = table["statistic"].where(table["p"].notna())
    for part, name in table.loc[table["p"].isna(), ["part", "model"]].to_numpy():
        warn(ConvergenceWarning(f"The {part} model {name!r} could not be fitted and checked."))
    # Where no candidate converged, the fit of the first says why.
    models = {"event_model": second.best or events[0], "terminal_model": first.best or deaths[0]}
    if models["terminal_model"] in ("ph", "po"):
        options["terminal_rank_weight"] = "logrank"
    options = models | options | {"method": "smooth", "variance": "sandwich"}
    fit = fit_recurrent(formula, rows, n_resamples, seed, **options)
    return ModelSelection(fit, table.set_index(["part", "model"]))


def _candidates(option: str, names: Sequence[str]) -> list[str]:
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    if not names:
        raise ValueError(f"{option}s needs at least one candidate")
    for name in names:
        check_options(**{option: name})
    return names
