"""The least-squares loss of the additive hazards model, and its derivatives."""

from dataclasses import dataclass

from jax import Array

from jaxsurv.core.additive.integrals import Node, Quadrature, Risk
from jaxsurv.core.additive.sample import Cohort
from jaxsurv.core.equation import Score


@dataclass(frozen=True)
class AdditiveEquation:
    r"""The loss of `additive_loss`, whose gradient is :math:`-\sum\int (Q - \bar Q)\,dM`.

    Its slope is Gauss and Newton's, :math:`\sum\int Y (Q - \bar Q)(Q - \bar Q)^\top dt`, as in the
    sandwich of Pan, Liu and Wu. The exact one differs by a term of mean 0.
    """

    quadrature: Quadrature

    def __call__(self, coef: Array, cohort: Cohort, weight: Array) -> Score:
        risk = Risk.of(cohort, weight)

        def term(node: Node) -> tuple[Array, Array, Array]:
            g, q, mean_g, mean_q = node.hazard, node.gradient, node.mean_hazard, node.mean_gradient
            by_row, by_place = weight * node.duration, risk.total * node.elapsed
            squares = by_row @ g**2 - by_place @ mean_g**2
            loss = squares / 2 - (weight * node.event) @ (g - mean_g[node.sets.stop])
            slope = (q * by_row[:, None]).T @ q - (mean_q * by_place[:, None]).T @ mean_q
            return loss, slope, node.integrate(mean_q) - q * node.residual[:, None]

        loss, slope, terms = self.quadrature.sum(term, coef, cohort, risk)
        return Score(loss, weight @ terms, slope, weight[:, None] * terms)
