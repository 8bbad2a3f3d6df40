"""The trend in gap times as an estimator, for a design whose data are `SimulatedPairs`."""

from statistics import NormalDist
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc
from pydantic import Field, model_validator

from jaxsurv.core.inference import MAX_RESAMPLES
from jaxsurv.core.trend.fit import check_options, fit_gap_trend
from jaxsurv.core.trend.pairs import windows
from jaxsurv.numerics.padding import ladder
from jaxsurv.study.designs.liu import SimulatedPairs
from jaxsurv.study.parts import Outcome
from jaxsurv.study.selection import Selecting, kept

_Z = NormalDist().inv_cdf(0.975)
_FEW_SIZES = (128, 256, 384, 640, 1024)  # compiling for another size costs more than padding


class GapTrend(Selecting):
    """`core.fit_gap_trend` with its options, for one coefficient.

    It also reports the mean numbers of pairs, comparability being taken at the truth; ``t_cp``, the
    coverage of the 95% t limits from the standard error; and ``rejected``, how often the
    test for trend rejects at 5%.
    """

    comparability: str = "weak"
    method: str = "smooth"
    variance: str = "sandwich"
    n_resamples: int = Field(200, ge=2, le=MAX_RESAMPLES)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_options(self.comparability, self.method, self.variance)
        return self

    def select(self, data: SimulatedPairs, real: Any) -> SimulatedPairs:
        """Keep the pairs that were seen, and pad them and their subjects to a few sizes."""
        if not isinstance(data, SimulatedPairs):
            raise ValueError(
                "the estimator 'gap-trend' needs a design that gives pairs of gaps, such as 'liu', "
                f"not {type(data).__name__}"
            )
        pairs = kept(data.pairs, data.pairs.weight > 0, _padded_pairs)  # type: ignore[operator]
        return SimulatedPairs(pairs, data.truth, max(ladder(data.n_clusters), 128))

    def fit(self, data: SimulatedPairs, key: Array) -> Outcome:
        """Fit, test and count."""
        truth, slots = data.truth, data.n_clusters
        found = fit_gap_trend(data.pairs, key=key, n_clusters=slots, **self.model_dump())
        se, df = jnp.sqrt(jnp.diag(found.cov)), found.details["df"]
        t = ((found.coef - truth) / se)[0]
        pairs = windows(data.pairs, self.comparability == "strong", slots, float)
        statistics = {
            "mean_total_pairs": (pairs.weight > 0).sum(),
            "mean_comparable_pairs": pairs.comparable(truth).sum(),
            "t_cp": betainc(df / 2, 0.5, df / (df + t**2)) >= 0.05,  # the two-sided p-value of t
            "rejected": jnp.abs(found.details["test_z"][0]) > _Z,
        }
        if len(found.draws):
            statistics["failed_resamples"] = found.n_failed
        return Outcome(found.coef, se, found.converged, statistics)


def _padded_pairs(count: int) -> int:
    return next((size for size in _FEW_SIZES if size >= count), ladder(count))


PART = GapTrend
