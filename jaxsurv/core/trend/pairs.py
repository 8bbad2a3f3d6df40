"""Pairs of one subject's complete gaps: when they are comparable, and the test for trend."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsurv.core.sample import weights_and_clusters

COMPARABILITY = ("weak", "strong")
TIE = 1e-9  # on the log scale


class GapPairs(NamedTuple):
    """A pytree of `m` pairs of complete gaps, each within one subject, with `p` covariates.

    A pair of weight 0 changes nothing, so samples of unequal size can be padded and stacked.

    Attributes
    ----------
    earlier, later : (m,) arrays
        The lengths of the two gaps.
    remaining : (m,) array
        The follow-up that was left when the later gap ended; infinite if no time limits it.
    change : (m, p) array
        The later gap's covariates less the earlier one's.
    weight : (m,) array, optional
        Sampling weights, none negative; 1 by default.
    cluster : (m,) integer array, optional
        The subjects, as numbers from 0. By default each pair has its own.
    """

    earlier: Array
    later: Array
    remaining: Array
    change: Array
    weight: Array | None = None
    cluster: Array | None = None


class Windows(NamedTuple):
    """Pairs on the log scale. One is comparable while ``change @ coef`` is from `low` to `high`."""

    ratio: Array  # (m,) log(later / earlier), which lies in the window
    low: Array  # (m,)
    high: Array  # (m,)
    change: Array  # (m, p)
    weight: Array  # (m,)
    subject: Array  # (m,)

    def comparable(self, coef: Array) -> Array:
        """Which pairs are comparable at these coefficients."""
        shift = self.change @ coef
        return (self.weight > 0) & (self.low - TIE <= shift) & (shift <= self.high + TIE)

    def loss(self, coef: Array) -> Array:
        r"""The objective :math:`Q = \sum w \, |r - \mathrm{clip}(u, low, high)|`."""
        return self.weight @ jnp.abs(self.ratio - jnp.clip(self.change @ coef, self.low, self.high))

    def count_subjects(self, chosen: Array, slots: int) -> Array:
        """How many subjects have any of the `chosen` pairs."""
        return jnp.zeros(slots, bool).at[self.subject].max(chosen).sum()


def windows(pairs: GapPairs, strong: bool, slots: int, dtype: DTypeLike) -> Windows:
    r"""Solve the inequalities of comparability for the shift :math:`u`.

    With gaps :math:`x, y` and :math:`c = x + y + remaining`, a pair is weakly comparable if
    :math:`x e^u + y e^{-u} \le c`, and strongly if :math:`x (1 + e^u) \le c` and
    :math:`y (1 + e^{-u}) \le c`. Traced code cannot raise, so an impossible pair gives NaN.
    """
    x, y, remaining, change = (jnp.asarray(array, dtype) for array in pairs[:4])
    if change.ndim != 2 or not x.shape == y.shape == remaining.shape == change.shape[:1]:
        raise ValueError(
            "earlier, later and remaining must have shape (pairs,) and change (pairs, covariates), "
            f"not {x.shape}, {y.shape}, {remaining.shape} and {change.shape}"
        )
    weight, subject = weights_and_clusters(len(x), pairs.weight, None, dtype)
    subject = subject if pairs.cluster is None else jnp.asarray(pairs.cluster)
    if subject.shape != x.shape or not jnp.issubdtype(subject.dtype, jnp.integer):
        raise ValueError(f"cluster must be integers of shape {x.shape}, one for each pair")
    used = weight != 0
    possible = (x > 0) & (y > 0) & (remaining >= 0) & (subject >= 0) & (subject < slots)
    weight = jnp.where(used & ~possible, jnp.nan, weight)

    limited = used & jnp.isfinite(remaining)
    x, y = jnp.where(used, x, 1), jnp.where(used, y, 1)
    y, spare = y / x, jnp.where(limited, remaining, 1) / x  # in units of the earlier gap
    ratio = jnp.log(y)
    # c² − 4xy, without the cancellation where follow-up ends with the later gap.
    square = (1 - y) ** 2 + spare * (spare + 2 * (1 + y))
    root = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
    weak = jnp.log((1 + y + spare + root) / 2)
    # Both kinds share one compiled program.
    low = ratio - jnp.where(strong, jnp.log1p(spare), weak)
    high = jnp.where(strong, ratio + jnp.log1p(spare / y), weak)
    low, high = jnp.where(limited, low, -jnp.inf), jnp.where(limited, high, jnp.inf)
    return Windows(ratio, low, high, jnp.where(used[:, None], change, 0), weight, subject)


def trend_statistic(pairs: Windows, slots: int) -> Array:
    r"""For each covariate, :math:`\sum_i U_i / (\sum_i U_i^2)^{1/2}`; NaN if every term is 0.

    :math:`U_i` sums :math:`\mathrm{sign}(r) \, \mathrm{sign}(\Delta Z)` over the pairs of subject
    `i` that are comparable when all coefficients are 0 (Liu et al., equation 3).
    """
    counted = pairs.comparable(jnp.zeros_like(pairs.change[0])) & (jnp.abs(pairs.ratio) > TIE)
    signs = (pairs.weight * counted * jnp.sign(pairs.ratio))[:, None] * jnp.sign(pairs.change)
    terms = jax.ops.segment_sum(signs, pairs.subject, slots)
    return terms.sum(axis=0) / jnp.sqrt((terms**2).sum(axis=0))
