"""The rank AFT family as an estimator, for any design whose data are a `Sample`."""

from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field, model_validator

from jaxsurv.core import Sample, fit_aft
from jaxsurv.core.aft.options import check_gap_correlation, check_options, rho_of
from jaxsurv.core.inference import MAX_RESAMPLES
from jaxsurv.core.resample import RESAMPLING
from jaxsurv.numerics.padding import ladder
from jaxsurv.study.parts import Outcome
from jaxsurv.study.selection import Selecting, kept

# A fit without resampling is so quick that fewer shapes to compile are worth more padding.
_FEW_SIZES = (128, 256, 384, 640, 1024)


class RankAFT(Selecting):
    """`core.fit_aft` with its options, on a choice of `rows`.

    "all" takes the rows as they are. The other two take the rows of a cluster for a subject's gaps
    in order: "first" keeps the first, and "gaps" keeps and weights them as `jaxsurv.gap_aft` does.
    """

    rows: Literal["all", "gaps", "first"] = "all"
    method: str = "smooth"
    rank_weight: str = "gehan"
    rho: float | None = None
    smoothing: Literal["adaptive", "identity", "heller"] = "adaptive"
    working_correlation: str = "independence"
    variance: str | None = None
    n_resamples: int = Field(200, ge=2, le=MAX_RESAMPLES)
    algorithm: str = "pairs"

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._variance()
        rho_of(self.rank_weight, self.rho)
        if self.rows == "gaps":
            check_gap_correlation(self.working_correlation)
        return self

    def _variance(self) -> str:
        return check_options(
            self.method,
            self.rank_weight,
            self.smoothing,
            self.working_correlation,
            self.variance,
            self.algorithm,
        )

    @property
    def corrected_since_format_1(self) -> bool:
        """The sigma points have changed, and the adaptive smoothing of all weights but Gehan's."""
        other_weight = self.rank_weight != "gehan" and self.smoothing == "adaptive"
        return other_weight or self.algorithm == "sorted" or self.method == "least-squares"

    def on_host(self) -> bool:
        """Exact fits call HiGHS."""
        return self.method == "exact"

    def chunk_size(self) -> int:
        """Solving again in each resample can take seconds for one replicate."""
        return 100 if self._variance() in ("sandwich", "martingale", "score-bootstrap") else 10

    def padded_size(self, rows: int) -> int:
        """Rows of weight 0 change nothing."""
        few = () if self._variance() in RESAMPLING else _FEW_SIZES
        return next((size for size in few if size >= rows), ladder(rows))

    def select(self, data: Sample, real: Any) -> Sample:
        """Fill in weights and clusters, so that padding has weight 0, and choose the rows."""
        if not isinstance(data, Sample):
            raise ValueError(
                "the estimator 'rank-aft' needs a design whose data are a jaxsurv.core.Sample, "
                f"not {type(data).__name__}"
            )
        xp: Any = jnp if isinstance(data.event, jax.core.Tracer) else np
        row = xp.arange(len(data.event))
        weight = xp.ones(len(row)) if data.weight is None else xp.asarray(data.weight, float)
        label = row if data.cluster is None else xp.asarray(data.cluster)
        real = xp.broadcast_to(real, row.shape)
        label = xp.where(real, label, label.max(initial=0) + 1)
        # Sorted by their labels, the rows of a cluster lie from `opens` up to `closes`.
        order = xp.argsort(label, stable=True)
        opens, closes = (xp.searchsorted(label[order], label, side) for side in ("left", "right"))
        first = order[opens] == row
        keep = real & (first | (self.rows == "all"))
        if self.rows == "gaps":
            keep |= real & (data.event != 0)
            before = xp.append(0, xp.cumsum(keep[order]))
            weight = weight / xp.maximum(before[closes] - before[opens], 1)
        cluster = xp.cumsum(first[order])[opens] - 1
        return kept(Sample(data.log_time, data.event, data.x, weight, cluster), keep)

    def fit(self, data: Sample, key: Array) -> Outcome:
        """Fit, and count the resamples that failed."""
        found = fit_aft(data, key=key, **self.model_dump(exclude={"rows"}))
        counts = {"failed_resamples": found.n_failed} if len(found.draws) else None
        return Outcome(found.coef, jnp.sqrt(jnp.diag(found.cov)), found.converged, counts)


PART = RankAFT
