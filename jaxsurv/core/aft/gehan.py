r"""The Gehan loss with its score, slope and influences: smoothed by pairs, or plain by sorting.

With residuals :math:`e = y - x^\top\beta`, :math:`d = x_a - x_b`, :math:`z = (e_b - e_a)/r` and
:math:`c = w_a w_b \delta_a / (\sum w)^2`, summed over all ordered pairs:

.. math::

    L = \sum c \{(e_b - e_a) \Phi(z) + r \phi(z)\}, \quad
    U = \sum c \, d \, \Phi(z), \quad
    A = \sum c \, d d^\top \phi(z) / r

Brown and Wang (2007), Statistics in Medicine 26, 828-836; for clusters, Johnson and Strawderman
(2009), Biometrika 96, 577-590.
"""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsurv.core.aft.kernel import Points, Smoothed, compare, points
from jaxsurv.core.equation import Score
from jaxsurv.core.sample import Sample, centre, complete, with_ones, working_dtype
from jaxsurv.core.smoothing import Smoothing
from jaxsurv.numerics.implicit import are_nonzero, sparse_jvp
from jaxsurv.numerics.pair_tiles import row_sums
from jaxsurv.numerics.risk_sets import Ranking, rank
from jaxsurv.numerics.tuning import full_precision


@partial(jax.jit, static_argnames="dtype")
@full_precision()
def gehan_loss(
    beta: ArrayLike,
    sample: Sample,
    smoothing: ArrayLike | None = None,
    *,
    bandwidth: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    r"""Evaluate the Gehan loss under induced smoothing, which is convex in `beta`.

    .. math:: L = (\sum w)^{-2} \sum_{a,b} w_a w_b \delta_a \{(e_b - e_a) \Phi(z) + r \phi(z)\}

    with :math:`e = y - x^\top\beta`, :math:`z = (e_b - e_a)/r` and
    :math:`r^2 = (x_a - x_b)^\top H (x_a - x_b) + h^2`. It has derivatives of any order in all its
    arguments; the gradient and the Hessian in `beta` cost no more than the loss.

    Parameters
    ----------
    beta : (p,) array
        A positive entry means longer times.
    sample : Sample
    smoothing : (p, p) array
        H, on the scale of the covariance of the coefficients. Optional if `bandwidth` is given.
    bandwidth : scalar, optional
        h, on the scale of log time.
    dtype : optional
        "float32" allows single precision; otherwise JAX's 64-bit mode must be on.

    Examples
    --------
    >>> with jax.enable_x64(True):
    ...     sample = Sample(jnp.array([0.0, 1.0]), jnp.array([1, 0]), jnp.array([[0.0], [1.0]]))
    ...     print(gehan_loss(jnp.zeros(1), sample, jnp.eye(1) / 100).round(6))
    0.25
    """
    dtype = working_dtype(dtype)
    log_time, event, x, weight, _ = complete(sample, dtype)
    assert weight is not None
    p = x.shape[1]
    if smoothing is None and bandwidth is None:
        raise ValueError("give a smoothing matrix, a bandwidth, or both")
    beta = jnp.asarray(beta, dtype)
    matrix = jnp.zeros((p, p), dtype) if smoothing is None else jnp.asarray(smoothing, dtype)
    if beta.shape != (p,) or matrix.shape != (p, p):
        raise ValueError(
            f"beta and smoothing must have shapes ({p},) and ({p}, {p}), "
            f"not {beta.shape} and {matrix.shape}"
        )
    h = jnp.asarray(0 if bandwidth is None else bandwidth, dtype)
    data = Smoothed(centre(log_time, weight), event, centre(x, weight), Smoothing(matrix, h))
    return cast(Array, pair_score(beta, data, weight).loss)


def _tile(a: tuple[Points, Array], b: tuple[Points, Array]) -> tuple[tuple, tuple]:
    """Sums of the other rows' values, over δ_a Φ(z) − δ_b Φ(−z) and over (δ_a + δ_b) φ(z)/r."""
    (points_a, values_a), (points_b, values_b) = a, b
    cdf, density, _ = compare(points_a, points_b)
    events = points_a.event[:, None] + points_b.event[None, :]
    pull = events * cdf - points_b.event[None, :]  # antisymmetric
    bend = events * density  # symmetric
    # The slope is symmetric, so one row of a pair can take the other's covariates for both.
    weights_only = jnp.zeros_like(values_a).at[0].set(bend @ values_b[0])
    return (values_b @ pull.T, weights_only), (-values_a @ pull, values_a @ bend)


def pair_value(beta: Array, data: Smoothed, weight: Array) -> Array:
    """The score alone, which under many weights at once takes a fraction of the work."""
    w = weight / weight.sum()
    pull, _ = row_sums(_tile, (points(beta, data), w[None, :]))
    return (w * pull[0]) @ data.x


def _pair_score(beta: Array, data: Smoothed, weight: Array, used: Array | None = None) -> Score:
    """All four sums in one pass over the pairs."""
    x, w, rows = data.x, weight / weight.sum(), points(beta, data)
    pulls, bends = row_sums(_tile, (rows, with_ones(w, x).T), used)
    pull, pull_x, bend, bend_x = pulls[0], pulls[1:], bends[0], bends[1:]
    slope = (w[:, None] * x).T @ (x * bend[:, None] - 2 * bend_x.T)
    slope = (slope + slope.T) / 2
    # As rφ = (d'Hd + h²)·φ/r, the loss follows from the same sums.
    matrix, bandwidth, _ = data.smoothing
    loss = (matrix * slope).sum() + bandwidth**2 * (w @ bend) / 2 - (w * pull) @ rows.residual
    return Score(loss, (w * pull) @ x, slope, w[:, None] * (x * pull[:, None] - pull_x.T))


@jax.custom_jvp
def pair_score(beta: Array, data: Smoothed, weight: Array) -> Score:
    """Padding at the end costs nothing here. A derivative in its weights does need its pairs."""
    used = jnp.where(weight != 0, jnp.arange(1, len(weight) + 1), 0).max()
    return _pair_score(beta, data, weight, used)


@partial(pair_score.defjvp, symbolic_zeros=True)
@full_precision()
def _pair_score_jvp(primals: tuple, tangents: tuple) -> tuple[Score, Score]:
    """When `beta` alone moves, the pass holds the derivatives of the loss and the score."""
    score, change = sparse_jvp(_pair_score, primals, tangents)
    if any(are_nonzero(tangents[1:])):
        return score, change
    score = pair_score(*primals)
    return score, change._replace(loss=score.value @ tangents[0], value=score.slope @ tangents[0])


def step_score(
    ranking: Ranking, residual: Array, event: Array, x: Array, w: Array
) -> tuple[Array, Array, Array]:
    """The unsmoothed loss, score and influences, of sorted rows whose weights add up to 1."""
    later = ranking.sum_from(with_ones(w, x))
    earlier = ranking.sum_through(with_ones(w * event, x))
    pull = event[:, None] * later - earlier
    influence = w[:, None] * (x * pull[:, :1] - pull[:, 1:])
    net = w * pull[:, 0]
    return -net @ residual, net @ x, influence


def step_value(residual: Array, event: Array, x: Array, w: Array) -> tuple[Array, Array]:
    """The loss and score of `step_score`, for rows in any order. No covariate is ever sorted."""
    ranking = rank(residual)
    deaths, weight = (w * event)[ranking.order], w[ranking.order]
    net = ranking.unsort(deaths * ranking.sum_from(weight) - weight * ranking.sum_through(deaths))
    return -net @ residual, net @ x
