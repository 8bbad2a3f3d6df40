r"""The jackknife over clusters, for any model.

.. math:: \mathrm{Cov} = \frac{G - 1}{G} \sum_i (\hat\beta - \hat\beta_{(i)})
          (\hat\beta - \hat\beta_{(i)})^\top

Here :math:`\hat\beta_{(i)}` is the estimate without cluster i, one of G. A cluster that carries
much of an estimate draws the fit towards itself, so the sandwich sees too little of its error. The
estimate without it has no such fault.

MacKinnon, Nielsen and Webb (2023), Journal of Applied Econometrics 38, 671-694.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core.equation import Problem
from jaxsurv.core.resample import Progress, Refit, draw_all
from jaxsurv.core.root import Root
from jaxsurv.numerics.implicit import differentiable_if
from jaxsurv.numerics.inverse import inverse


def jackknife(
    problem: Problem,
    root: Root,
    refit: Refit,
    variance: str,
    n_resamples: int,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> tuple[Root, dict[str, Array]]:
    """If `variance` asks for it, the root with the jackknife's terms in its sandwich, and details.

    At most `n_resamples` clusters are left out in turn, those with the most influence or weight.
    For any others the first-order influence, to which the jackknife's term tends, is kept. So it is
    for a cluster without which there is no estimate: ``failed_refits`` counts those.
    """
    if variance != "jackknife":
        return root, {}
    ranked, ranked_root, order = _heaviest_first(*lax.stop_gradient((problem, root)))
    count = 1 + min(n_resamples, len(order))
    refits = draw_all(ranked, ranked_root, refit, variance, count, None, chunk_size, progress)
    return _with_changes(problem, root, order, refits)


@jax.jit
def _heaviest_first(problem: Problem, root: Root) -> tuple[Problem, Root, Array]:
    """Number the clusters by their largest share of a variance, or of the squared weights."""
    squares = jnp.column_stack([root.sandwich.influence, problem.by_cluster(problem.weight)]) ** 2
    order = jnp.argsort(-(squares / squares.sum(axis=0, keepdims=True)).max(axis=1))
    ranked = replace(problem, cluster=jnp.argsort(order)[problem.cluster])
    sandwich = root.sandwich._replace(terms=root.sandwich.terms[order])
    return ranked, root._replace(sandwich=sandwich), order


@jax.jit
def _with_changes(
    problem: Problem, root: Root, order: Array, refits: Array
) -> tuple[Root, dict[str, Array]]:
    # The first refit leaves nothing out. Measured from it, a solver's error largely cancels.
    change, left_out = refits[:1] - refits[1:], order[: len(refits) - 1]
    active, influence = problem.active_clusters(), root.sandwich.influence
    solved = jnp.isfinite(change).all(axis=1) & active[left_out]
    influence = influence.at[left_out].set(jnp.where(solved[:, None], change, influence[left_out]))
    influence *= jnp.sqrt(1 - 1 / active.sum(dtype=influence.dtype))
    # The refits are not differentiated, and adding this 0 makes the variance's derivatives NaN.
    zero = differentiable_if(False, root.coef) - lax.stop_gradient(root.coef)
    terms = zero[None, :] - influence @ inverse(root.sandwich.bread).T
    details = {"failed_refits": (active[left_out] & ~solved).sum()}
    return root._replace(sandwich=root.sandwich._replace(terms=terms)), details
