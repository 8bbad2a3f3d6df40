"""Additive hazards as an estimator, for any design whose data are an `AdditiveSample`."""

from dataclasses import dataclass, field
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
from jax import Array
from pydantic import Field, model_validator

from jaxsurv.core.additive.fit import MOST_NODES, NODES, VARIANCES, fit_additive
from jaxsurv.core.additive.sample import AdditiveSample
from jaxsurv.core.inference import MAX_RESAMPLES, check_choice
from jaxsurv.core.resample import RESAMPLING
from jaxsurv.study.parts import Outcome
from jaxsurv.study.selection import Selecting


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KnownFrailty:
    """A sample with the law of its random effect, so that one method can follow every cell."""

    sample: AdditiveSample
    family: str = field(metadata={"static": True})
    mean: Any
    variance: Any


class AdditiveHazards(Selecting):
    """`core.fit_additive` with its options.

    If the data are a `KnownFrailty`, `frailty` and `frailty_variance` default to the true ones.
    ``inverse_gaussian="shape"`` then holds fixed, in that family alone, the shape that goes with
    the variance at the true mean, as Pan, Liu and Wu do.
    """

    frailty: Literal["gamma", "inverse-gaussian"] | None = None
    frailty_variance: float | None = Field(None, gt=0)
    frailty_shape: float | None = Field(None, gt=0)
    inverse_gaussian: Literal["variance", "shape"] = "variance"
    variance: str = "sandwich"
    n_resamples: int = Field(200, ge=2, le=MAX_RESAMPLES)
    nodes: int = Field(NODES, ge=2, le=MOST_NODES)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_choice("variance", self.variance, VARIANCES)
        if self.frailty_variance and self.frailty_shape:
            raise ValueError("give frailty_variance or frailty_shape, not both")
        return self

    def chunk_size(self) -> int:
        """Solving again in each resample can take seconds for one replicate."""
        return 100 if self.variance in ("sandwich", "score-bootstrap") else 10

    def select(self, data: Any, real: Any) -> Any:
        """Refuse data of another kind."""
        wanted = (KnownFrailty,) + (AdditiveSample,) * (self.inverse_gaussian == "variance")
        if not isinstance(data, wanted):
            raise ValueError(
                "with these options, the estimator 'additive-hazards' needs a design whose data "
                f"are {' or '.join(kind.__name__ for kind in wanted)}, not {type(data).__name__}"
            )
        return super().select(data, real)

    def fit(self, data: AdditiveSample | KnownFrailty, key: Array) -> Outcome:
        """Fit. A mean that the data drive to 0 counts as a failure."""
        family, variance, shape = self.frailty, self.frailty_variance, self.frailty_shape
        sample: Any = data
        if isinstance(data, KnownFrailty):
            sample, family = data.sample, family or data.family  # type: ignore[assignment]
            variance = None if shape else variance or data.variance
            if family == "inverse-gaussian" and self.inverse_gaussian == "shape" and not shape:
                variance, shape = None, data.mean**3 / variance
        found = fit_additive(
            sample,
            frailty=family or "gamma",
            frailty_variance=variance,
            frailty_shape=shape,
            key=key,
            **self.model_dump(include={"variance", "n_resamples", "nodes"}),
        )
        counts = {"failed_resamples": found.n_failed} if self.variance in RESAMPLING else None
        return Outcome(found.coef, jnp.sqrt(jnp.diag(found.cov)), found.converged, counts)


PART = AdditiveHazards
