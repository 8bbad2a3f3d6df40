# type: ignore  # to be deleted
import jax
import numpy as np

from jaxsurv.core.aft.fit import solve_rank
from jaxsurv.core.smoothing import smoothed_by


def fit_smooth(sample, matrix, repeats, kind, equation, solver, dtype, share):
    return solve_rank(sample, "gehan" if equation.rho is None else "logrank", share=share)


def rank_null_score(fit, held):
    matrix, bandwidth, _ = jax.device_get(fit.problem.data.smoothing)
    across = fit.basis[held] @ matrix
    explained = across.T @ np.linalg.solve(across @ fit.basis[held].T, across)
    problem = smoothed_by(fit.problem, matrix - 0.99 * explained, bandwidth)
    return fit._replace(problem=problem).null_score(held)
