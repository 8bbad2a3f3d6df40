"""`cox`: from a formula and a frame to a fitted Cox model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core import Estimate
from jaxsurv.core.cox.equation import TIES, CoxEquation
from jaxsurv.core.cox.fit import VARIANCES, fit_cox
from jaxsurv.core.cox.frailty import fit_frailty
from jaxsurv.core.inference import check_choice
from jaxsurv.data.risk_rows import RiskRows, risk_rows
from jaxsurv.errors import DataError
from jaxsurv.models.cox.arrays import Arrays
from jaxsurv.models.cox.diagnosis import diagnose, remarks
from jaxsurv.models.cox.result import CoxResult
from jaxsurv.models.diagnosis import check_enough_clusters
from jaxsurv.models.fitting import call_core, result_fields
from jaxsurv.models.randomness import resampling_options


def cox(
    formula: str,
    data: pd.DataFrame,
    *,
    cluster: str | None = None,
    strata: str | Sequence[str] | None = None,
    weights: str | None = None,
    id: str | None = None,
    ties: str = "efron",
    frailty: str | None = None,
    variance: str | None = None,
    n_resamples: int = 200,
    seed: int | None = 0,
) -> CoxResult:
    r"""Fit Cox's proportional hazards model.

    .. math:: \lambda(t \mid x) = \lambda_0(t) \exp(x^\top \beta)

    The baseline is left open. A positive coefficient means a higher hazard, so shorter times.

    Parameters
    ----------
    formula : str
        With ``Surv(time, event)`` on the left; ``Surv(start, stop, event)`` for delayed entry,
        changing covariates or recurrent events; or ``Gap(length, event)``, with `id`.
    data : DataFrame
    cluster : str, optional
        The column that groups dependent rows.
    strata : str or list of str, optional
        The column whose groups each have a baseline of their own; several are crossed.
    weights : str, optional
        The column of sampling weights.
    id : str, optional
        The column of subjects, whose intervals are then checked for overlaps. A subject is a
        cluster, unless `cluster` names another column.
    ties : {"efron", "breslow"}
    frailty : {"gamma"}, optional
        Multiply each cluster's hazard by a random factor of mean 1, and estimate its variance.
    variance : str, optional
        "model", "sandwich", "jackknife", "bootstrap", "multiplier", "binomial", "perturbation" or
        "score-bootstrap"; by default "sandwich" with `cluster`, `weights` or a subject with several
        events, and otherwise "model", the inverse of the information. A frailty needs "model".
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
    >>> cgd = js.datasets.load("cgd")
    >>> js.cox("Surv(start, stop, event) ~ treat + age", cgd, id="id").coef.round(3).to_dict()
    {'treat[T.rIFN-g]': -1.12, 'age': -0.031}

    References
    ----------
    Cox (1972), Journal of the Royal Statistical Society B 34, 187-220.
    """
    check_choice("ties", ties, TIES)
    rows = risk_rows(formula, data, cluster=cluster, strata=strata, weights=weights, id=id)
    if variance is None:
        recurrent = np.bincount(rows.cluster, rows.event).max() > 1
        dependent = recurrent or cluster is not None or weights is not None
        variance = "sandwich" if dependent and frailty is None else "model"
    check_choice("variance", variance, VARIANCES)
    options: dict[str, Any] = {"ties": ties, "variance": variance}
    if variance != "model":
        check_enough_clusters(rows)
    options |= resampling_options(variance, n_resamples, seed, rows.x.shape[1])

    arrays = Arrays.of(rows)
    if frailty is None:
        found, frailties = call_core(fit_cox, arrays, **options), None
    else:
        _check_frailty(frailty, rows, cluster or id, weights, variance)
        found, frailties = _fit_frailty(rows, arrays, ties)
    concerns = diagnose(rows, arrays, found, variance)
    if not found.converged:
        found = found._replace(details={name: np.nan * v for name, v in found.details.items()})
    named = {"frailty": frailty, "strata": strata}
    return CoxResult(
        model="cox",
        formula=formula,
        options=options | {name: value for name, value in named.items() if value is not None},
        frailties=frailties,
        _title="Cox model" if frailty is None else "Cox model with a gamma frailty",
        _ratio="rate ratio" if rows.recurrent else "hazard ratio",
        _rows=rows,
        **result_fields(found, rows, concerns, remarks(found), variance=variance),
    )


def _check_frailty(
    frailty: str, rows: RiskRows, cluster: str | None, weights: str | None, variance: str
) -> None:
    check_choice("frailty", frailty, ["gamma"])
    if cluster is None:
        raise ValueError("a frailty needs cluster, the column of the groups that share one")
    if weights is not None or variance != "model":
        raise ValueError("a fit with a frailty takes no weights, and no variance but 'model'")
    if len(rows.cluster_ids) < 2:
        raise DataError(f"A frailty needs two or more clusters, but {cluster!r} holds one.")
    if rows.stratum is not None:
        pairs = pd.DataFrame({"stratum": rows.stratum, "cluster": rows.cluster}).drop_duplicates()
        if pairs["stratum"].is_unique:
            raise DataError(
                f"Each stratum holds one {cluster!r}, so its baseline absorbs the frailty. Leave "
                "out the strata or the frailty."
            )


def _fit_frailty(rows: RiskRows, arrays: Arrays, ties: str) -> tuple[Estimate, pd.Series]:
    found = call_core(fit_frailty, arrays, arrays.sets, CoxEquation(ties))
    frailty = np.exp(found.details.pop("log_frailty")[: len(rows.cluster_ids)])
    return found, pd.Series(
        frailty if found.converged else np.nan, rows.cluster_ids, name="frailty"
    )
