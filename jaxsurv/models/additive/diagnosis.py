"""What an additive hazards fit has to tell its user, in terms of the data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsurv.core import Estimate
from jaxsurv.data.messages import listing, refuse
from jaxsurv.data.risk_rows import RiskRows
from jaxsurv.errors import ConvergenceWarning, DataError
from jaxsurv.models.additive.arrays import sample_of, split
from jaxsurv.models.diagnosis import thin_support


def check_not_negative(rows: RiskRows, columns: np.ndarray, index: pd.Index) -> None:
    """Refuse negative values in those of the fit's `columns` that have random effects."""
    for name, values in zip(_random_names(rows), split(rows, columns)[1].T, strict=True):
        refuse(
            values < 0,
            index,
            f"{str(name)!r} has a random effect, and is negative",
            "Measure it from a level at which it adds no hazard, or give it a fixed effect.",
        )


def check_random(rows: RiskRows) -> None:
    """Refuse rows for which the hazard averaged over a random effect is not the model's."""
    check_not_negative(rows, rows.x, rows.index)
    if rows.start is None:
        return
    if rows.subject is None:
        raise DataError(
            "With a random effect, Surv(start, stop, event) needs id, the column of subjects: "
            "a covariate's exposure carries over from one of a subject's rows to the next."
        )
    last_stop = pd.Series(rows.time).groupby(rows.subject).transform("max").to_numpy()
    refuse(
        rows.event & (rows.time < last_stop),
        rows.index,
        "A subject is at risk again after an event",
        "A random effect is averaged over those who have had none: keep each subject's rows up "
        "to its first event, or leave out random.",
    )


def check_one_cluster_each(rows: RiskRows) -> None:
    """Refuse a subject whose rows lie in several clusters."""
    if rows.subject is not None:
        refuse(
            pd.Series(rows.cluster).groupby(rows.subject).transform("min").to_numpy()
            != rows.cluster,
            rows.index,
            "A subject's rows lie in more than one cluster",
            "Give all its rows one cluster. If ids repeat between clusters, make them unique.",
        )


def check_determined(rows: RiskRows, found: Estimate) -> None:
    """Refuse terms that never vary among the rows at risk together."""
    if (open_terms := np.asarray(found.details["open"])).any():
        names = listing(np.array(rows.design.names)[open_terms], 10)
        raise DataError(
            f"The effect of {names} cannot be told from the baseline hazard: it is constant, alone "
            "or in a combination, among the rows at risk at each time, as when it depends only on "
            "the stratum or on time. Remove it from the formula."
        )


def concerns(rows: RiskRows, found: Estimate, variance: str) -> Iterator[Warning]:
    """The warnings of a fit."""
    # Where a fixed effect is clear, it is the frailty's spread that leaves no room for one.
    vanished = np.asarray(found.details["no_effect"] & (found.details["fixed_z"] < 2))
    if found.converged:
        yield from thin_support(rows, found, variance)
    elif vanished.any():
        yield ConvergenceWarning(
            f"{listing(_random_names(rows)[vanished])} shows no positive effect: the data drive "
            "the mean of its random effect to 0, and the fit's numbers are NaN. A random effect "
            "can only add hazard. Move the term to the formula, for a fixed effect of either "
            "sign, or code it so that larger values mean more hazard."
        )
    elif np.isnan(found.details["error"]) and sample_of(rows).exposure is not None:
        yield ConvergenceWarning(
            "The hazard changes too fast, at too many times, to be integrated, and the fit's "
            "numbers are NaN. Check that frailty_variance is on the scale of a squared hazard in "
            "your unit of time, or round the times at which the covariates change."
        )
    else:
        yield ConvergenceWarning(
            f"The fit found no root in {found.iterations} steps, and its numbers are NaN. The "
            "frailty may vary too much for an effect of this size. Its variance is a squared "
            "hazard in your unit of time: compare it with a fixed effect of the same term, and "
            "try a smaller frailty_variance or a larger frailty_shape."
        )


def remarks(rows: RiskRows, found: Estimate) -> Iterator[str]:
    """The notes of a fit that has converged."""
    if found.converged and rows.n_second:
        yield (
            f"For the mean of a random effect ({listing(_random_names(rows))}), z and p are of the "
            "one-sided test of a fixed effect in its place. Where that does not reject, the lower "
            "limit is 0."
        )


def _random_names(rows: RiskRows) -> np.ndarray:
    return split(rows, np.array(rows.design.names))[1]
