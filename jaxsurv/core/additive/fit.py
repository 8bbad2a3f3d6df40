"""The public loss and fit of the additive hazards model."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsurv.core.additive.equation import AdditiveEquation
from jaxsurv.core.additive.frailty import Frailty, Transform, frailty_of
from jaxsurv.core.additive.integrals import Quadrature, Risk
from jaxsurv.core.additive.sample import AdditiveSample, arrange, count_random
from jaxsurv.core.additive.search import LEAST_EVENTS, Search, first_guess
from jaxsurv.core.equation import Problem
from jaxsurv.core.inference import Estimate, check_count, check_variance, conclude
from jaxsurv.core.jackknife import jackknife
from jaxsurv.core.null_score import Solved
from jaxsurv.core.precision import working_dtype
from jaxsurv.core.resample import REFITTING, Progress, resample
from jaxsurv.core.root import Root, differentiable, linearise
from jaxsurv.numerics.compiling import quick_jit
from jaxsurv.numerics.implicit import implicit_root, without_derivatives
from jaxsurv.numerics.solvers import Newton, attainable
from jaxsurv.numerics.tuning import full_precision

VARIANCES = ("sandwich", *REFITTING)
NODES, MOST_NODES = 16, 256
PANELS, MOST_PANELS = 64, 65_536
PRECISION = 1e-7  # the largest relative error of the interpolation in a converged fit
_LOSS_PRECISION = 1e-5  # and in the loss, which a search also evaluates far from the estimate


@full_precision()
def additive_loss(
    coef: ArrayLike,
    sample: AdditiveSample,
    *,
    frailty: str | Transform = "gamma",
    frailty_variance: ArrayLike | None = None,
    frailty_shape: ArrayLike | None = None,
    tau: ArrayLike = jnp.inf,
    nodes: int = NODES,
    panels: int = PANELS,
    dtype: DTypeLike | None = None,
) -> Array:
    r"""The loss whose gradient is minus the estimating function of Pan, Liu and Wu.

    .. math:: L = \sum_a w_a \int_0^\tau \tfrac12 Y_a (g_a - \bar g)^2 dt - (g_a - \bar g)\,dN_a

    Here :math:`g = \beta^\top z + \sum_j H_j(\int_0^t x_j) \, x_j` is what the covariates add to
    the hazard, :math:`H(u) = -d \log E e^{-\xi u} / du`, and a bar is the mean over the risk set.
    `coef` holds β and then the means of ξ, which must be positive. The rest is as in
    `fit_additive`. It works under ``jit``, ``vmap``, ``grad`` and ``hessian``, but has no
    derivative in the times. Where `nodes` leave a relative error above 1e-5, or `panels` are too
    few, it is NaN.
    """
    dtype, q = working_dtype(dtype), count_random(sample)
    coef, size = jnp.asarray(coef, dtype), jnp.shape(sample.fixed)[1] + q
    if coef.shape != (size,):
        raise ValueError(f"coef must have shape ({size},), not {coef.shape}")
    effects = frailty_of(frailty, frailty_variance, frailty_shape, q, dtype)
    return _loss(coef, sample, effects, tau, _quadrature(nodes, panels))


@full_precision()
def fit_additive(
    sample: AdditiveSample,
    *,
    frailty: str | Transform = "gamma",
    frailty_variance: ArrayLike | None = None,
    frailty_shape: ArrayLike | None = None,
    tau: ArrayLike = jnp.inf,
    variance: str = "sandwich",
    n_resamples: int = 200,
    key: Array | None = None,
    nodes: int = NODES,
    panels: int = PANELS,
    chunk_size: int | None = None,
    progress: Progress | None = None,
    dtype: DTypeLike | None = None,
) -> Estimate:
    """Minimise `additive_loss`: `jaxsurv.additive_hazards` without the data frame.

    It works under ``jit`` and ``vmap``. The coefficients and the sandwich have derivatives in the
    covariates, the weights and the frailty's variance or shape, and refuse those in the times.

    Parameters
    ----------
    sample : AdditiveSample
    frailty : {"gamma", "inverse-gaussian"} or callable
        Or a Laplace transform: a function of the scalars ``(u, mean, variance)`` that returns
        ``E exp(-ξ u)``. Its third argument is `frailty_variance` or `frailty_shape`, as given. If
        the sample has an `exposure`, it must be defined down to ``u = -0.3 mean / variance``.
    frailty_variance, frailty_shape : scalar or (q,) array
        With random effects, one of the two. It is held fixed.
    tau : scalar
        Follow-up after this time is left out.
    variance, n_resamples, key, chunk_size, progress, dtype
        As in `estimate`.
    nodes : int
        At how many times the hazards are evaluated. If that leaves a relative error above 1e-7,
        the fit has not converged.
    panels : int
        Into how many pieces time may be cut where x changes, each with its own nodes. Under
        ``vmap`` the unused ones take time too. If they are too few, the fit has not converged.

    Returns
    -------
    Estimate
        The fixed effects, then the means of the random ones. Its `details` hold ``open``, true for
        a coefficient that the data do not determine, and the ``error`` of the interpolation. For
        each random effect they hold ``no_effect``, true if the data drive it to 0;
        ``events_due_to_x``, how many events it adds; and ``fixed_z``, the z value of a fixed
        effect in its place.

    Examples
    --------
    >>> with jax.enable_x64(True):
    ...     x, draw = jax.random.exponential(jax.random.key(0), (2, 200))
    ...     fit = fit_additive(AdditiveSample(draw / (1 + 2 * x), jnp.ones(200), x[:, None]))
    ...     print(fit.converged, abs(fit.coef - 2) < 3 * jnp.sqrt(jnp.diag(fit.cov)))
    True [ True]

    References
    ----------
    Lin and Ying (1994), Biometrika 81, 61-71.
    Pan, Liu and Wu (2015), Acta Mathematica Sinica, English Series 31, 511-525.
    """
    dtype = working_dtype(dtype)
    check_variance(variance, VARIANCES, n_resamples, key, chunk_size)
    effects = frailty_of(frailty, frailty_variance, frailty_shape, count_random(sample), dtype)
    problem, root, details = _fit(sample, effects, tau, _quadrature(nodes, panels))
    refit = Search(Newton(tolerance=1e-4))
    root, refits = jackknife(problem, root, refit, variance, n_resamples, chunk_size, progress)
    draws = resample(problem, root, refit, variance, n_resamples, key, chunk_size, progress)
    return conclude(root, draws)._replace(details=details | refits)


def solved_additive(sample: AdditiveSample, frailty: Frailty, quadrature: Quadrature) -> Solved:
    """The loss with its minimum, for score tests."""
    problem, root, _ = _fit(sample, frailty, jnp.inf, quadrature)
    return Solved.at(problem, root, jnp.eye(len(root.coef)))


def _quadrature(nodes: int, panels: int) -> Quadrature:
    check_count("nodes", nodes, least=2, most=MOST_NODES)
    check_count("panels", panels, least=1, most=MOST_PANELS)
    return Quadrature(nodes, panels)


@partial(jax.jit, static_argnames="quadrature")
def _loss(
    coef: Array, sample: AdditiveSample, frailty: Frailty, tau: ArrayLike, quadrature: Quadrature
) -> Any:
    cohort, weight, _ = arrange(sample, frailty, tau, coef.dtype)
    loss: Any = AdditiveEquation(quadrature)(coef, cohort, weight).loss
    error = without_derivatives(lambda: quadrature.error(coef, cohort, Risk.of(cohort, weight)))
    valid = (cohort.split(coef)[1] > 0).all() & (error <= attainable(_LOSS_PRECISION, coef))
    return loss * jnp.where(valid, 1, jnp.nan)


@partial(quick_jit, static_argnames="quadrature")
def _fit(
    sample: AdditiveSample, frailty: Frailty, tau: ArrayLike, quadrature: Quadrature
) -> tuple[Problem, Root, dict[str, Array]]:
    cohort, weight, cluster = arrange(sample, frailty, tau, frailty.held.dtype)
    problem = Problem(AdditiveEquation(quadrature), cohort, weight, cluster)

    def solve() -> tuple[Root, dict[str, Array]]:
        start, open_terms, fixed_z = first_guess(problem)
        root = Search(Newton(tolerance=1e-7)).solve(problem, start, weight, jnp.zeros_like(start))
        mean, se = cohort.split(root.coef)[1], cohort.split(root.sandwich.se)[1]
        events = cohort.events_due_to_x(mean, weight)
        # A few early events can make a minimum although x, on the whole, lowers the hazard.
        no_effect = (events < LEAST_EVENTS) | (fixed_z <= 0) & (mean < 2 * se)
        error = quadrature.error(root.coef, cohort, Risk.of(cohort, weight))
        converged = root.converged & ~no_effect.any() & (error <= attainable(PRECISION, start))
        converged &= problem.active_clusters().sum() > len(start)
        details = {
            "open": open_terms,
            "no_effect": no_effect,
            "events_due_to_x": events,
            "fixed_z": fixed_z,
            "error": error,
        }
        return root._replace(converged=converged), details

    root, details = without_derivatives(solve)
    coef = implicit_root(lambda coef: linearise(problem, coef).value, root.coef)
    return problem, differentiable(root._replace(coef=coef), problem), lax.stop_gradient(details)
