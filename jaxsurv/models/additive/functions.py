"""`additive_hazards`, and its table over several variances of the random effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.risk_rows import risk_rows
from jaxsurv.errors import DataError
from jaxsurv.models.additive.fitting import fit_rows, positive
from jaxsurv.models.additive.result import AdditiveResult


def additive_hazards(
    formula: str,
    data: pd.DataFrame,
    *,
    cluster: str | None = None,
    random: str | None = None,
    frailty: str = "gamma",
    frailty_variance: float | Sequence[float] | None = None,
    frailty_shape: float | Sequence[float] | None = None,
    strata: str | Sequence[str] | None = None,
    tau: float | None = None,
    id: str | None = None,
    weights: str | None = None,
    variance: str = "sandwich",
    n_resamples: int = 200,
    seed: int | None = 0,
) -> AdditiveResult:
    r"""Fit the additive hazards model, with or without effects that vary between clusters.

    .. math:: \lambda(t \mid \xi) = \lambda_0(t) + \beta^\top z(t) + \xi^\top x(t)

    A coefficient is a difference in hazard: events per unit of time. `coef` lists β, then the means
    of the random effects ξ. Without `random` this is Lin and Ying's model.

    Parameters
    ----------
    formula : str
        The fixed effects, as in ``"Surv(time, event) ~ treat + age"``. For delayed entry or
        covariates that change, ``Surv(start, stop, event)``. It is code, as in R.
    data : DataFrame
    cluster : str, optional
        The column that groups dependent rows, which share their random effects.
    random : str, optional
        The right side of a formula: terms that have random effects. None may be negative.
    frailty : {"gamma", "inverse-gaussian"}
        The distribution of the random effects, which are independent.
    frailty_variance : float or list of float, optional
        The variance of the random effects: one for all, or one for each. It is not estimated, and
        is a squared hazard, so it depends on the unit of time. `random` needs it or the next.
    frailty_shape : float or list of float, optional
        The shape to hold fixed in place of the variance: mean² / variance for the gamma, and
        mean³ / variance for the inverse Gaussian.
    strata : str or list of str, optional
        The column of groups that have baseline hazards of their own; several are crossed.
    tau : float, optional
        The time at which to end follow-up. By default all of it counts.
    id : str, optional
        The column of subjects, for (start, stop] rows. It is the cluster unless another is named.
    weights : str, optional
        The column of sampling weights.
    variance : str
        "sandwich", "jackknife", "bootstrap", "multiplier", "binomial", "perturbation" or
        "score-bootstrap".
    n_resamples, seed : int
        For a variance that resamples; any other ignores them. With ``seed=None`` a seed is drawn,
        and kept in the result. The jackknife leaves out each of at most `n_resamples` clusters.

    Raises
    ------
    DataError
        If the data cannot give a right answer.

    Examples
    --------
    >>> import jaxsurv as js
    >>> eyes = js.datasets.load("retinopathy")
    >>> fit = js.additive_hazards("Surv(time / 12, event) ~ trt + adult", eyes, cluster="id")
    >>> fit.coef.round(3).to_dict()
    {'trt': -0.102, 'adult': 0.008}

    References
    ----------
    Lin and Ying (1994), Biometrika 81, 61-71.
    Pan, Liu and Wu (2015), Acta Mathematica Sinica, English Series 31, 511-525.
    """
    if isinstance(formula, str) and formula.lstrip().startswith("Gap") and random is not None:
        raise DataError(
            "A random effect is averaged over those who have had no event, so it cannot be fitted "
            "to the gaps between recurrent events. Keep the first gaps, or leave out random."
        )
    rows = risk_rows(
        formula, data, cluster=cluster, strata=strata, weights=weights, id=id, second=random
    )
    return fit_rows(
        formula,
        rows,
        {"random": random, "strata": strata},
        tau,
        frailty=frailty,
        frailty_variance=frailty_variance,
        frailty_shape=frailty_shape,
        variance=variance,
        n_resamples=n_resamples,
        seed=seed,
    )


def frailty_sensitivity(
    formula: str,
    data: pd.DataFrame,
    *,
    random: str,
    frailty_variance: Sequence[float],
    level: float = 0.95,
    **options: Any,
) -> pd.DataFrame:
    """Fit `additive_hazards` under each of several variances, which the model does not estimate.

    Parameters
    ----------
    frailty_variance : list of float
        Each in turn is the variance of all random effects.
    level : float
        Of the confidence limits.

    The other options are those of `additive_hazards`.

    Returns
    -------
    DataFrame
        A row for each variance and term, with the columns of `Result.to_frame`. A fit that does
        not converge warns, and its rows are NaN.
    """
    variances = pd.unique(np.atleast_1d(positive("frailty_variance", frailty_variance)))
    tables = {
        value: additive_hazards(
            formula, data, random=random, frailty_variance=value, **options
        ).to_frame(level)
        for value in variances.tolist()
    }
    return pd.concat(tables, names=["frailty_variance"])
