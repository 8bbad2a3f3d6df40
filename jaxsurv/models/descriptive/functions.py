"""`kaplan_meier`, `logrank_test`, `mean_function`, `gap_survival` and `plot_events`."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from jaxsurv import plot
from jaxsurv.core.inference import check_choice
from jaxsurv.data.messages import count, listing
from jaxsurv.errors import DataError, DataWarning
from jaxsurv.models.descriptive.curves import LIMITS, all_fail, mean_curve, survival_curve
from jaxsurv.models.descriptive.logrank import compare_groups
from jaxsurv.models.descriptive.result import Curves, LogrankTest
from jaxsurv.models.descriptive.spells import Spells, gap_spells, history_spells, time_spells
from jaxsurv.models.fitting import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    return _curves("kaplan_meier", "Kaplan-Meier curves", formula, spells, curve, options)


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
    return _curves("gap_survival", "Survival curves of gap times", formula, spells, curve, options)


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
        have no more events. Without it they count as censored, which overstates the mean.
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
    return _curves("mean_function", title, formula, spells, mean_curve, options)


def logrank_test(
    formula: str,
    data: pd.DataFrame,
    *,
    cluster: str | None = None,
    strata: str | None = None,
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
    strata : str, optional
        The column within whose values the groups are compared.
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
    rows, groups = spells.rows, spells.groups
    if len(groups) < 2:
        raise DataError("A test needs two or more groups. Name a column that varies after the ~.")
    recurrent = np.bincount(rows["cluster"], rows["event"]).max() > 1
    robust = bool(recurrent or cluster is not None or weights is not None)
    if robust and len(spells.cluster_ids) <= len(groups):
        raise DataError(
            f"A robust test of {len(groups)} groups needs more than "
            f"{count(len(spells.cluster_ids), 'independent subject')} or clusters."
        )
    found = compare_groups(rows, rho=rho, robust=robust)
    statistic, df = found.chi_squared()
    if df == 0 or np.abs(found.variance).max() < 1e-20 * found.observed.sum() ** 2:
        raise DataError(
            "The groups cannot be compared: no event falls where two of them are at risk in one "
            "stratum. Check the event's coding and the strata."
        )
    options = {"rho": float(rho), "variance": "robust" if robust else "hypergeometric"}
    return LogrankTest(
        model="logrank_test",
        formula=formula,
        options=options | ({"strata": strata} if strata else {}),
        statistic=statistic,
        df=df,
        p=float(chdtrc(df, statistic)),
        _title="Log-rank test" if rho == 0 else "G-rho test",
        _groups=_counts(spells).assign(observed=found.observed, expected=found.expected),
        **_sizes(spells),
    )


def plot_events(
    formula: str,
    data: pd.DataFrame,
    *,
    id: str,
    terminal: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each subject's follow-up and events, by group and by length of follow-up.

    The arguments are those of `mean_function`.
    """
    spells = history_spells(formula, data, id=id, terminal=terminal, weights=None)
    for note in spells.notes:
        warn(DataWarning(note))
    rows = spells.rows.sort_values("group", kind="stable")
    ids = spells.cluster_ids[rows["cluster"].to_numpy()]
    groups = None if spells.groups.names == [None] else spells.groups[rows["group"].to_numpy()]
    return plot.events(rows.set_axis(ids), groups, ax=ax)


def _curves(
    model: str, title: str, formula: str, spells: Spells, curve: Callable, options: dict[str, Any]
) -> Curves:
    level = options["level"]
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    z, unused = ndtri((1 + float(level)) / 2), [] if spells.rows["terminal"].any() else ["terminal"]
    steps = [curve(rows, z=z).drop(columns=unused) for _, rows in spells.rows.groupby("group")]
    concerns = []
    if any(early := [bool(all_fail(own)[:-1].any()) for own in steps]):
        concerns.append(
            f"In {listing(spells.groups[early])}, everyone at risk fails before others have "
            "entered, so later data are not used. Start the curves later: leave out the rows "
            "that stop before then."
        )
    if not spells.rows["event"].any():
        concerns.append("There are no events. Check the event's coding.")
    for concern in concerns:
        warn(DataWarning(concern))
    return Curves(
        model=model,
        formula=formula,
        options=options | {"level": float(level)},
        _title=title,
        _groups=_counts(spells),
        _steps=tuple(steps),
        **_sizes(spells, *concerns),
    )


def _counts(spells: Spells) -> pd.DataFrame:
    counts = {"subjects": ("cluster", "nunique"), "events": ("event", "sum")}
    if spells.rows["terminal"].any():
        counts["terminal"] = ("terminal", "sum")
    return spells.rows.groupby("group").agg(**counts).set_axis(spells.groups)


def _sizes(spells: Spells, *notes: str) -> dict[str, Any]:
    return {
        "n_rows": len(spells.rows),
        "n_subjects": len(spells.cluster_ids),
        "n_events": int(spells.rows["event"].sum()),
        "n_dropped": spells.n_dropped,
        "notes": (*spells.notes, *notes),
    }
