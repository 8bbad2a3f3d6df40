"""`aft` and `gap_aft`: one estimator, on different rows and weights."""

from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.core.aft.options import check_gap_correlation
from jaxsurv.data.rows import gap_rows, survival_rows
from jaxsurv.models.aft.fitting import fit_rows
from jaxsurv.models.aft.result import AFTResult


def aft(
    formula: str,
    data: pd.DataFrame,
    *,
    cluster: str | None = None,
    weights: str | None = None,
    method: str = "smooth",
    rank_weight: str = "gehan",
    rho: float | None = None,
    smoothing: str | ArrayLike = "adaptive",
    working_correlation: str = "independence",
    variance: str | None = None,
    n_resamples: int = 200,
    seed: int | None = 0,
    algorithm: str = "auto",
    solver: Any = "newton",
    dtype: str = "float64",
) -> AFTResult:
    r"""Fit the semiparametric accelerated failure time model to independent or clustered times.

    .. math:: \log T = x^\top \beta + \varepsilon

    The distribution of ε is left open. A positive coefficient means longer times.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status == 2) ~ treat + age"``. It is code, as in R.
    data : DataFrame
    cluster : str, optional
        The column that groups dependent rows.
    weights : str, optional
        The column of sampling weights.
    method : {"smooth", "exact", "least-squares"}
        The rank equation under induced smoothing; the same unsmoothed, by linear programming; or
        Buckley and James's iteration from the Gehan estimate.
    rank_weight : {"gehan", "logrank", "prentice-wilcoxon", "g-rho"}
    rho : float, optional
        The power of the survival function, for "g-rho".
    smoothing : {"adaptive", "identity", "heller"} or (p, p) array
        The matrix H: the estimate's own covariance, so that no result depends on units; I/n, as
        in R's aftgee; Heller's one bandwidth for all pairs; or as given.
    working_correlation : {"independence", "exchangeable"}
        For least squares on clusters.
    variance : str, optional
        "sandwich", "jackknife", "martingale", "bootstrap", "multiplier", "binomial", "perturbation"
        or "score-bootstrap"; by default "sandwich", but "multiplier" for least squares.
    n_resamples, seed : int
        For a variance that resamples; any other ignores them. With ``seed=None`` a seed is drawn,
        and kept in the result. The jackknife leaves out each of at most `n_resamples` clusters.
    algorithm : {"auto", "pairs", "sorted"}
        Exact sums in O(N²), or sigma points in O(N log N). "auto" takes pairs for small or heavily
        tied data.
    solver : {"newton", "lbfgs", "adam"}, optax optimiser, `core.Newton` or `core.Optax`
    dtype : {"float64", "float32"}
        The precision of the computation. The result is float64 either way.

    Raises
    ------
    DataError
        If the data cannot give a right answer.

    Examples
    --------
    >>> import jaxsurv as js
    >>> eyes = js.datasets.load("retinopathy")
    >>> js.aft("Surv(time, event) ~ trt + risk", eyes, cluster="id").coef.round(2).to_dict()
    {'trt': 0.99, 'risk': -0.22}

    References
    ----------
    Johnson and Strawderman (2009), Biometrika 96, 577-590.
    """
    return fit_rows(
        "aft",
        formula,
        survival_rows(formula, data, cluster=cluster, weights=weights),
        method=method,
        rank_weight=rank_weight,
        rho=rho,
        smoothing=smoothing,
        working_correlation=working_correlation,
        variance=variance,
        n_resamples=n_resamples,
        seed=seed,
        algorithm=algorithm,
        solver=solver,
        dtype=dtype,
    )


def gap_aft(
    formula: str,
    data: pd.DataFrame,
    *,
    id: str,
    weights: str | None = None,
    method: str = "smooth",
    rank_weight: str = "gehan",
    rho: float | None = None,
    smoothing: str | ArrayLike = "adaptive",
    working_correlation: str = "independence",
    variance: str | None = None,
    n_resamples: int = 200,
    seed: int | None = 0,
    algorithm: str = "auto",
    solver: Any = "newton",
    dtype: str = "float64",
) -> AFTResult:
    """Fit the accelerated failure time model to the gaps between recurrent events.

    A subject's complete gaps share a weight of 1. Its censored last gap, which tends to be long,
    is used only if it has no event. That is right if a subject's gaps are exchangeable.

    Parameters
    ----------
    formula : str
        With ``Surv(start, stop, event)`` or ``Surv(stop, event)`` on the left, and a row for each
        interval; or with ``Gap(length, event)``, and each subject's rows in order.
    data : DataFrame
    id : str
        The column of subjects.
    weights : str, optional
        The column of the subjects' sampling weights.

    The other options are those of `aft`, but the working correlation must be "independence".

    Examples
    --------
    >>> import jaxsurv as js
    >>> cgd = js.datasets.load("cgd")
    >>> js.gap_aft("Surv(start, stop, event) ~ treat + age", cgd, id="id").coef.round(3).to_dict()
    {'treat[T.rIFN-g]': 1.277, 'age': 0.035}

    References
    ----------
    Lyu, Luo, Xu and Huang (2018), Statistics in Medicine 37, 1086-1100.
    """
    check_gap_correlation(working_correlation)
    return fit_rows(
        "gap_aft",
        formula,
        gap_rows(formula, data, id=id, weights=weights),
        method=method,
        rank_weight=rank_weight,
        rho=rho,
        smoothing=smoothing,
        working_correlation=working_correlation,
        variance=variance,
        n_resamples=n_resamples,
        seed=seed,
        algorithm=algorithm,
        solver=solver,
        dtype=dtype,
    )
