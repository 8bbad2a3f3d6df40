"""The weighted Kaplan-Meier curve of a fit's residuals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.numerics.risk_sets import Ranking, rank

# R's `quantile.survfit` takes a curve this close to a level as being at it.
_FLAT = 2.0**-26


class Curve(NamedTuple):
    """A right-continuous survival curve on the scale of log time, with one place for each row."""

    residual: Array  # (m,) ascending
    survival: Array  # (m,) just after that residual; equal within a tie

    def survival_at(self, points: Array) -> Array:
        """The survival at residuals of any shape.

        Past the last residual it is unknown, and so NaN, unless the curve has reached 0.
        """
        rounding = 1e-12 * jnp.maximum(jnp.abs(self.residual).max(), 1.0)
        passed = jnp.searchsorted(self.residual, points + rounding, side="right")
        survival = jnp.append(1.0, self.survival)[passed]
        known = (points <= self.residual[-1] + rounding) | (self.survival[-1] == 0)
        return jnp.where(known & ~jnp.isnan(points), survival, jnp.nan)

    def quantile(self, levels: Array) -> Array:
        """The first residual by which a share `levels` has failed, for levels in (0, 1].

        It is NaN if the curve never falls that far. Where the curve is flat at exactly the level,
        it is the middle of the flat stretch, as in R's survival. The middle is taken in time, not
        in log time, so that ``exp(x @ coef + quantile)`` follows the same rule.
        """
        failed = 1 - self.survival
        reached = jnp.searchsorted(failed, levels - _FLAT)
        left = jnp.minimum(jnp.searchsorted(failed, levels + _FLAT), len(failed) - 1)
        # Censored rows before the first event reach no level, however small.
        reached = jnp.maximum(reached, jnp.sum(failed == 0))
        left = jnp.maximum(left, reached)
        middle = jnp.logaddexp(self.residual[reached], self.residual[left]) - jnp.log(2.0)
        return jnp.where((reached < len(failed)) & (levels > 0) & (levels <= 1), middle, jnp.nan)


def rank_residuals(residual: Array, weight: Array) -> tuple[Ranking, Array]:
    """The ranking of the residuals, and their sorted values.

    Rows of weight 0 join the smallest residual, where they neither extend the curve nor widen
    what counts as a tie.
    """
    live = weight > 0
    residual = jnp.where(live, residual, jnp.where(live, residual, jnp.inf).min())
    ranking = rank(residual)
    return ranking, residual[ranking.order][ranking.first]


def product_limit(ranking: Ranking, event: Array, weight: Array) -> Array:
    r"""The survival just after each residual, in ranked order; `event` and `weight` are by row.

    .. math:: \hat S(t) = \prod_{s \le t} \Bigl(1 - \frac{\sum_a w_a \delta_a 1\{e_a = s\}}
                                                        {\sum_a w_a 1\{e_a \ge s\}}\Bigr)

    References
    ----------
    Kaplan and Meier (1958), Journal of the American Statistical Association 53, 457-481.
    """
    size = len(weight)
    weight, event = weight[ranking.order], event[ranking.order]
    deaths, censored = (
        jax.ops.segment_sum(weight * part, ranking.first, size, indices_are_sorted=True)
        for part in (event, 1.0 - event)
    )
    # Survivors are added up, not found by subtraction, so that the curve can end at exactly 0.
    survivors = censored + jnp.append(ranking.sum_from(weight), 0.0)[ranking.last + 1]
    factor = jnp.where(deaths > 0, survivors / jnp.where(deaths > 0, survivors + deaths, 1.0), 1.0)
    # A parallel product rounds differently at each place, which could make a flat stretch rise.
    last_drop = jax.lax.cummax(jnp.where(deaths > 0, ranking.first, 0))
    return jnp.cumprod(factor)[last_drop]


def kaplan_meier(residual: Array, event: Array, weight: Array) -> Curve:
    """The weighted Kaplan-Meier curve of `m` residuals.

    Residuals that are equal but for rounding are tied, and in a tie the events come first.
    """
    ranking, ascending = rank_residuals(residual, weight)
    return Curve(ascending, product_limit(ranking, event, weight))
