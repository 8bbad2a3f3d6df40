r"""The three estimating functions of β, which censor recurrences artificially.

With the exits :math:`A_{ij}` of `terminal.Exits`, the kth recurrence of subject i has the time
:math:`t_{ik} = h_1(T_{ik})` and the residual :math:`\varepsilon_{ik} = t_{ik} - \beta^\top Z_i`.

- "logrank-gehan" and "gehan" compare subjects in pairs, and censor each pair only as far as it
  needs. Both are the gradient of a convex loss, so without smoothing they are linear programs.
- "logrank" censors all subjects alike, and so sets more recurrences aside. It is not monotone.

Hsieh, Ding and Wang (2011), "Regression analysis for recurrent events data under dependent
censoring", Biometrics, equations 6 to 10.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxsurv.core.equation import Autodiff, Problem, Root, Score, find_root
from jaxsurv.core.histories import JointEquation, Subjects
from jaxsurv.core.recurrent.terminal import NEVER, TIE, Exits, Models, find_exits, scale_of
from jaxsurv.core.resampling import Refit
from jaxsurv.core.sample import with_ones
from jaxsurv.core.smoothing import Smoothing, slope_around, smoothed_by
from jaxsurv.numerics.hinge_lp import Convex, Hinges, Tangent, minimize_source
from jaxsurv.numerics.implicit import without_derivatives
from jaxsurv.numerics.kernels import triweight
from jaxsurv.numerics.pair_tiles import in_blocks, inner_products, over_blocks
from jaxsurv.numerics.solvers import Newton, bisect, inverse
from jaxsurv.numerics.tuning import tuning

_LOGRANK_BANDWIDTH = 0.5  # in root mean square standard errors of β'Z
_FARTHEST = 8.0  # a log-rank root more standard errors than this from its start is a spurious one


class Recurrences(NamedTuple):
    """The data of the equations of β: `n` subjects with `e` recurrences."""

    subjects: Subjects  # with whitened covariates
    exits: Exits
    smoothing: Smoothing
    terminal: Problem | None = None  # for resamples, which fit that model again

    @classmethod
    def of(cls, models: Models, subjects: Subjects, eta: Array) -> "Recurrences":
        """The data for whitened covariates and a fitted η, as yet without smoothing."""
        exits = find_exits(models, subjects, eta, subjects.weight)
        return cls(subjects, exits, Smoothing(jnp.zeros((len(eta), len(eta))), jnp.zeros(())))

    @property
    def time(self) -> Array:
        """(e,) The recurrences on the scale of their model."""
        return scale_of(self.exits.models.event, self.subjects.time)

    @property
    def followed(self) -> Array:
        """(e,) 1 for a recurrence up to its subject's own exit A_ii, and otherwise 0."""
        within = self.time <= self.exits.own[self.subjects.subject] + TIE
        return self.subjects.event * within

    def given(self, eta: Array, weight: Array, steps: bool = False) -> "Recurrences":
        """The same data under another fit of the terminal model, as in `find_exits`."""
        return self._replace(exits=find_exits(self.exits.models, self.subjects, eta, weight, steps))

    def partners(self, weight: Array) -> tuple[Array, Array]:
        """The subjects' numbers and weights, in blocks to compare with all recurrences at once."""
        most = tuning().partners(max(len(weight), len(self.subjects.time)))
        return in_blocks(np.arange(len(weight), dtype=np.int32), weight, most)


def common_limits(beta: Array, data: Recurrences, weight: Array) -> Array:
    r"""(n,) :math:`c_i = \min_j (A_{ij} - \beta^\top Z_j)`.

    Up to this residual, subject i would have been followed with the covariates of any subject.
    """
    exits, effect = data.exits, data.subjects.x @ beta
    if exits.models.event == exits.models.terminal:  # then A_ij is a sum, and no pairs are needed
        return exits.residual + jnp.where(weight > 0, exits.shift - effect, jnp.inf).min()

    def least(partners: Array, weight: Array) -> Array:
        limits = exits.with_covariates_of(partners) - effect[partners][None, :]
        return jnp.where(weight[None, :] > 0, limits, jnp.inf).min(axis=1)

    return over_blocks(least, data.partners(weight), jnp.minimum, np.inf)


def censored_share(beta: Array, data: Recurrences, weight: Array, kernel: str) -> Array:
    r"""The share of the recurrences that are censored artificially.

    For "logrank" these have :math:`\varepsilon_{ik} > c_i`. For a pair kernel they have
    :math:`\varepsilon_{ik} > A_{ij} - \beta^\top Z_j`, and the share is the mean over partners j.
    """
    subject, effect = data.subjects.subject, data.subjects.x @ beta
    residual, own = data.time - effect[subject] - TIE, weight[subject]

    def kept_by(partners: Array, weight: Array) -> Array:
        limits = data.exits.with_covariates_of(partners) - effect[partners][None, :]
        return (residual[:, None] <= limits[subject]) @ weight

    if kernel == "logrank":
        kept = residual <= common_limits(beta, data, weight)[subject]
    else:
        kept = (over_blocks(kept_by, data.partners(weight)) - own) / (weight.sum() - own)
    return 1 - (own * data.followed) @ kept / (weight @ data.subjects.counts)


# The pair kernels, smoothed.


@dataclass(frozen=True)
class PairKernel(JointEquation):
    r"""The `Equation` of the "logrank-gehan" or the "gehan" kernel: the gradient of

    .. math:: \sum_{i,j,k} w_i w_j 1\{t_{ik} \le \min(A_{ii}, A_{ji})\}
              \max\{\beta^\top (Z_i - Z_j) - t_{ik} + b_{ijk}, 0\} / (\sum w)^2

    with :math:`b_{ijk} = \min(A_{jj}, A_{ij})`, and for "gehan" :math:`t_{jk}` in that minimum too.
    The hinge is smoothed over the standard deviation :math:`\sqrt{d^\top H d}` of the Gehan loss,
    and stays convex. The step at :math:`A_{ji}` gets the same bandwidth. That gives the equation
    its slope in η, and cancels the bias that smoothing one subject's limit alone would leave.
    """

    kernel: str

    def __call__(self, beta: Array, data: Recurrences, weight: Array) -> Score:
        x, subject, w = data.subjects.x, data.subjects.subject, weight / weight.sum()
        x_i, w_i = x[subject], w[subject] * data.followed  # a row for each recurrence

        # The sums over Z_i − Z_j are multiplied out, so that no array has a vector for each pair.
        def block(partners: Array, w_j: Array) -> tuple[Array, Array, Array, Array]:
            loss, score_weight, curvature = self._hinges(beta, data, partners)
            x_j = x[partners]
            wx_i, wx_j = with_ones(w_i, x_i), with_ones(w_j, x_j)
            over_j, over_i = score_weight @ wx_j, score_weight.T @ wx_i
            of_recurrences = w_i[:, None] * (x_i * over_j[:, :1] - over_j[:, 1:])
            of_partners = w_j[:, None] * (over_i[:, 1:] - x_j * over_i[:, :1])
            influence = jax.ops.segment_sum(of_recurrences, subject, len(x))
            influence = influence.at[partners].add(of_partners)

            curvature_over_j = curvature @ wx_j
            cross = wx_i[:, 1:].T @ curvature_over_j[:, 1:]
            slope = wx_i[:, 1:].T @ (x_i * curvature_over_j[:, :1]) - cross - cross.T
            slope += wx_j[:, 1:].T @ (x_j * (w_i @ curvature)[:, None])
            return w_i @ loss @ w_j, of_partners.sum(axis=0), slope, influence

        return Score(*over_blocks(block, data.partners(w)))

    def value(self, beta: Array, data: Recurrences, weight: Array) -> Array:
        """The estimating function alone."""
        x, subject, w = data.subjects.x, data.subjects.subject, weight / weight.sum()
        w_i = w[subject] * data.followed

        def block(partners: Array, w_j: Array) -> Array:
            score_weight = self._hinges(beta, data, partners)[1]
            of_i, of_j = w_i * (score_weight @ w_j), w_j * (w_i @ score_weight)
            return of_i @ x[subject] - of_j @ x[partners]

        return over_blocks(block, data.partners(w))

    def _hinges(
        self, beta: Array, data: Recurrences, partners: Array
    ) -> tuple[Array, Array, Array]:
        """(e, b) Each smoothed hinge, with its first and its second derivative."""
        x, subject = data.subjects.x, data.subjects.subject
        hx, effect = x @ data.smoothing.matrix, x @ beta
        norm = (hx * x).sum(axis=1)
        norms = norm[:, None] + norm[partners][None, :]
        squared = norms - inner_products(2 * hx.T, x[partners].T)
        # Equal rows add nothing, and leave only rounding error in `squared`.
        differ = squared > 32 * jnp.finfo(x.dtype).eps * norms
        per_bandwidth = jnp.where(differ, lax.rsqrt(jnp.where(differ, squared, 1)), 0)[subject]
        bandwidth = 1 / jnp.where(per_bandwidth > 0, per_bandwidth, 1)

        to_exit, offset = _margins(data, partners, self.kernel)
        height = offset + effect[subject][:, None] - effect[partners][None, :]
        kept = jnp.where(per_bandwidth > 0, triweight(to_exit * per_bandwidth).cdf, 0)
        ramp = triweight(height * per_bandwidth)
        hinge = height * ramp.cdf + ramp.excess * bandwidth
        return kept * hinge, kept * ramp.cdf, kept * ramp.pdf * per_bandwidth


def _margins(data: Recurrences, partners: Array, kernel: str) -> tuple[Array, Array]:
    """(e, b) A_ji − t_ik and b_ijk − t_ik, for every recurrence and each partner j."""
    exits, time, subject = data.exits, data.time, data.subjects.subject
    earlier = jnp.minimum(exits.residual[:, None], exits.residual[partners][None, :])
    limit = exits.at(earlier + exits.shift[partners][None, :])[subject]
    if kernel == "gehan":
        count = data.subjects.counts.astype(jnp.int32)
        first = jnp.cumsum(count) - count
        k = (jnp.arange(len(time)) - first[subject])[:, None]
        t_jk = time.at[first[partners][None, :] + k].get(mode="clip")
        limit = jnp.where(k < count[partners][None, :], jnp.minimum(limit, t_jk), limit)
    to_exit = jnp.minimum(exits.of_partners(partners)[subject] - time[:, None], NEVER)
    return to_exit, limit - time[:, None]


# The pair kernels without smoothing, by linear programming in NumPy.


@dataclass(frozen=True)
class ExactPairRefit(Refit):
    """The `Refit` of β without smoothing. It gives NaN where it finds no root."""

    kernel: str

    def __call__(self, problem: Problem, near: Root, weight: Array, target: Any) -> NDArray:
        data, w = problem.data, np.asarray(weight) / np.sum(weight)
        start, target = np.asarray(near.coef), np.asarray(target)
        if not (near.converged and np.isfinite(data.exits.shift).all()):
            return np.full_like(start, np.nan)
        source = _PairHinges(data, w, self.kernel)
        found = minimize_source(source, start / source.unit, target=target / source.total)
        return found.coef * source.unit


class _PairHinges:
    """The `HingeSource` of the loss of `PairKernel`: a hinge for each recurrence and partner."""

    def __init__(self, data: Recurrences, w: NDArray, kernel: str) -> None:
        offset, followed, time = map(np.asarray, _exact_offsets(data, kernel))
        subject, x = np.asarray(data.subjects.subject), np.asarray(data.subjects.x)
        events, partners = np.flatnonzero(w[subject] * followed), np.flatnonzero(w)
        # The linear program wants offsets of order 1, and weights that add up to 1.
        self.unit = np.std(time[events]) or 1.0
        self.total = w[subject[events]].sum()
        self.offset = offset[np.ix_(events, partners)] / self.unit
        self.x_i, self.w_i = x[subject[events]], w[subject[events]] / self.total
        self.x_j, self.w_j = x[partners], w[partners]
        # Equal rows would only crowd the working set. Whitening may round them differently.
        pattern = np.unique(x.round(10), axis=0, return_inverse=True)[1]
        self.offset[pattern[subject[events], None] == pattern[partners]] = -NEVER / self.unit
        self.size = self.offset.size

    def tangent(self, coef: NDArray) -> Tangent:
        return self._tangent(self._height(coef))

    def split(self, coef: NDArray, count: int) -> tuple[Hinges, Convex]:
        distance = np.abs(self._height(coef)).ravel()
        near = np.argpartition(distance, min(count, self.size - 1))[:count]
        e, j = np.unravel_index(near, self.offset.shape)

        def rest(coef: NDArray) -> Tangent:
            height = self._height(coef)
            height[e, j] = 0
            return self._tangent(height)

        return Hinges(self.w_i[e] * self.w_j[j], self.offset[e, j], self.x_i[e] - self.x_j[j]), rest

    def _height(self, coef: NDArray) -> NDArray:
        height = self.offset + (self.x_i @ coef)[:, None]
        height -= self.x_j @ coef
        return height

    def _tangent(self, height: NDArray) -> Tangent:
        """The tangent at the hinges' `height`s. They are overwritten, as the array is large."""
        value = self.w_i @ np.maximum(height, 0, out=height) @ self.w_j
        on = np.sign(height, out=height)
        slope = (self.w_i * (on @ self.w_j)) @ self.x_i - (self.w_j * (self.w_i @ on)) @ self.x_j
        return Tangent(value, slope)


@partial(jax.jit, static_argnames="kernel")
def _exact_offsets(data: Recurrences, kernel: str) -> tuple[Array, Array, Array]:
    """The hinges' offsets, −`NEVER` where a pair censors the recurrence; `followed`; `time`."""
    to_exit, offset = _margins(data, jnp.arange(len(data.subjects.x)), kernel)
    return jnp.where(to_exit >= -TIE, offset, -NEVER), data.followed, data.time


# The log-rank kernel.


@dataclass(frozen=True)
class LogrankKernel(JointEquation):
    r"""The `Equation` in which every subject is censored at its common limit :math:`c_i`.

    .. math:: \sum_{i,k} w_i Y_i(\varepsilon_{ik}) \Bigl\{Z_i - \frac{\sum_l w_l Y_l(
              \varepsilon_{ik}) Z_l}{\sum_l w_l Y_l(\varepsilon_{ik})}\Bigr\} / \sum w

    :math:`Y_i(t)` is :math:`1\{t \le c_i\}`. If `smooth`, it fades out over the last bandwidth
    before :math:`c_i`. That is further censoring, the same for all, so it adds no bias. A kernel
    that reached past :math:`c_i` would, since some subjects are not observed there.
    Because of the fading, risk sets are sums over pairs here, not the running sums of `RiskSets`.

    References
    ----------
    Ghosh and Lin (2003), as in equation 6 of Hsieh, Ding and Wang (2011).
    """

    smooth: bool = True

    def __call__(self, beta: Array, data: Recurrences, weight: Array) -> Score:
        return Autodiff(self.value, is_loss=False)(beta, data, weight)

    def value(self, beta: Array, data: Recurrences, weight: Array) -> Array:
        """The estimating function alone."""
        x, subject, w = data.subjects.x, data.subjects.subject, weight / weight.sum()
        residual, limit = data.time - (x @ beta)[subject], common_limits(beta, data, weight)

        def at_risk(margin: Array) -> Array:
            if not self.smooth:
                return (margin >= -TIE) * 1.0
            s = jnp.clip(margin * (1 / data.smoothing.bandwidth), 0, 1)
            return s * s * (3 - 2 * s)

        def block(partners: Array, w_l: Array) -> Array:
            margin = limit[partners][None, :] - residual[:, None]
            return at_risk(margin) @ with_ones(w_l, x[partners])

        sums = over_blocks(block, data.partners(w))
        mean = sums[:, 1:] / jnp.where(sums[:, :1] > 0, sums[:, :1], 1)
        counted = w[subject] * data.subjects.event * at_risk(limit[subject] - residual)
        return counted @ (x[subject] - mean)


@dataclass(frozen=True)
class LogrankRefit(Refit):
    """The `Refit` of the log-rank kernel, by bisection.

    The kernel is not monotone, and fades to 0 where all is censored, so Newton's method can stray.
    """

    smooth: bool = True

    @partial(jax.jit, static_argnums=0)
    def __call__(self, problem: Problem, near: Root, weight: Array, target: Array) -> Array:
        def value(beta: Array) -> Array:
            return LogrankKernel(self.smooth).value(beta, problem.data, weight) - target

        start = jnp.where(near.converged & problem.is_estimable(weight), near.coef, jnp.nan)
        scale = jnp.full_like(start, problem.data.smoothing.bandwidth / _LOGRANK_BANDWIDTH)
        beta = bisect(value, start, scale, 1e-4 if self.smooth else 1e-8)
        return jnp.where(jnp.linalg.norm(beta - start) < _FARTHEST * scale[0], beta, jnp.nan)


def find_logrank_root(pairs: Problem, near: Root) -> tuple[Problem, Root]:
    """Return the smoothed log-rank problem, and its root next to the one root of a pair kernel."""
    bandwidth = _LOGRANK_BANDWIDTH * jnp.linalg.norm(near.sandwich.se)
    problem = smoothed_by(pairs, pairs.data.smoothing.matrix, bandwidth)
    problem = replace(problem, equation=LogrankKernel())
    zero = jnp.zeros_like(near.coef)
    start = without_derivatives(lambda: LogrankRefit()(problem, near, problem.weight, zero))
    root = find_root(problem, start, Newton(max_steps=20))
    slope = secant(lambda beta: problem.value(beta, problem.weight), root.coef, near)
    return problem, root._replace(sandwich=root.sandwich._replace(bread=inverse(slope)))


def secant(function: Callable[[Array], Array], centre: Array, fit: Root) -> Array:
    """The slope over one standard error to either side: the log-rank kernel's own is too noisy."""
    axes = jnp.linalg.cholesky(fit.sandwich.cov).T
    return slope_around(function, centre, jnp.concatenate([axes, -axes]))
