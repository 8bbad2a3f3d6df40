# type: ignore  # to be deleted
from dataclasses import replace

import jax.numpy as jnp

from jaxsurv.core import cox_frailty


def fit_frailty(sample, sets, equation):
    return cox_frailty.fit_frailty(sample, equation.ties)


def with_frailty(problem, variance):
    data = problem.data, problem.cluster, jnp.log(variance)
    return replace(problem, equation=cox_frailty._KnownVariance(problem.equation), data=data)
