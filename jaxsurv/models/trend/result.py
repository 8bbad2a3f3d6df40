"""Using a fitted trend: gap ratios, the counts of pairs, and the test for trend."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr

from jaxsurv.core.inference import check_choice
from jaxsurv.core.trend.pairs import GapPairs
from jaxsurv.data.gap_pairs import EPISODE
from jaxsurv.data.messages import count
from jaxsurv.models import hypotheses
from jaxsurv.models.grids import check_level
from jaxsurv.models.hypotheses import ScoreTest, WaldTest
from jaxsurv.models.report import Report
from jaxsurv.models.result import SAVED_WITHOUT_DATA, Result
from jaxsurv.models.trend.score import ScoreProfile


class TrendTest(NamedTuple):
    """The sign test for trend, with the pairs and subjects that are comparable under no trend."""

    term: str
    z: float
    p: float
    n_pairs: int
    n_comparable: int
    n_subjects_used: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TrendResult(Result):
    """A fitted trend in gap times. Its rows are the complete gaps of subjects with two or more.

    Under the default variance, the table's z, p and limits are those of the score test, and a limit
    that the data leave open is infinite. Under any other they follow from the standard errors.

    Its `details` hold the ``loss`` at the estimate, and the coefficients of the next lowest
    minimum, its ``rival``, or NaN.

    Attributes
    ----------
    n_pairs : int
        All pairs of one subject's complete gaps.
    n_comparable, n_subjects_used : int
        The pairs that are comparable at the estimate, and the subjects that have any.
    largest_share : float
        The largest share of all pairs that one subject has.
    """

    n_pairs: int
    n_comparable: int
    n_subjects_used: int
    largest_share: float
    _pairs: tuple[NDArray, ...] | None = None  # `GapPairs`; a fit saved in format 1 lacks them

    def conf_int(self, level: float = 0.95, *, kind: str | None = None) -> pd.DataFrame:
        """Confidence limits: "score", "wald" or "percentile"; by default, those of the table.

        Score limits are the first values on either side of the estimate that the test rejects.
        """
        kind = kind or ("score" if self._by_score else "wald")
        check_choice("kind", kind, ["score", "wald", "percentile"])
        if kind != "score" or not self.converged:
            return super().conf_int(level, kind=kind.replace("score", "wald"))
        limits = [self._profile.limits(k, check_level(level)) for k in range(len(self.coef))]
        return pd.DataFrame(limits, self.coef.index, ["lower", "upper"])

    def gap_ratios(self, level: float = 0.95, *, kind: str | None = None) -> pd.DataFrame:
        """exp(coef) with its limits. For ``episode``, the ratio of a gap to the one before it."""
        return self._ratios(level, kind)

    def trend_test(self, term: str | None = None) -> TrendTest:
        """Test that gaps neither grow nor shrink with a term: by default, the first in ``episode``.

        A positive `z` means that they grow, and `p` is two-sided. The test needs no estimate. Its
        null hypothesis is that *all* coefficients are 0, so it adjusts for no other term:
        `score_test` does.
        """
        names = self.coef.index.tolist()
        if term is None:
            term = next((name for name in names if re.search(rf"\b{EPISODE}\b", name)), names[0])
        check_choice("term", term, names)
        z = float(self.details["test_z"][names.index(term)])
        counts = int(self.details["test_pairs"]), int(self.details["test_subjects"])
        return TrendTest(term, z, float(2 * ndtr(-abs(z))), self.n_pairs, *counts)

    def summary(self) -> Report:
        """The coefficients with the counts and notes; if there is one, the test for trend too."""
        report = super().summary()
        if len(self.coef) > 1:
            return report
        test = self.trend_test()
        heading = (
            f"Test for trend, on {count(test.n_comparable, 'comparable pair')} "
            f"in {count(test.n_subjects_used, 'subject')}"
        )
        table = pd.DataFrame({"z": test.z, "p": test.p}, self.coef.index)
        return report._then(Report([heading], table, ()))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_profile"}

    @property
    def _by_score(self) -> bool:
        return self.converged and self._pairs is not None and self.options["variance"] == "sandwich"

    @cached_property
    def _profile(self) -> ScoreProfile:
        if self._pairs is None:
            raise ValueError(SAVED_WITHOUT_DATA)
        pairs: Any = self._pairs
        return ScoreProfile(GapPairs(*pairs), self.options["comparability"], self.coef.to_numpy())

    def _z_and_p(self) -> tuple[pd.Series, pd.Series]:
        if not self._by_score:
            return super()._z_and_p()
        z = pd.Series(self._profile.z_at_0(), self.coef.index)
        return z, self._profile.p(z)

    def _wald_doubt(self, chosen: NDArray[np.bool_], test: WaldTest) -> str | None:
        if not self._by_score:
            return super()._wald_doubt(chosen, test)
        low, high = np.sort([p := self._score_test(chosen).p, test.p])
        if not (low < 0.05 < high and high > 2 * low):
            return None
        return (
            "The sandwich of a trend is erratic, and here the Wald test disagrees with the score "
            f"test. Use score_test, which gives p = {p:.2g}."
        )

    def _score_test(self, held: NDArray[np.bool_]) -> ScoreTest:
        if held.sum() == 1:
            z = self._profile.z(int(held.argmax()), 0.0)
            return ScoreTest(z**2, 1, float(self._profile.p(z)))
        score = self._profile.null_score(held)
        return hypotheses.score_test(score, len(score.terms), robust=True)
