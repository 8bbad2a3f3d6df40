"""The baselines of the models in which covariates shift times: survival, and the mean count."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.data.rows import HistoryRows, Rows
from jaxsurv.data.times import merge_ties
from jaxsurv.numerics.tally import Integral, Tally, ratio, sums_by, sums_from
from jaxsurv.postfit.curves import crossing
from jaxsurv.postfit.model_curve import ResidualCurve, Shifted, Uncertainty

Residuals = Callable[[NDArray, NDArray], NDArray]  # of times, with their covariates


def shifted_survival(fit: Any, rows: Rows, *, in_logs: bool = True) -> Shifted:
    """Give the curve of a fit of one time to each row, from the survival of its residuals."""
    return Shifted(
        quantity="survival",
        rows=rows,
        event_times=rows.time[rows.event],
        coef=fit._usable_coef(),
        uncertainty=partial(Uncertainty.of, fit),
        curve_of=partial(residual_survival, rows),
        in_logs=in_logs,
    )


def residual_survival(rows: Rows, residuals: Residuals) -> ResidualCurve:
    """Give the weighted Kaplan-Meier curve of the residuals."""
    tally = Tally(_tied(residuals(rows.time, rows.x)), rows.weight)
    survival = np.cumprod(tally.survival(rows.event))
    integral = Integral(-survival, ratio(1, tally.remaining(rows.event)), rows.event)
    hazard = np.append(0, np.cumsum(tally.rate(rows.event)))
    effects = partial(tally.effects, integral)
    return ResidualCurve(tally.time, np.append(1, survival), hazard, tally.time[-1], effects)


def log_time_quantiles(curve: ResidualCurve, levels: NDArray) -> NDArray:
    """Find the residual by which each share has failed, or NaN where the curve ends before that.

    The middle of a level stretch is taken in time, as in R, and not in log time.
    """
    survival = pd.Series(curve.value[1:], np.exp(curve.position - curve.end))
    return curve.end + np.log([crossing(survival[survival < 1], 1 - q) for q in levels])


def residual_mean(rows: HistoryRows, assume: str, residuals: Residuals) -> ResidualCurve:
    """Give the mean number of recurrences by each residual, had follow-up never ended."""
    subject = rows.recurrence_subject
    both = residuals(rows.time, rows.x), residuals(rows.recurrence_time, rows.x[subject])
    exit, events = np.split(_tied(np.concatenate(both)), [len(rows.time)])
    order = np.argsort(events)
    mean, effects = mean_count(events[order], subject[order], exit, assume)
    return ResidualCurve(events[order], np.append(0, mean), np.append(0, mean), exit.max(), effects)


def mean_count(
    time: NDArray, subject: NDArray, exit: NDArray, assume: str
) -> tuple[NDArray, Callable[[NDArray], NDArray]]:
    r"""Give the mean count by each ascending `time` of a recurrence, with the subjects' effects.

    "independence" is the Nelson-Aalen estimate, :math:`\sum_{s \le t} d_s / Y_s`. It is too low if
    those who recur most die first. "frailty" allows for that, if a factor on each subject's rate
    is all that links the two. The mean is then :math:`F(t)` times the average of the projected
    totals :math:`m_i / F(X_i)`, where :math:`\log F(t) = \sum_{s \le t} 1 / R_s`, and the subjects
    still followed at s have had R recurrences so far. Tied recurrences enter R one after another,
    so that a coarse grid does not flatten F. Subjects whose `exit` comes before the first
    recurrence tell nothing, and are left out of the average.

    `core.huang_wang` has the same F under ``jit``. This one is in NumPy, so that a prediction
    compiles nothing.

    Wang, Qin and Chiang (2001), as used by Huang and Wang (2004).
    """
    n, order = len(exit), np.argsort(exit)
    left = np.searchsorted(exit[order], time)  # how many subjects have left by each recurrence
    through = np.searchsorted(time, time, side="right")
    seen = np.searchsorted(time, exit, side="right")  # how many recurrences precede each exit

    def running(items: NDArray) -> NDArray:
        return np.cumulative_sum(items, axis=-1, include_initial=True)

    if assume == "independence":
        step = 1 / (n - left)

        def of_independent(factor: NDArray) -> NDArray:
            by_event = sums_from(sums_by(through - 1, factor, len(time))) * step
            return sums_by(subject, by_event, n) - running(by_event * step)[:, seen]

        return running(step)[through], of_independent

    count = np.bincount(subject, minlength=n)
    step = 1 / (np.arange(1, len(time) + 1) - running(count[order])[left])
    log_shape = running(step)
    total, informative = count * np.exp(-log_shape[seen]), seen > 0
    mean = total.sum() / informative.sum() * np.exp(log_shape[through])

    def of_frailty(factor: NDArray) -> NDArray:
        """Apply the chain rule backwards: from the mean to log F, to R, and to the weights."""
        by_log_mean = factor * mean
        by_level, share = by_log_mean.sum(axis=1, keepdims=True), total / total.sum()
        by_shape = sums_by(through, by_log_mean, len(log_shape))
        by_shape -= by_level * np.bincount(seen, share, len(log_shape))
        by_event = sums_from(by_shape)[:, 1:] * step
        # A recurrence counts in R from its own place until its subject leaves.
        by_risk = running(by_event * step)
        by_event -= by_risk[:, seen[subject]] - by_risk[:, :-1]
        return sums_by(subject, by_event, n) + by_level * (share - informative / informative.sum())

    return mean, of_frailty


def _tied(residual: NDArray) -> NDArray:
    """Make residuals equal that differ only by rounding, which is judged against their range."""
    origin = residual.min() - np.ptp(residual)
    return merge_ties(residual - origin, tolerance=1e-12) + origin
