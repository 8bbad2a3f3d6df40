"""What the user must be told about a fitted trend, in terms of the data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsurv.core import Estimate
from jaxsurv.data.gap_pairs import PairedGaps
from jaxsurv.data.messages import count, listing
from jaxsurv.errors import ConvergenceWarning, DataWarning
from jaxsurv.models.diagnosis import lone_clusters

NEARLY_AS_LOW = 1.645  # standard errors: a one-sided test at 5% cannot tell the minima apart
LARGE_SHARE = 0.1  # of all pairs, in one subject
MANY_TIES = 2.5  # standard deviations of the sum of signs
NEAR = 8  # bandwidths
SUBJECTS_PER_TERM = 20  # with fewer, standard errors are too large by a fifth or more


def diagnose(paired: PairedGaps, found: Estimate) -> Iterator[Warning]:
    """All warnings that a fit calls for."""
    rows, details = paired.rows, found.details
    yield from paired.doubts
    if not found.converged:
        yield ConvergenceWarning(f"{_why_not_converged(found)} The fit's numbers are NaN.")
        return
    yield from _many_terms(found)
    if details["rival_z"] < NEARLY_AS_LOW:
        named = zip(rows.design.names, details["rival"], strict=True)
        where = ", ".join(f"{name} = {value:.3g}" for name, value in named)
        yield DataWarning(
            f"The objective has another minimum, at {where}, that is nearly as low. The data "
            "hardly choose between the two, so do not rely on the estimate alone: "
            "variance='bootstrap' with conf_int(kind='percentile') takes both into account."
        )
    elif not details["firm"] and not len(found.draws):
        yield DataWarning(
            "The minimum is so shallow that it depends on single subjects, and the sandwich's "
            "standard errors are erratic. Use variance='bootstrap', or fewer terms."
        )
    yield from _ties(paired, found)
    yield from lone_clusters(rows)


def remarks(paired: PairedGaps, found: Estimate, method: str) -> Iterator[str]:
    """What belongs under the table of a converged fit."""
    if not found.converged:
        return
    used = count(int(found.details["n_subjects_used"]), "subject")
    yield (
        f"Of {count(len(paired.cluster), 'pair')} of gaps, {found.details['n_comparable']:,} in "
        f"{used} are comparable at the estimate."
    )
    if method == "exact" and len(found.coef) > 1:
        yield "With several coefficients the exact minimum is a local one, near the smooth fit."
    pairs = np.bincount(paired.cluster)
    if (share := pairs.max() / pairs.sum()) > max(LARGE_SHARE, 2 / len(pairs)):
        subject = listing(paired.rows.cluster_ids[[int(pairs.argmax())]])
        yield f"One subject, {subject}, has {share:.0%} of the pairs, which widens the limits."


def _many_terms(found: Estimate) -> Iterator[Warning]:
    """A bandwidth grows as √(terms / subjects), and a wide one flattens the sandwich's slope."""
    p = len(found.coef)
    subjects = int(found.details["df"]) + p
    if p > 1 and subjects < SUBJECTS_PER_TERM * p and not len(found.draws):
        yield DataWarning(
            f"With {count(p, 'coefficient')} and covariates that vary within only "
            f"{count(subjects, 'subject')}, the standard errors tend to be too large, under heavy "
            "censoring several times over, so a real effect may not show. Use fewer terms, with "
            f"{SUBJECTS_PER_TERM} such subjects for each, or variance='bootstrap', which errs less."
        )


def _ties(paired: PairedGaps, found: Estimate) -> Iterator[Warning]:
    """Like a median, the estimate sticks to a ratio that many pairs share."""
    ratio, change = np.log(paired.later / paired.earlier), paired.change
    bandwidth = np.sqrt(np.einsum("ij,ij->i", change @ found.details["smoothing"], change))
    near = np.abs(ratio - change @ found.coef) < NEAR * bandwidth
    tied = np.bincount(pd.factorize(ratio[near].round(9))[0]).max(initial=0)
    gaps = np.bincount(paired.rows.cluster)
    kendall_variance = (gaps * (gaps - 1) * (2 * gaps + 5) / 18).sum()
    if tied > MANY_TIES * np.sqrt(kendall_variance):
        yield DataWarning(
            f"The times are too coarse for so many subjects: {tied:,} pairs of gaps have the same "
            "ratio. The estimate is drawn to it, and the limits may miss the truth. Use finer "
            "times, or add to each gap a random error of up to half their unit either way. The "
            "test for trend is not affected."
        )


def _why_not_converged(found: Estimate) -> str:
    df, p = found.details["df"], len(found.coef)
    if df <= 0:
        return (
            f"The covariates vary within only {count(int(df) + p, 'subject')}, too few for the "
            f"variance of {count(p, 'coefficient')}."
        )
    if not np.isfinite(found.details["smoothing"]).all():
        return (
            "The covariates explain every subject's gaps exactly, as when all are of one length, "
            "so there is no error to estimate."
        )
    return (
        "The comparable pairs do not determine the coefficients: the objective is flat where it is "
        "lowest, or some term rests on one subject. Use fewer terms, or weak comparability."
    )
