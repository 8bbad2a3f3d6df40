r"""The score test of one coefficient of a trend, and the limits that come from inverting it.

Censoring flattens the objective away from its minimum, so the sandwich's slope is a poor guide to
the estimate's spread. This test uses the slope only to adjust for the other coefficients. With the
subjects' terms :math:`e_i` of `core.null_score`, it refers

.. math:: z = \sum e_i \big/ \sqrt{\sum e_i^2}

to t on G − p degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr, stdtrit

from jaxsurv import core
from jaxsurv.models.calling import call_core, double_precision, padded
from jaxsurv.numerics.padding import ladder

if TYPE_CHECKING:
    from jaxsurv.core.hypotheses import NullScore

_MOST_STEPS = 30  # of the search for a limit; they reach over 1,000 bandwidths
# A pair adds about 1 to the score. Terms this small are rounding errors: no pair is comparable.
_ROUNDING = 1e-9


def padded_pairs(columns: Sequence[NDArray]) -> tuple[core.GapPairs, int]:
    """Pad the columns of `GapPairs`, and the number of their subjects, to compiled sizes."""
    return core.GapPairs(*padded(*columns)), ladder(int(columns[-1].max()) + 1)


class ScoreProfile:
    """The score statistic of each coefficient, as a function of the value at which it is held."""

    def __init__(self, columns: Sequence[NDArray], comparability: str, coef: NDArray) -> None:
        from jaxsurv.core.trend import solved_trend

        pairs, n_clusters = padded_pairs(columns)
        with double_precision():
            self._fit = solved_trend(pairs, coef, comparability, n_clusters)
        self._used = np.asarray(self._fit.problem.weight) > 0
        self._df = self._used.sum() - len(coef)
        self._bandwidth = np.linalg.norm(self._fit.basis, axis=1)
        self.z = cache(self._z)

    def null_score(self, held: NDArray, value: float = 0.0) -> NullScore:
        """Evaluate the score, with a term for each subject within which some covariate varies."""
        found = call_core(self._fit.null_score, held, value)
        return found._replace(terms=found.terms[self._used])

    def z_at_0(self) -> NDArray[np.float64]:
        """For each coefficient, give the statistic of the test that it is 0."""
        return np.array([self.z(k, 0.0) for k in range(len(self._bandwidth))])

    def p(self, z: Any) -> Any:
        """Give the two-sided p-value of a statistic."""
        return 2 * stdtr(self._df, -np.abs(z))

    def limits(self, k: int, level: float) -> tuple[float, float]:
        """Going out from the estimate, find the first values that the test rejects, or infinity."""
        critical = stdtrit(self._df, (1 + level) / 2)
        return self._limit(k, -1, critical), self._limit(k, 1, critical)

    def _z(self, k: int, value: float) -> float:
        """The statistic is positive if coefficient `k` seems to lie above `value`.

        It is NaN if the data say nothing there.
        """
        terms = self.null_score(np.arange(len(self._bandwidth)) == k, value).terms
        size = np.linalg.norm(terms)
        return float(-terms.sum() / size) if size * self._bandwidth[k] > _ROUNDING else np.nan

    def _limit(self, k: int, side: int, critical: float) -> float:
        from scipy.optimize import brentq  # slow to import, and other models never need it

        def excess(value: float) -> float:
            return float(np.nan_to_num(-side * self.z(k, value)) - critical)

        inner, unit = float(self._fit.coef[k]), self._bandwidth[k]
        if excess(inner) > 0:  # an exact estimate need not be a root of the smoothed score
            return inner
        # The statistic is not monotone, and the limits must agree with the p-value of 0.
        if side * inner < 0 and excess(0.0) <= 0:
            inner = 0.0
        origin = inner
        for _ in range(_MOST_STEPS):
            outer = inner + side * max(unit, abs(inner - origin) / 4)
            outer = 0.0 if inner * outer < 0 else outer
            if excess(outer) > 0:
                return float(brentq(excess, inner, outer, xtol=1e-9 * unit))
            if np.isnan(self.z(k, outer)):
                break
            inner = outer
        return side * np.inf
