"""What the user must be told about a fitted trend, in terms of the data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxsurv.core import Estimate
from jaxsurv.core.trend.fit import fit_gap_trend
from jaxsurv.core.trend.pairs import GapPairs
from jaxsurv.data.gap_pairs import PairedGaps
from jaxsurv.data.messages import count, listing
from jaxsurv.data.rows import Rows
from jaxsurv.errors import ConvergenceWarning, DataWarning
from jaxsurv.models.diagnosis import few_clusters, lone_clusters
from jaxsurv.models.fitting import call_core
from jaxsurv.models.trend.score import ScoreProfile, padded

NEARLY_AS_LOW = 1.645  # standard errors: a one-sided test at 5% cannot tell the minima apart
LARGE_SHARE = 0.1  # of all pairs, in one subject
MANY_TIES = 2.5  # standard deviations of the sum of signs
NEAR = 8  # bandwidths
SUBJECTS_PER_TERM = 20  # with fewer, standard errors are too large by a fifth or more


def diagnose(paired: PairedGaps, found: Estimate, variance: str) -> Iterator[Warning]:
    """All warnings that a fit calls for."""
    rows, details = paired.rows, found.details
    yield from paired.doubts
    if not found.converged:
        yield ConvergenceWarning(f"{_why_not_converged(found)} The fit's numbers are NaN.")
        return
    if variance == "sandwich":
        yield from _many_terms(found)
    if details["rival_z"] < NEARLY_AS_LOW:
        named = zip(rows.design.names, details["rival"], strict=True)
        where = ", ".join(f"{name} = {value:.3g}" for name, value in named)
        yield DataWarning(
            f"The objective has another minimum, at {where}, that is nearly as low. The data "
            "hardly choose between the two, so do not rely on the estimate alone: "
            "variance='bootstrap' with conf_int(kind='percentile') takes both into account."
        )
    elif not details["firm"] and variance == "sandwich":
        yield DataWarning(
            "The minimum is so shallow that it depends on single subjects, and the sandwich's "
            "standard errors are erratic. Report the table's limits, which do not use them."
        )
    yield from _ties(paired, found)
    yield from lone_clusters(rows)
    if variance != "sandwich":  # the score test holds its level with few subjects too
        yield from few_clusters(rows, found, variance)


def dominant_subject(
    rows: Rows, pairs: GapPairs, found: Estimate, comparability: str, method: str
) -> Iterator[Warning]:
    """Fit again without a subject that has a large share of the pairs, and warn if that matters.

    Its influence would not tell, as the objective can have its lowest minimum elsewhere without it.
    """
    weight, cluster = np.asarray(pairs.weight), np.asarray(pairs.cluster)
    shares = np.bincount(cluster, weight) / weight.sum()
    if shares.max() <= max(LARGE_SHARE, 2 / len(shares)):
        return
    subject = listing(rows.cluster_ids[[int(shares.argmax())]])
    whose = f"subject {subject}, who has {shares.max():.0%} of the pairs"
    others = pairs._replace(weight=weight * (cluster != shares.argmax()))
    arrays, slots = padded(others)
    again = call_core(
        fit_gap_trend, arrays, n_clusters=slots, comparability=comparability, method=method
    )
    if not again.converged:
        yield DataWarning(f"The fit depends on {whose}: without that subject it has no estimate.")
        return

    coef = np.array([found.coef, again.coef])
    se = np.sqrt(np.minimum(np.diag(found.cov), np.diag(again.cov)))
    profiles = (
        ScoreProfile(own, comparability, c) for own, c in zip((pairs, others), coef, strict=True)
    )
    p = np.array([profile.p(profile.z_at_0()) for profile in profiles])
    # A p-value that only just crosses 0.05 is no change of conclusion.
    changed = (np.ptp(coef, axis=0) > 2 * se) | (p.min(axis=0) < 0.05) & (p.max(axis=0) > 0.1)
    changes = [
        f"the gap ratio of {name!r} goes from {np.exp(coef[0, k]):.2g} (p = {p[0, k]:.2g}) to "
        f"{np.exp(coef[1, k]):.2g} (p = {p[1, k]:.2g})"
        for k, name in enumerate(rows.design.names)
        if changed[k]
    ]
    if changes:
        yield DataWarning(
            f"The conclusion depends on {whose}. Without that subject, {', and '.join(changes)}. "
            "Report both fits."
        )


def remarks(paired: PairedGaps, found: Estimate, method: str, variance: str) -> Iterator[str]:
    """What belongs under the table of a converged fit."""
    if not found.converged:
        return
    used = count(int(found.details["n_subjects_used"]), "subject")
    yield (
        f"Of {count(len(paired.cluster), 'pair')} of gaps, {found.details['n_comparable']:,} in "
        f"{used} are comparable at the estimate."
    )
    if variance == "sandwich":
        yield (
            "z, p and the limits are from the score test. The standard error is the sandwich's, "
            "which under censoring can be several times too large."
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
    if p > 1 and subjects < SUBJECTS_PER_TERM * p:
        yield DataWarning(
            f"With {count(p, 'coefficient')} and covariates that vary within only "
            f"{count(subjects, 'subject')}, the standard errors tend to be too large, under heavy "
            "censoring several times over. Report the table's p-values and limits, which do not "
            "use them, and test several terms with score_test."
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
        "lowest, or some term rests on one subject. Use fewer terms. If you asked for strong "
        "comparability, the default keeps more pairs."
    )
