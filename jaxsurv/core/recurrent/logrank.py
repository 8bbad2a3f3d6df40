"""The log-rank kernel of Ghosh and Lin (2003), which censors all subjects alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.aft.adaptive import smoothed_by
from jaxsurv.core.aft.kernel import with_ones
from jaxsurv.core.aft.sigma_points import slope_between
from jaxsurv.core.equation import Autodiff, Problem, Score
from jaxsurv.core.recurrent.exits import TIE
from jaxsurv.core.recurrent.recurrences import Recurrences, by_blocks, common_limits
from jaxsurv.core.root import Root, find_root
from jaxsurv.numerics.batching import map_passes
from jaxsurv.numerics.bisection import bisect
from jaxsurv.numerics.implicit import without_derivatives
from jaxsurv.numerics.inverse import inverse
from jaxsurv.numerics.solvers import Newton

_FADE = 0.5  # the bandwidth, in root mean square standard errors of β'Z
_FARTHEST = 8.0  # standard errors from its start, beyond which a root is not the one sought


@dataclass(frozen=True)
class LogrankKernel:
    r"""The `Equation` in which every subject is censored at its common limit :math:`c_i`.

    .. math:: \sum_{i,k} w_i Y_i(\varepsilon_{ik}) \Bigl\{Z_i - \frac{\sum_l w_l Y_l(
              \varepsilon_{ik}) Z_l}{\sum_l w_l Y_l(\varepsilon_{ik})}\Bigr\} / \sum w

    :math:`Y_i(t)` is :math:`1\{t \le c_i\}`. If `smooth`, it fades out over the last bandwidth
    before :math:`c_i`. That is further censoring, the same for all, so it adds no bias. A kernel
    that reached past :math:`c_i` would, since some subjects are not observed there.
    """

    smooth: bool = True

    def __call__(self, beta: Array, data: Recurrences, weight: Array) -> Score:
        return Autodiff(self.value, is_loss=False)(beta, data, weight)

    def value(self, beta: Array, data: Recurrences, weight: Array) -> Array:
        """The estimating function alone."""
        x, subject, w = data.rows.x, data.subjects.subject, weight / weight.sum()
        residual, limit = data.time - (x @ beta)[subject], common_limits(beta, data, weight)

        def at_risk(margin: Array) -> Array:
            if not self.smooth:
                return (margin >= -TIE) * 1.0
            s = jnp.clip(margin * (1 / data.rows.smoothing.bandwidth), 0, 1)
            return s * s * (3 - 2 * s)

        def block(others: Array, w_l: Array) -> Array:
            return at_risk(limit[others][None, :] - residual[:, None]) @ with_ones(w_l, x[others])

        sums = by_blocks(block, data, w)
        mean = sums[:, 1:] / jnp.where(sums[:, :1] > 0, sums[:, :1], 1)
        counted = w[subject] * data.subjects.event * at_risk(limit[subject] - residual)
        return counted @ (x[subject] - mean)

    is_estimable = staticmethod(Recurrences.is_estimable)


@dataclass(frozen=True)
class Bisection:
    """The `Refit` of this kernel. It is not monotone, and fades to 0 where all is censored."""

    smooth: bool = True

    @partial(jax.jit, static_argnums=0)
    def __call__(self, problem: Problem, near: Root, weight: Array, target: Array) -> Array:
        def value(beta: Array) -> Array:
            return LogrankKernel(self.smooth).value(beta, problem.data, weight) - target

        start = jnp.where(near.converged & problem.is_estimable(weight), near.coef, jnp.nan)
        scale = jnp.full_like(start, problem.data.rows.smoothing.bandwidth / _FADE)
        beta = bisect(value, start, scale, 1e-4 if self.smooth else 1e-8)
        return jnp.where(jnp.linalg.norm(beta - start) < _FARTHEST * scale[0], beta, jnp.nan)


def find_logrank_root(pairs: Problem, near: Root) -> tuple[Problem, Root]:
    """The smooth root next to that of a pair kernel, which is unique."""
    bandwidth = _FADE * jnp.linalg.norm(near.sandwich.se)
    problem = smoothed_by(pairs, pairs.data.rows.smoothing.matrix, bandwidth)
    problem = replace(problem, equation=LogrankKernel())
    start = without_derivatives(lambda: Bisection()(problem, near, problem.weight, 0 * near.coef))
    root = find_root(problem, start, Newton(max_steps=20))
    slope = secant(lambda beta: problem.value(beta, problem.weight), root.coef, near)
    return problem, root._replace(sandwich=root.sandwich._replace(bread=inverse(slope)))


def secant(function: Callable[[Array], Array], centre: Array, fit: Root) -> Array:
    """The slope over a fit's standard error to either side. At a point, this kernel's is noisy."""
    reach = jnp.linalg.cholesky(fit.sandwich.cov).T
    offsets = jnp.concatenate([reach, -reach])
    return slope_between(offsets, map_passes(lambda offset: function(centre + offset), offsets))
