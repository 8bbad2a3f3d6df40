"""From spells to the results of the descriptive functions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from jaxsurv.data.messages import count, listing
from jaxsurv.errors import DataError, DataWarning
from jaxsurv.models.descriptive.curves import all_fail, rows_at_risk
from jaxsurv.models.descriptive.logrank import compare_groups, few_events
from jaxsurv.models.descriptive.result import Curves, LogrankTest
from jaxsurv.models.descriptive.spells import Spells
from jaxsurv.models.fitting import warn
from jaxsurv.models.grids import check_level


def fit_curves(
    model: str, title: str, formula: str, spells: Spells, curve: Callable, options: dict[str, Any]
) -> Curves:
    """Estimate the `curve` of each group, and warn of what the data leave open."""
    level = check_level(options["level"])
    z, unused = ndtri((1 + level) / 2), [] if spells.rows["terminal"].any() else ["terminal"]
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
        options=options | {"level": level},
        _title=title,
        _groups=_counts(spells),
        _steps=tuple(steps),
        _followed=tuple(rows_at_risk(rows) for _, rows in spells.rows.groupby("group")),
        **_sizes(spells, *concerns),
    )


def fit_logrank(
    formula: str, spells: Spells, rho: float, strata: str | Sequence[str] | None, *, robust: bool
) -> LogrankTest:
    """Compare the groups. A subject with several events makes the variance `robust` too."""
    rows, groups = spells.rows, spells.groups
    if len(groups) < 2:
        raise DataError("A test needs two or more groups. Name a column that varies after the ~.")
    recurrent = np.bincount(rows["cluster"], rows["event"]).max() > 1
    robust = robust or bool(recurrent)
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
    counts = _counts(spells)
    concerns = list(few_events(counts["events"], found.expected, robust=robust))
    for concern in concerns:
        warn(concern)
    options = {"rho": float(rho), "variance": "robust" if robust else "hypergeometric"}
    return LogrankTest(
        model="logrank_test",
        formula=formula,
        options=options | ({"strata": strata} if strata else {}),
        statistic=statistic,
        df=df,
        p=float(chdtrc(df, statistic)),
        _title="Log-rank test" if rho == 0 else "G-rho test",
        _groups=counts.assign(observed=found.observed, expected=found.expected),
        **_sizes(spells, *map(str, concerns)),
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
