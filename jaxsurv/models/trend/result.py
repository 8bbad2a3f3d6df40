"""Using a fitted trend: gap ratios, the counts of pairs, and the test for trend."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
from scipy.special import ndtr

from jaxsurv.core.inference import check_choice
from jaxsurv.data.gap_pairs import EPISODE
from jaxsurv.data.messages import count
from jaxsurv.models.report import Report
from jaxsurv.models.result import Result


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

    def gap_ratios(self, level: float = 0.95, *, kind: str = "wald") -> pd.DataFrame:
        """exp(coef) with its limits. For ``episode``, the ratio of a gap to the one before it."""
        return self._ratios(level, kind)

    def trend_test(self, term: str | None = None) -> TrendTest:
        """Test that gaps neither grow nor shrink with a term: by default, the first in ``episode``.

        A positive `z` means that they grow, and `p` is two-sided. The test needs no estimate. Its
        null hypothesis is that *all* coefficients are 0, so it adjusts for no other term:
        `wald_test` does.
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
