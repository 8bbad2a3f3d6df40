"""Negative binomial regression of the number of recurrent events."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsurv import core
from jaxsurv.data import views
from jaxsurv.data.follow_up import FollowUp
from jaxsurv.data.rows import HistoryRows
from jaxsurv.errors import DataWarning
from jaxsurv.models.description import Option, Subject, SubjectWeights, function_of
from jaxsurv.models.diagnosis import involved
from jaxsurv.models.histories import HistoryModel, padded_histories, recurrences_of
from jaxsurv.models.result import Result
from jaxsurv.models.score_processes import rates_process
from jaxsurv.options import LIKELIHOOD_VARIANCES
from jaxsurv.postfit.model_check import ScoreProcess
from jaxsurv.postfit.model_curve import (
    STAYS_AT_RISK,
    Derivatives,
    ModelCurve,
    Profiles,
    Uncertainty,
    Values,
)

ROBUST_IS_WIDER = 1.5  # by this factor, 95% limits from the model would cover only 81%


@dataclass(frozen=True, eq=False, kw_only=True)
class _ConstantRate(ModelCurve):
    """The mean count. Its baseline is the intercept, which solves its own score given the rest."""

    rows: HistoryRows
    intercept: float
    dispersion: float

    def values(self, who: Profiles, times: NDArray) -> Values:
        mean = np.outer(times, np.exp(self.intercept + who.x @ self.coef))
        return Values(mean, np.ones_like(mean, bool))

    def derivatives(self, who: Profiles, times: NDArray, value: NDArray) -> Derivatives:
        rows, by_intercept = self.rows, value @ who.share
        mean = rows.time * np.exp(self.intercept + rows.x @ self.coef)
        weight = rows.weight / (1 + self.dispersion * mean)
        information = weight * mean
        centre = information @ rows.x / information.sum()
        errors = information.sum(keepdims=True) ** -0.5
        if self.errors.robust:
            errors = weight * (recurrences_of(rows) - mean) / information.sum()
        return Derivatives((value * who.share) @ (who.x - centre), np.outer(by_intercept, errors))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NegativeBinomialResult(Result):
    """A fit of `negative_binomial`. A positive coefficient means more events.

    Attributes
    ----------
    dispersion : float
        The α for which a count of mean μ has the variance μ + αμ². R's theta is 1 / α.
    intercept : float
        The log of the rate where all terms are 0.
    """

    dispersion: float
    intercept: float
    _rows: HistoryRows

    def rate_ratios(self, level: float = 0.95, *, kind: str = "wald") -> pd.DataFrame:
        """Give exp(coef), the factor on the rate for one unit of a term, with its limits."""
        return self._ratios(level, kind)

    def predict_mean(self, newdata: pd.DataFrame, times: ArrayLike | None = None) -> pd.DataFrame:
        """Predict the mean count in each of `times` at risk, with a row for each new row."""
        return self._curve.warn_of_reach(self._curve.predict(newdata, times))

    @cached_property
    def _curve(self) -> ModelCurve:
        return _ConstantRate(
            quantity="mean",
            rows=self._rows,
            event_times=self._rows.recurrence_time,
            coef=self._usable_coef(),
            uncertainty=partial(Uncertainty.of, self),
            meaning=STAYS_AT_RISK,
            intercept=self.intercept,
            dispersion=self.dispersion,
        )

    def _score_process(self) -> ScoreProcess:
        return rates_process(self._rows)

    def _null_score(self, held: NDArray[np.bool_]) -> Any:
        from jaxsurv.core.negative_binomial import negative_binomial_null_score

        return negative_binomial_null_score(padded_histories(self._rows), held)


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(HistoryModel[NegativeBinomialResult]):
    r"""Fit a negative binomial model to each subject's number of events in its time at risk.

    .. math:: E(N) = \mu = t \exp(b_0 + x^\top \gamma), \qquad Var(N) = \mu + \alpha \mu^2

    Each subject has a constant rate of its own, and t is its time at risk. `coef` is γ, without
    the intercept, and `dispersion` is α. A positive coefficient means more events.

    Parameters
    ----------
    formula : str
        With ``Surv(start, stop, event)``, ``Surv(stop, event)`` or ``Gap(length, event)`` on the
        left. Follow-up may start late and have holes. Covariates must be fixed within a subject.
    data : DataFrame
    {options}

    Examples
    --------
    >>> import jaxsurv as js
    >>> cgd = js.datasets.load("cgd")
    >>> fit = js.negative_binomial("Surv(start, stop, event) ~ treat + age", cgd, id="id")
    >>> fit.rate_ratios()["ratio"].round(2).to_dict()
    {'treat[T.rIFN-g]': 0.35, 'age': 0.97}
    """

    name = "negative_binomial"
    result = NegativeBinomialResult
    title = "Negative binomial model"
    ratio = "rate ratio"

    id: Subject
    weights: SubjectWeights = None
    variance: Annotated[
        str | None,
        Option(
            'How standard errors are found. The default is "sandwich" with `weights`. Otherwise it '
            'is "model", the inverse of the expected information, as in R\'s glm.nb.',
            LIKELIHOOD_VARIANCES,
        ),
    ] = None

    def view(self, table: FollowUp) -> HistoryRows:
        return views.counts(table)

    def settled(self, rows: HistoryRows) -> Self:
        return replace(self, variance=self.variance or ("sandwich" if self.weights else "model"))

    def fit(self, histories: core.Histories, /, **settings: Any) -> core.Estimate:
        return core.fit_negative_binomial(histories, **settings)

    def findings(self, rows: HistoryRows, found: core.Estimate) -> dict[str, Any]:
        intercept = found.details["intercept"] - rows.x.mean(axis=0) @ found.coef
        own = {"dispersion": found.details["dispersion"], "intercept": intercept}
        numbers = {name: float(value) if found.converged else np.nan for name, value in own.items()}
        return super().findings(rows, found) | numbers

    def diagnose(self, rows: HistoryRows, found: core.Estimate) -> Iterator[Warning]:
        ratio = np.linalg.norm(found.influence, axis=0) / np.sqrt(np.diag(found.cov))
        if self.variance == "model" and (ratio > ROBUST_IS_WIDER).any():
            yield DataWarning(
                f"For {involved(rows, ratio > ROBUST_IS_WIDER)}, the counts vary more than this "
                f"model allows: a robust standard error is up to {ratio.max():.1f} times as large. "
                "Look for a subject with very many events, and use variance='jackknife'."
            )

    def remarks(self, rows: HistoryRows, found: core.Estimate) -> Iterator[str]:
        dispersion = found.details["dispersion"]
        poisson = ", so this is Poisson regression" if dispersion == 0 else ""
        yield f"The dispersion is {dispersion:.4g}{poisson}."


negative_binomial = function_of(NegativeBinomial)
