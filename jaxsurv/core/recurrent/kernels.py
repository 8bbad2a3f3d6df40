r"""The two kernels that compare subjects in pairs, smoothed.

Hsieh, Ding and Wang, "Regression analysis for recurrent events data under dependent censoring",
Biometrics (2011), equations 7 to 10.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.aft.kernel import with_ones
from jaxsurv.core.equation import Score
from jaxsurv.core.recurrent.exits import NEVER
from jaxsurv.core.recurrent.recurrences import Recurrences, by_blocks
from jaxsurv.numerics.pair_tiles import inner_products
from jaxsurv.numerics.triweight import triweight


class Margins(NamedTuple):
    """(e, b) How far recurrence k of subject i lies before its limits in a pair with j."""

    gate: Array  # A_ji − t_ik: j's exit with i's covariates, which β does not move
    offset: Array  # b_ijk − t_ik; at β, the margin is this plus β'(Z_i − Z_j)


def margins(data: Recurrences, others: Array, kernel: str) -> Margins:
    """Compare every recurrence with the subjects numbered `others`."""
    exits, time, subject = data.exits, data.time, data.subjects.subject
    common = exits.at(
        jnp.minimum(exits.residual[:, None], exits.residual[others][None, :])
        + exits.shift[others][None, :]
    )[subject]
    if kernel == "gehan":
        count = data.subjects.counts.astype(jnp.int32)
        first = jnp.cumsum(count) - count
        k = (jnp.arange(len(time)) - first[subject])[:, None]
        theirs = time.at[first[others][None, :] + k].get(mode="clip")
        common = jnp.where(k < count[others][None, :], jnp.minimum(common, theirs), common)
    gate = jnp.minimum(exits.as_all_of(others)[subject] - time[:, None], NEVER)
    return Margins(gate, common - time[:, None])


@dataclass(frozen=True)
class PairKernel:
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
        x, subject, w = data.rows.x, data.subjects.subject, weight / weight.sum()
        x_e, w_e = x[subject], w[subject] * data.kept

        def block(others: Array, w_j: Array) -> tuple[Array, Array, Array, Array]:
            pull, bend, loss = self._terms(beta, data, others)
            mine, theirs = with_ones(w_e, x_e), with_ones(w_j, x[others])
            pulls, pulled, bends = pull @ theirs, pull.T @ mine, bend @ theirs
            on_events = w_e[:, None] * (x_e * pulls[:, :1] - pulls[:, 1:])
            on_others = w_j[:, None] * (pulled[:, 1:] - x[others] * pulled[:, :1])
            cross = mine[:, 1:].T @ bends[:, 1:]
            slope = mine[:, 1:].T @ (x_e * bends[:, :1]) - cross - cross.T
            slope += theirs[:, 1:].T @ (x[others] * (w_e @ bend)[:, None])
            influence = jax.ops.segment_sum(on_events, subject, len(x)).at[others].add(on_others)
            return w_e @ loss @ w_j, on_others.sum(axis=0), slope, influence

        return Score(*by_blocks(block, data, w))

    def value(self, beta: Array, data: Recurrences, weight: Array) -> Array:
        """The estimating function alone."""
        x, subject, w = data.rows.x, data.subjects.subject, weight / weight.sum()
        w_e = w[subject] * data.kept

        def block(others: Array, w_j: Array) -> Array:
            pull = self._terms(beta, data, others)[0]
            return (w_e * (pull @ w_j)) @ x[subject] - (w_j * (w_e @ pull)) @ x[others]

        return by_blocks(block, data, w)

    def _terms(self, beta: Array, data: Recurrences, others: Array) -> tuple[Array, Array, Array]:
        """(e, b) The first and second derivative of each smoothed hinge, and its value."""
        x, subject, matrix = data.rows.x, data.subjects.subject, data.rows.smoothing.matrix
        stretched, effect = x @ matrix, x @ beta
        norm = (stretched * x).sum(axis=1)
        norms = norm[:, None] + norm[others][None, :]
        squared = norms - inner_products(2 * stretched.T, x[others].T)
        # Equal rows add nothing, and leave only rounding error in `squared`.
        differ = squared > 32 * jnp.finfo(x.dtype).eps * norms
        inverse = jnp.where(differ, lax.rsqrt(jnp.where(differ, squared, 1)), 0)[subject]
        width = 1 / jnp.where(inverse > 0, inverse, 1)
        gate, offset = margins(data, others, self.kernel)
        height = offset + effect[subject][:, None] - effect[others][None, :]
        passed = jnp.where(inverse > 0, triweight(gate * inverse).cdf, 0)
        ramp = triweight(height * inverse)
        hinge = height * ramp.cdf + ramp.excess * width
        return passed * ramp.cdf, passed * ramp.pdf * inverse, passed * hinge

    is_estimable = staticmethod(Recurrences.is_estimable)
