"""`kaplan_meier`, `logrank_test`, `mean_function` and `gap_survival`."""

from collections.abc import Sequence
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from jaxsurv.core.inference import check_choice
from jaxsurv.models.descriptive.curves import LIMITS, mean_curve, survival_curve
from jaxsurv.models.descriptive.fitting import fit_curves, fit_logrank
from jaxsurv.models.descriptive.result import Curves, LogrankTest
from jaxsurv.models.descriptive.spells import gap_spells, history_spells, time_spells


def kaplan_meier(
    formula: str,
    data: pd.DataFrame,
    *,
    cluster: str | None = None,
    weights: str | None = None,
    id: str | None = None,
    level: float = 0.95,
    limits: str = "log",
) -> Curves:
    """Estimate the survival curve of each group.

    Standard errors are Greenwood's, or robust with `cluster` or `weights`.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, event) ~ treat"``, or ``~ 1`` for one curve. Each combination of the
        terms is a group. ``Surv(start, stop, event)`` allows for delayed entry.
    data : DataFrame
    cluster : str, optional
        The column that groups dependent rows.
    weights : str, optional
        The column of sampling weights.
    id : str, optional
        The column of subjects, where one has several intervals.
    level : float
        Of the pointwise limits.
    limits : {"log", "log-log"}
        The scale on which the limits are symmetric.

    Examples
    --------
    >>> import jaxsurv as js
    >>> curves = js.kaplan_meier("Surv(time, event) ~ sex", js.datasets.load("kidney"))
    >>> curves.quantile(0.5)["time"].to_dict()
    {'male': 22.0, 'female': 130.0}
    """
    check_choice("limits", limits, LIMITS)
    spells = time_spells(formula, data, cluster=cluster, weights=weights, id=id, one_event=True)
    robust = cluster is not None or weights is not None
    curve = partial(survival_curve, robust=robust, limits=limits)
    options = {"variance": "robust" if robust else "greenwood", "limits": limits, "level": level}
    return fit_curves("kaplan_meier", "Kaplan-Meier curves", formula, spells, curve, options)


def gap_survival(
    formula: str,
    data: pd.DataFrame,
    *,
    id: str,
    weights: str | None = None,
    level: float = 0.95,
    limits: str = "log",
) -> Curves:
    """Estimate the survival curve of the gaps between recurrent events, as Wang and Chang do.

    Pooling all gaps would overstate short ones. Here a subject's complete gaps share a weight of
    1, and its censored last gap is used only if it has no event. Standard errors are robust.

    Parameters
    ----------
    formula : str
        As in `gap_aft`, with the groups on the right.
    data : DataFrame
    id : str
        The column of subjects.
    weights : str, optional
        The column of the subjects' sampling weights.
    level : float
        Of the pointwise limits.
    limits : {"log", "log-log"}
        The scale on which the limits are symmetric.

    References
    ----------
    Wang and Chang (1999), Journal of the American Statistical Association 94, 146-153.
    """
    check_choice("limits", limits, LIMITS)
    spells = gap_spells(formula, data, id=id, weights=weights)
    curve = partial(survival_curve, robust=True, limits=limits)
    options = {"variance": "robust", "limits": limits, "level": level}
    return fit_curves(
        "gap_survival", "Survival curves of gap times", formula, spells, curve, options
    )


def mean_function(
    formula: str,
    data: pd.DataFrame,
    *,
    id: str,
    terminal: str | None = None,
    weights: str | None = None,
    level: float = 0.95,
) -> Curves:
    """Estimate the mean number of recurrent events that a subject has had by each time.

    Standard errors are robust to any dependence between a subject's events.

    Parameters
    ----------
    formula : str
        With ``Surv(start, stop, event)``, ``Surv(stop, event)`` or ``Gap(length, event)`` on the
        left, and the groups on the right.
    data : DataFrame
    id : str
        The column of subjects.
    terminal : str, optional
        The column that is 1 on a subject's last row if follow-up ended in death. The dead then
        have no more events. Without it they count as censored, which overstates the mean. It may
        be an expression, such as "status == 2".
    weights : str, optional
        The column of the subjects' sampling weights.
    level : float
        Of the pointwise limits, which are symmetric on the log scale.

    Examples
    --------
    >>> import jaxsurv as js
    >>> cgd = js.datasets.load("cgd")
    >>> curves = js.mean_function("Surv(start, stop, event) ~ treat", cgd, id="id")
    >>> curves.to_frame(times=300)["mean"].round(2).tolist()
    [0.89, 0.28]
    """
    spells = history_spells(formula, data, id=id, terminal=terminal, weights=weights)
    title = "Mean number of events" + (", allowing for the terminal event" if terminal else "")
    options = {"variance": "robust", "level": level}
    return fit_curves("mean_function", title, formula, spells, mean_curve, options)


def logrank_test(
    formula: str,
    data: pd.DataFrame,
    *,
    cluster: str | None = None,
    strata: str | Sequence[str] | None = None,
    weights: str | None = None,
    id: str | None = None,
    rho: float = 0.0,
) -> LogrankTest:
    """Test that all groups have the same hazard.

    The variance is hypergeometric, or robust with `cluster`, `weights` or a subject with several
    events.

    Parameters
    ----------
    formula : str
        As in `kaplan_meier`.
    data : DataFrame
    cluster : str, optional
        The column that groups dependent rows.
    strata : str or list of str, optional
        The column within whose values the groups are compared; several are crossed.
    weights : str, optional
        The column of sampling weights.
    id : str, optional
        The column of subjects, where one has several intervals.
    rho : float
        Weight each time by the pooled survival to this power: 1 stresses early differences.

    Examples
    --------
    >>> import jaxsurv as js
    >>> round(js.logrank_test("Surv(time, event) ~ sex", js.datasets.load("kidney")).p, 4)
    0.0039
    """
    if not isinstance(rho, Real) or not 0 <= float(rho) < np.inf:
        raise ValueError(f"rho must be a number from 0, not {rho!r}")
    spells = time_spells(formula, data, cluster=cluster, weights=weights, id=id, strata=strata)
    return fit_logrank(
        formula, spells, rho, strata, robust=cluster is not None or weights is not None
    )
