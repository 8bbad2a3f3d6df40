"""Recurrent events under dependent censoring as an estimator of the recurrences' coefficients."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from pydantic import Field, model_validator

from jaxsurv.core import Histories, fit_recurrent_aft
from jaxsurv.core.inference import MAX_RESAMPLES
from jaxsurv.core.recurrent.fit import ALLOWED, check_options
from jaxsurv.core.resample import RESAMPLING
from jaxsurv.study.designs.hsieh import histories_of
from jaxsurv.study.parts import Outcome
from jaxsurv.study.selection import Selecting


class RecurrentAFT(Selecting):
    """`core.fit_recurrent_aft` with its options. By default the design names the terminal model."""

    event_model: str = "aft"
    terminal_model: str | None = None
    terminal_rank_weight: str = "logrank"
    kernel: str = "logrank-gehan"
    method: str = "smooth"
    variance: str = "sandwich"
    n_resamples: int = Field(200, ge=3, le=MAX_RESAMPLES)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_options(**self.model_dump(include=set(ALLOWED), exclude_none=True))
        return self

    def on_host(self) -> bool:
        """Exact fits call HiGHS."""
        return self.method == "exact"

    def chunk_size(self) -> int:
        """Solving again in each resample can take seconds for one replicate."""
        return 10 if self.variance in RESAMPLING else 50

    def select(self, data: Any, real: Any) -> dict[str, Histories]:
        """The histories under the name of their terminal model: a key is not traced."""
        histories, asked = histories_of(data, real)
        return {self.terminal_model or asked or "aft": histories}

    def fit(self, data: dict[str, Histories], key: Array) -> Outcome:
        """Fit, and report the artificial censoring."""
        ((model, histories),) = data.items()
        options: dict[str, Any] = self.model_dump() | {"terminal_model": model}
        found, p = fit_recurrent_aft(histories, key=key, **options), histories.x.shape[1]
        figures = {"artificial_censoring": found.details["artificial_censoring"]}
        if len(found.draws):
            figures["failed_resamples"] = found.n_failed
        return Outcome(found.coef[:p], jnp.sqrt(jnp.diag(found.cov))[:p], found.converged, figures)


PART = RecurrentAFT
