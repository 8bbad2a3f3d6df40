r"""The log-rank, Prentice-Wilcoxon and G-rho estimating functions.

.. math:: U = \sum_a w_a \delta_a \psi_a (x_a - S^1_a / S^0_a), \qquad
    S^k_a = \sum_b w_b x_b^k \Phi_{ab}

The weights add up to 1, and :math:`\Phi_{ab}` says whether row b is at risk at row a's residual,
smoothly or as a step. The rank weight is :math:`\psi_a = \hat S(e_a-)^\rho`, with the residuals'
survival :math:`\hat S = \exp(-\hat\Lambda)` and
:math:`\hat\Lambda_a = \sum_b (1 - \Phi_{ab}) w_b \delta_b / S^0_b`: unlike the product-limit form,
this one has a derivative. The slope and the influences are those of the whole of U, ψ included.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.aft.kernel import Points, Smoothed, compare, points
from jaxsurv.core.aft.sigma_points import STEP_FUNCTION, residuals, smoothing_offsets
from jaxsurv.core.equation import Score
from jaxsurv.core.sample import with_ones
from jaxsurv.core.smoothing import slope_between
from jaxsurv.numerics.implicit import refuse_derivatives
from jaxsurv.numerics.pair_tiles import row_sums
from jaxsurv.numerics.risk_sets import Ranking, rank

# Of values v (m, k): their sums over the later (or earlier) rows, and over φ(z)/r.
Sums = Callable[[Array], tuple[Array, Array]]


def pair_score(beta: Array, data: Smoothed, weight: Array, rho: float) -> Score:
    """The smoothed equation, in two passes over the pairs for log-rank and four for the others."""
    sums = partial(_smooth_sums, data.smoothing.tied)
    later = partial(sums, points(beta, data))
    earlier = partial(sums, points(-beta, data._replace(log_time=-data.log_time)))
    return _score(later, earlier, data.event, data.x, weight / weight.sum(), rho)[0]


def sorted_score(beta: Array, data: Smoothed, weight: Array, rho: float, sparse: bool) -> Score:
    """The same equation, with Φ taken as the share of the sigma points at which b is at risk.

    The mean of the unsmoothed U over those points would be another equation, as U is not linear
    in Φ. The slope is that of U's linear part.
    """
    beta, data, weight = refuse_derivatives(STEP_FUNCTION, (beta, data, weight))
    x, w, offsets = data.x, weight / weight.sum(), smoothing_offsets(data, sparse)
    rankings = lax.map(lambda offset: rank(residuals(beta + offset, data, weight)), offsets)

    def sums(direction: Callable[..., Array], ranking: Ranking, values: Array) -> Array:
        return ranking.unsort(direction(ranking, values[ranking.order]))

    def mean_sums(direction: Callable[..., Array], values: Array) -> tuple[Array, Array]:
        def add(total: Array, ranking: Ranking) -> tuple[Array, None]:
            own = direction(ranking, values[ranking.order])
            return total.at[ranking.order].add(own, unique_indices=True), None

        zeros = jnp.zeros_like(values)
        return lax.scan(add, zeros, rankings)[0] / len(offsets), zeros

    later, earlier = (partial(mean_sums, way) for way in (Ranking.sum_from, Ranking.sum_through))
    score, (terms, jump, q, by_risk) = _score(later, earlier, data.event, x, w, rho)

    def linear_part(ranking: Ranking) -> Array:
        total = sums(Ranking.sum_from, ranking, w) @ by_risk
        total -= (w * sums(Ranking.sum_through, ranking, q)) @ x
        return total + rho * sums(Ranking.sum_from, ranking, jump) @ terms if rho else total

    return score._replace(slope=slope_between(offsets, lax.map(linear_part, rankings)))


def martingale_terms(
    ranking: Ranking, event: Array, x: Array, w: Array, rho: float | None
) -> Array:
    r"""Each sorted row's :math:`w_a \int \psi (x_a - \bar x) \, dM_a`; Gehan's for `rho` None.

    This is ξ of Johnson and Strawderman (2009), section 3.1, with weights and any rank weight.
    """
    at_risk, mean, jump = _risk_sets(ranking.sum_from(with_ones(w, x)), event, w)
    psi = at_risk if rho is None else jnp.exp(-rho * (jump.sum() - ranking.sum_from(jump)))
    expected = ranking.sum_through(with_ones(psi * jump, mean))
    observed = (event * psi)[:, None] * (x - mean)
    return w[:, None] * (observed - x * expected[:, :1] + expected[:, 1:])


def _score(
    later: Sums, earlier: Sums, event: Array, x: Array, w: Array, rho: float
) -> tuple[Score, tuple[Array, Array, Array, Array]]:
    """U, and its derivatives by the chain rule from the last sum back to the first.

    With them come the factors of U's derivative in each Φ.
    """
    sums, density = later(with_ones(w, x))
    at_risk, mean, jump = _risk_sets(sums, event, w)
    psi = jnp.ones_like(w)
    if rho:
        later_jumps, density_jump = later(jump[:, None])
        psi = jnp.exp(-rho * (jump.sum() - later_jumps[:, 0]))
    terms = (w * event * psi)[:, None] * (x - mean)
    value = terms.sum(axis=0)

    by_jump = jnp.zeros_like(x)  # the derivative of U in the log of each hazard jump
    slope = jnp.zeros((), x.dtype)
    if rho:
        earlier_terms, density_terms = earlier(terms)
        by_jump = rho * jump[:, None] * (earlier_terms - value[None, :])
        slope = rho * (terms * density_jump - jump[:, None] * density_terms).T @ x
    q = (jump * psi)[:, None]  # minus the derivative of U in S1
    by_risk = q * mean - by_jump / at_risk[:, None]  # its derivative in S0
    back, density_back = earlier(jnp.column_stack([q, by_risk]))
    slope += (
        by_risk.T @ (x * density[:, :1] - density[:, 1:])
        + (w[:, None] * density_back[:, :1] * x - q * density[:, 1:]).T @ x
    )
    influence = terms + by_jump + w[:, None] * (back[:, 1:] - x * back[:, :1])
    return Score(None, value, slope, influence), (terms, jump, q[:, 0], by_risk)


def _risk_sets(sums: Array, event: Array, w: Array) -> tuple[Array, Array, Array]:
    """The weight at risk, the mean covariates at risk, and the jump of the cumulative hazard."""
    # Only a row without weight, which is not in its own risk set, can have an empty one.
    at_risk = jnp.where(sums[:, 0] > jnp.finfo(w.dtype).eps ** 2, sums[:, 0], 1)
    return at_risk, sums[:, 1:] / at_risk[:, None], w * event / at_risk


def _smooth_sums(tie: Array | float, rows: Points, values: Array) -> tuple[Array, Array]:
    def kernel(a: tuple[Points, Array], b: tuple[Points, Array]) -> tuple[tuple, tuple]:
        (points_a, values_a), (points_b, values_b) = a, b
        cdf, density, tied = compare(points_a, points_b)
        for_a = values_b @ jnp.where(tied, tie, cdf).T, values_b @ density.T
        for_b = values_a @ jnp.where(tied, tie, 1 - cdf), values_a @ density
        return for_a, for_b

    sums, densities = row_sums(kernel, (rows, values.T))
    return sums.T, densities.T
