r"""The objective as a signed sum of absolute values, its smoothing, and its sandwich.

.. math:: |r - \mathrm{clip}(u, lo, hi)|
    = |u - r| - \tfrac12 |u - lo| - \tfrac12 |u - hi| + \tfrac12 (hi - lo)

Smoothing replaces each :math:`|z|` by :math:`E|z + hN|`, with :math:`N` standard normal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.equation import Score
from jaxsurv.core.root import Sandwich, jackknife_sandwich
from jaxsurv.core.trend.pairs import TIE, Windows
from jaxsurv.numerics.normal import cdf_and_pdf

SLOPE_WIDTH = 2.5  # bandwidths; at 1 the sandwich's slope is too noisy for honest limits


class Kinks(NamedTuple):
    """The sum of ``height * abs(direction @ coef - position)``, where every bandwidth is 1."""

    direction: Array  # (m, p) of length 1, or 0 for a pair that says nothing
    position: Array  # (3, m) of the window's lower end, the ratio and the upper end
    height: Array  # (3, m) about -1/2, 1 and -1/2; 0 for the ends of an endless window
    subject: Array  # (m,)

    def exact(self, coef: Array) -> Array:
        """The unsmoothed objective, less a constant."""
        return (self.height * jnp.abs((self.direction @ coef)[None, :] - self.position)).sum()

    def smoothed(self, coef: Array, width: float = 1.0) -> tuple[Array, Array, Array]:
        """Each pair's loss, and its first and second derivatives along its direction."""
        z = ((self.direction @ coef)[None, :] - self.position) / width
        cdf, pdf = cdf_and_pdf(z)

        def total(values: Array) -> Array:  # a reduction over so short an axis is slower
            low, middle, high = self.height * values
            return low + middle + high

        constant = self.height[0] * (self.position[0] - self.position[2])
        loss = constant + width * total(z * (2 * cdf - 1) + 2 * pdf)
        return loss, total(2 * cdf - 1), total(2 * pdf / width)

    def score(self, coef: Array, weight: Array) -> Score:
        """The smoothed objective, under a `weight` for each subject."""
        loss, first, second = (weight[self.subject] * part for part in self.smoothed(coef))
        slope = (second[:, None] * self.direction).T @ self.direction
        terms = jax.ops.segment_sum(first[:, None] * self.direction, self.subject, len(weight))
        return Score(loss.sum(), first @ self.direction, slope, terms)


def standardise(pairs: Windows, n_subjects: Array) -> tuple[Kinks, Array, Array]:
    r"""The kinks; the basis that turns their coefficients into the user's; and least squares.

    A pair's bandwidth is given by :math:`h^2 = \Delta Z^\top H \Delta Z`, where
    :math:`H = (\sum w \Delta Z \Delta Z^\top)^{-1} RSS / G` comes from least squares of the ratios
    on the changes, over :math:`G` subjects. The basis is a square root of :math:`H`. It is NaN if
    the changes are collinear, or fit the ratios exactly.
    """
    moves = (pairs.change != 0).any(axis=1)
    weight = pairs.weight * moves
    unit = lax.stop_gradient(jnp.abs(pairs.change).max(axis=0))
    change = pairs.change / unit[None, :]
    factor = jnp.linalg.cholesky((weight[:, None] * change).T @ change)
    own = jnp.diag(factor) ** 2 > 20 * jnp.finfo(unit.dtype).eps * (factor**2).sum(axis=1)
    eye = jnp.eye(len(unit), dtype=unit.dtype)
    to_white = lax.linalg.triangular_solve(factor.T, eye, left_side=True)
    white = change @ to_white

    least_squares = (weight * pairs.ratio) @ white
    squares = weight @ (pairs.ratio - white @ least_squares) ** 2
    sound = own.all() & (squares > TIE**2 * weight.sum())
    scale = jnp.where(sound, jnp.sqrt(squares / n_subjects), jnp.nan)

    bandwidth = scale * jnp.sqrt(jnp.where(moves, (white**2).sum(axis=1), 1))
    limited = jnp.isfinite(pairs.high)
    low, high = (jnp.where(limited, end, pairs.ratio) for end in (pairs.low, pairs.high))
    height = weight * bandwidth
    height /= lax.stop_gradient(height.sum() / (weight > 0).sum())
    kinks = Kinks(
        direction=white * (scale / bandwidth)[:, None],
        position=jnp.stack([low, pairs.ratio, high]) / bandwidth[None, :],
        height=jnp.stack([-height * limited / 2, height, -height * limited / 2]),
        subject=pairs.subject,
    )
    return kinks, scale * to_white / unit[:, None], least_squares / scale


def corrected_sandwich(kinks: Kinks, coef: Array, weight: Array) -> tuple[Sandwich, Array]:
    """The `jackknife_sandwich` over subjects, with the slope at `SLOPE_WIDTH`."""

    def by_subject(array: Array) -> Array:
        return jax.ops.segment_sum(array, kinks.subject, len(weight))

    bent = kinks.smoothed(coef, SLOPE_WIDTH)[2][:, None] * kinks.direction
    # Row by row, as a matrix for each pair would not fit in memory.
    own = lax.map(lambda row: by_subject(row[:, None] * bent), kinks.direction.T).swapaxes(0, 1)
    return jackknife_sandwich(own, kinks.score(coef, weight).influence)
