"""Huang and Wang's frailty model as an estimator of the recurrences' coefficients."""

from typing import Any, Literal

import jax.numpy as jnp
from jax import Array
from pydantic import Field

from jaxsurv.core import Histories, fit_huang_wang
from jaxsurv.core.inference import MAX_RESAMPLES
from jaxsurv.study.designs.hsieh import histories_of
from jaxsurv.study.parts import Outcome
from jaxsurv.study.selection import Selecting


class HuangWang(Selecting):
    """`core.fit_huang_wang`. It gives minus the log rate ratios, which have an AFT model's sign."""

    variance: Literal["sandwich", "bootstrap", "multiplier"] = "sandwich"
    n_resamples: int = Field(200, ge=4, le=MAX_RESAMPLES)

    def select(self, data: Any, real: Any) -> Histories:
        """The subjects and their recurrences."""
        return histories_of(data, real)[0]

    def fit(self, data: Histories, key: Array) -> Outcome:
        """Fit both parts, and report the first."""
        found, p = fit_huang_wang(data, key=key, **self.model_dump()), data.x.shape[1]
        counts = {"failed_resamples": found.n_failed} if len(found.draws) else None
        return Outcome(-found.coef[:p], jnp.sqrt(jnp.diag(found.cov))[:p], found.converged, counts)


PART = HuangWang
