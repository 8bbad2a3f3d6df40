r"""The score test of one coefficient of a trend, and the limits that come from inverting it.

Censoring flattens the objective away from its minimum, so the sandwich's slope is a poor guide to
the estimate's spread. This test uses the slope only to adjust for the other coefficients. With the
subjects' terms :math:`e_i` of `core.null_score`, it refers

.. math:: z = \sum e_i \big/ \sqrt{\sum e_i^2}

to t on G − p degrees of freedom.
"""

from functools import cache
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr, stdtrit

from jaxsurv.core.null_score import NullScore, Solved
from jaxsurv.core.trend.fit import pose
from jaxsurv.core.trend.pairs import GapPairs
from jaxsurv.numerics.padding import ladder, pad

_MOST_STEPS = 30  # of the search for a limit; they reach over 1,000 bandwidths
# A pair adds about 1 to the score. Terms this small are rounding errors: no pair is comparable.
_VANISHED = 1e-9


def padded(pairs: GapPairs) -> tuple[GapPairs, int]:
    """The pairs and the number of their subjects, each filled up to a rung of the ladder."""
    n_subjects = int(np.asarray(pairs.cluster).max()) + 1
    return jax.tree.map(lambda column: pad(column, ladder(len(column))), pairs), ladder(n_subjects)


class ScoreProfile:
    """The score statistic of each coefficient, as a function of the value at which it is held."""

    def __init__(self, pairs: GapPairs, comparability: str, coef: NDArray) -> None:
        pairs, slots = padded(pairs)
        with jax.enable_x64(True):
            problem, basis = pose(pairs, comparability == "strong", slots)
        basis, self._used = np.asarray(basis), np.asarray(problem.weight) > 0
        self._fit = Solved(problem, basis, coef, basis @ basis.T)
        self._df = self._used.sum() - len(coef)
        self._bandwidth = np.linalg.norm(basis, axis=1)
        self.z = cache(self._z)

    def null_score(self, held: NDArray, value: float = 0.0) -> NullScore:
        """The score, with a term for each subject within which some covariate varies."""
        with jax.enable_x64(True):
            found = self._fit.null_score(held, value)
        return found._replace(terms=found.terms[self._used])

    def z_at_0(self) -> NDArray[np.float64]:
        """For each coefficient, the statistic of the test that it is 0."""
        return np.array([self.z(k, 0.0) for k in range(len(self._bandwidth))])

    def p(self, z: Any) -> Any:
        """The two-sided p-value."""
        return 2 * stdtr(self._df, -np.abs(z))

    def limits(self, k: int, level: float) -> tuple[float, float]:
        """Going out from the estimate, the first values that the test rejects, or infinity."""
        critical = stdtrit(self._df, (1 + level) / 2)
        return self._limit(k, -1, critical), self._limit(k, 1, critical)

    def _z(self, k: int, value: float) -> float:
        """Positive if coefficient `k` seems to lie above `value`; NaN if the data say nothing."""
        terms = self.null_score(np.arange(len(self._bandwidth)) == k, value).terms
        size = np.linalg.norm(terms)
        return float(-terms.sum() / size) if size * self._bandwidth[k] > _VANISHED else np.nan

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
