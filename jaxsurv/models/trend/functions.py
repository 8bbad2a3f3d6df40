"""`gap_trend`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.inference import check_choice
from jaxsurv.core.trend.fit import check_options, fit_gap_trend
from jaxsurv.core.trend.pairs import GapPairs
from jaxsurv.data.gap_pairs import pair_gaps
from jaxsurv.models.diagnosis import check_enough_clusters
from jaxsurv.models.fitting import call_core, result_fields
from jaxsurv.models.randomness import resampling_options
from jaxsurv.models.trend.diagnosis import diagnose, dominant_subject, remarks
from jaxsurv.models.trend.result import TrendResult
from jaxsurv.models.trend.score import padded


def gap_trend(
    formula: str,
    data: pd.DataFrame,
    *,
    id: str,
    weights: str | None = None,
    comparability: str = "weak",
    follow_up: str = "time",
    end: str | None = None,
    method: str = "smooth",
    variance: str = "sandwich",
    n_resamples: int = 200,
    seed: int | None = 0,
) -> TrendResult:
    r"""Estimate and test a trend in the gaps between recurrent events, within subjects.

    .. math:: \log T_{ij} = \alpha_i + Z_{ij}^\top \beta + e_{ij}

    Each subject has its own level α and its own distribution of errors, so only pairs of one
    subject's complete gaps count. A positive coefficient of ``episode`` means that gaps lengthen.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, event) ~ episode"``, with a response as in `gap_aft`.
        ``episode`` is the number of a gap in its subject: 1, 2, ... Every term must vary within
        some subjects.
    data : DataFrame
    id : str
        The column of subjects.
    weights : str, optional
        The column of the subjects' sampling weights.
    comparability : {"weak", "strong"}
        Which pairs escape the bias of censoring: by the rule of Liu et al., or by the stricter one
        of Wang and Chen.
    follow_up : {"time", "events"}
        What ends observation: a time, which is that of a subject's last row; or a fixed number of
        events, which makes every pair comparable.
    end : str, optional
        The column of the planned ends of follow-up, measured from the start of the first gap. It
        serves for the subjects whose last row is an event, and may be infinite.
    method : {"smooth", "exact"}
        Minimise the smoothed objective, or the objective itself. With several coefficients an
        exact minimum is local.
    variance : {"sandwich", "jackknife", "bootstrap", "multiplier", "binomial"}
        The sandwich, with p-values and limits from the score test; fits without each subject; or
        fits under random weights on the subjects: multinomial, exponential, or the independent
        Binomial(n, 1/n) of Liu et al.
    n_resamples, seed : int
        For a variance that resamples; any other ignores them. With ``seed=None`` a seed is drawn,
        and kept in the result. The jackknife leaves out each of at most `n_resamples` clusters.

    Raises
    ------
    DataError
        If no subject has two complete gaps, a term never varies within a subject, or there are
        over 5,000,000 pairs.

    Examples
    --------
    >>> import jaxsurv as js
    >>> bladder = js.datasets.load("bladder")
    >>> fit = js.gap_trend("Surv(start, stop, event) ~ episode", bladder, id="id")
    >>> fit.gap_ratios().round(2)  # doctest: +NORMALIZE_WHITESPACE
             ratio  lower  upper
    term
    episode   0.98   0.84   1.21

    References
    ----------
    Liu, Huang, Chan and Chen (2023), Statistics in Biosciences 15, 455-474.
    Wang and Chen (2000), Biometrics 56, 789-794.
    """
    check_options(comparability, method, variance)
    check_choice("follow_up", follow_up, ["time", "events"])
    if follow_up == "events" and end is not None:
        raise ValueError(
            "give end= or follow_up='events', not both. If follow-up stops at a number of events "
            "or at a time, whichever comes first, end= alone is right"
        )
    paired = pair_gaps(formula, data, id=id, weights=weights, end=end, timed=follow_up == "time")
    rows = paired.rows
    check_enough_clusters(rows)
    options: dict[str, Any] = {
        "comparability": comparability,
        "method": method,
        "variance": variance,
    }
    options |= resampling_options(variance, n_resamples, seed, rows.x.shape[1])

    weight = paired.weight / paired.weight.max()  # only their ratios matter
    columns: Any = (
        paired.earlier,
        paired.later,
        paired.remaining,
        paired.change,
        weight,
        paired.cluster,
    )
    pairs, slots = padded(GapPairs(*columns))
    found = call_core(fit_gap_trend, pairs, n_clusters=slots, **options)
    concerns = list(diagnose(paired, found, variance))
    if found.converged:
        concerns += dominant_subject(rows, GapPairs(*columns), found, comparability, method)
    notes = remarks(paired, found, method, variance)
    fields = result_fields(found, rows, concerns, notes, variance=variance)
    details = fields["details"]
    fields["df"] = min(fields["df"], float(details.pop("df")))
    details["loss"] *= paired.weight.max()
    return TrendResult(
        model="gap_trend",
        formula=formula,
        options=options | ({"follow_up": follow_up} if end is None else {"end": end}),
        n_pairs=len(paired.weight),
        n_comparable=int(details.pop("n_comparable")),
        n_subjects_used=int(details.pop("n_subjects_used")),
        largest_share=float(np.bincount(paired.cluster).max() / len(paired.cluster)),
        _title="Trend in gap times",
        _ratio="gap ratio",
        _pairs=columns,
        **fields,
    )
