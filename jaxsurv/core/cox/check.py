"""The check of proportional hazards: the score, summed over time, and its null paths."""

from dataclasses import replace
from functools import partial

import jax
from jax import Array

from jaxsurv.core.cox.equation import steps_of
from jaxsurv.core.equation import Problem
from jaxsurv.core.hypotheses import null_paths


@partial(jax.jit, static_argnames=("n_periods", "n_paths"))
def score_paths(
    problem: Problem,
    coef: Array,
    influence: Array,
    period: Array,
    key: Array,
    *,
    n_periods: int,
    n_paths: int,
) -> tuple[Array, Array]:
    """The sums of the Schoenfeld residuals through each period, and draws of them under the model.

    A draw is the change in the path, to first order, when each cluster's weights change by a
    standard normal multiple and the coefficients follow by the clusters' `influence`.

    Returns
    -------
    observed : (n_periods, p) array
    null : (n_paths, n_periods, p) array
    """

    def path(coef: Array, weight: Array) -> Array:
        steps = steps_of(replace(problem, weight=weight), coef)
        residuals = weight[:, None] * steps.schoenfeld_residuals(problem.data.x)
        return jax.ops.segment_sum(residuals, period, n_periods).cumsum(axis=0)

    observed, change = jax.linearize(path, coef, problem.weight)

    def null_path(normal: Array) -> Array:
        return change(normal @ influence, problem.weight * normal[problem.cluster])

    return observed, null_paths(null_path, key, n_paths, len(influence), chunk_size=1)
