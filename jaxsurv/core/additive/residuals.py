"""What follows from a fit's martingale residuals: the baseline hazard, and checks of the model."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.additive.frailty import Frailty
from jaxsurv.core.additive.integrals import Node, Quadrature, Risk
from jaxsurv.core.additive.sample import AdditiveSample, Cohort, arrange
from jaxsurv.core.null_paths import null_paths
from jaxsurv.numerics.compiling import quick_jit


class Fitted(NamedTuple):
    """A sample with its estimate."""

    sample: AdditiveSample
    frailty: Frailty
    coef: Array  # (p + q,)
    influence: Array  # (n, p + q) of each cluster on the coefficients

    def arranged(self) -> tuple[Cohort, Risk, Array]:
        """The cohort, its risk sets and its clusters."""
        cohort, weight, cluster = arrange(self.sample, self.frailty, jnp.inf, self.coef.dtype)
        return cohort, Risk.of(cohort, weight), cluster


class Curve(NamedTuple):
    """The baseline, at z = 0 and x = 0, on the sorted starts and stops of each stratum in turn."""

    time: Array  # (g,)
    stratum: Array | None  # (g,)
    increment: Array  # (g,) of the cumulative hazard, since the place before
    observed: Array  # (g,) whether anyone was at risk since then


@partial(quick_jit, static_argnames="quadrature")
def martingale_residuals(fit: Fitted, quadrature: Quadrature) -> Array:
    """(m,) Each row's event less its fitted cumulative hazard."""
    cohort, risk, _ = fit.arranged()
    return quadrature.sum(lambda node: node.residual, fit.coef, cohort, risk)


@partial(quick_jit, static_argnames="quadrature")
def baseline_curve(fit: Fitted, quadrature: Quadrature) -> Curve:
    r""":math:`d\hat\Lambda_0 = (\sum w\,dN - \sum w Y g\,dt) / \sum w Y`.

    To have it at other times too, add rows of weight 0 that stop at them.
    """
    cohort, risk, _ = fit.arranged()
    shift = cohort.centre @ cohort.split(fit.coef)[0]
    increment = quadrature.sum(lambda n: n.baseline - shift * n.elapsed, fit.coef, cohort, risk)
    return Curve(cohort.sets.time, cohort.sets.stratum, increment, risk.share > 0)


@partial(quick_jit, static_argnames=("quadrature", "n_strata"))
def baseline_se(
    fit: Fitted, time: Array, unit: Array, quadrature: Quadrature, n_strata: int
) -> Array:
    r"""(strata,) The standard error of the baseline, by Pan, Liu and Wu's Theorem 3.2.

    A cluster with the influence :math:`\psi` on the coefficients has on :math:`\hat\Lambda_0(t)`

    .. math:: \sum w \int_0^t dM \big/ \textstyle\sum w Y \; - \; \psi^\top \int_0^t \bar Q\,du

    `unit` numbers the pairs of a cluster and a stratum, below `m`.
    """
    cohort, risk, cluster = fit.arranged()
    sets, size = cohort.sets, len(unit)
    of_place = jnp.zeros_like(sets.last) if sets.stratum is None else sets.stratum
    of_row = of_place[sets.stop]
    centre = jnp.zeros_like(fit.coef).at[: len(cohort.centre)].set(cohort.centre)

    def term(node: Node) -> tuple[Array, Array]:
        drift = (node.mean_gradient + centre[None, :]) * node.elapsed[:, None]
        return node.integrate(risk.share[:, None])[:, 0], drift

    own, drift = quadrature.sum(term, fit.coef, _until(cohort, time), risk)
    own, drift = risk.weight * own, jax.ops.segment_sum(drift, of_place, n_strata)
    # The square is multiplied out, as all clusters by all strata might not fit in memory.
    through_coef = (fit.influence[cluster] * drift[of_row]).sum(axis=1)
    by_row = own * (jax.ops.segment_sum(own, unit, size)[unit] - 2 * through_coef)
    from_coef = (drift @ (fit.influence.T @ fit.influence) * drift).sum(axis=1)
    return jnp.sqrt(jnp.maximum(jax.ops.segment_sum(by_row, of_row, n_strata) + from_coef, 0))


@partial(jax.jit, static_argnames=("quadrature", "n_resamples"))
def cumulative_residuals(
    fit: Fitted, time: Array, corners: Array, key: Array, quadrature: Quadrature, n_resamples: int
) -> tuple[Array, Array]:
    r"""The process :math:`G(t, c) = \sum w \int_0^t 1\{W \le c\}\,dM`, and draws from its null law.

    :math:`W = (z, x)`, and `corners` has a row for each `c`. With :math:`f = 1\{W \le c\}`, a
    cluster's influence on it is

    .. math:: \sum w \int_0^t (f - \bar f)\,dM
              - \psi^\top \sum_{\rm all} w \int_0^t Y f (Q - \bar Q)\,du

    and a null draw sums the influences times standard normals.

    Returns
    -------
    observed : (corners,) array
    null : (n_resamples, corners) array
    """
    cohort, risk, cluster = fit.arranged()
    parts = fit.sample.fixed, fit.sample.random
    covariates = jnp.hstack([part for part in parts if part is not None])
    below = (covariates[:, None, :] <= corners[None, :, :]).all(axis=2).astype(fit.coef.dtype)
    mean_below = risk.mean(below)

    def term(node: Node) -> tuple[Array, Array, Array]:
        mean = node.sets.while_at_risk(node.mean_gradient * node.elapsed[:, None])
        drift = node.gradient * node.duration[:, None] - mean
        return node.residual, node.integrate(mean_below), drift

    residual, of_mean, drift = quadrature.sum(term, fit.coef, _until(cohort, time), risk)
    weight, n = risk.weight[:, None], len(fit.influence)
    own = jax.ops.segment_sum(weight * (below * residual[:, None] - of_mean), cluster, n)
    influence = own - fit.influence @ ((weight * drift).T @ below)
    return own.sum(axis=0), null_paths(lambda normal: normal @ influence, key, n_resamples, n)


def _until(cohort: Cohort, time: Array) -> Cohort:
    # An event at time 0 counts by then, but an interval of length 0 has no room for nodes.
    return cohort._replace(end=jnp.clip(time, 1e-30 * cohort.end, cohort.end))
