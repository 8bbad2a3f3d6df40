"""Liu, Wolfe and Huang's joint frailty model of recurrences and a terminal event."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtrit

from jaxsurv import core
from jaxsurv.data.messages import count
from jaxsurv.data.rows import HistoryRows
from jaxsurv.errors import DataWarning
from jaxsurv.models.description import Option, Subject, SubjectWeights, function_of
from jaxsurv.models.histories import JointModel, JointResult, Terminal
from jaxsurv.models.joint_frailty_parts import frailty_curve, frailty_score_process
from jaxsurv.models.regression import Part
from jaxsurv.models.result import Result
from jaxsurv.options import LIKELIHOOD_VARIANCES, check_level
from jaxsurv.output.tables import Report
from jaxsurv.postfit.model_check import ScoreProcess
from jaxsurv.postfit.model_curve import ModelCurve

LARGE_ASSOCIATION = 10  # a frailty of 2 then multiplies the hazard by 1,000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointFrailtyResult(JointResult):
    """A fit of `joint_frailty`. A positive coefficient means more events, or earlier deaths.

    Its `details` hold the ``log_likelihood``.

    Attributes
    ----------
    frailty_variance : float
        The variance θ of the frailty, whose mean is 1.
    association : float
        The power κ to which the frailty acts on the terminal event. It is NaN, as it is not
        identified, unless θ differs significantly from 0.
    """

    frailty_variance: float
    association: float
    _rows: HistoryRows

    def frailty(self, level: float = 0.95) -> pd.DataFrame:
        """Give the frailty's variance and its association, each with se, lower and upper.

        The limits of the variance are symmetric in log(1 + θ), on which scale its standard error
        varies little, and they end at 0.
        """
        se, theta, kappa = self._kept["frailty_se"], self.frailty_variance, self.association
        margins = np.outer(se, stdtrit(self.df, (1 - check_level(level)) / 2) * np.array([1, -1]))
        limits = (
            np.maximum((1 + theta) * np.exp(margins[0] / (1 + theta)) - 1, 0),
            kappa + margins[1],
        )
        return pd.DataFrame(
            np.column_stack([[theta, kappa], se, limits]),
            pd.Index(["frailty_variance", "association"], name="parameter"),
            ["estimate", "se", "lower", "upper"],
        )

    def summary(self) -> Report:
        """Show the tables of both models, and that of the frailty."""
        table = self.frailty().rename(columns={"lower": "lower 95%", "upper": "upper 95%"})
        return super().summary()._then(Report(["Gamma frailty"], table, ()))


@dataclass(frozen=True, kw_only=True)
class JointFrailty(JointModel[JointFrailtyResult]):
    r"""Fit the rate of recurrences and the hazard of a terminal event, with a shared gamma frailty.

    Given a subject's frailty ν, of mean 1 and variance θ, recurrences come at the rate
    :math:`\nu r_0(t) e^{\gamma^\top Z}`, and the terminal event has the hazard
    :math:`\nu^\kappa h_0(t) e^{\alpha^\top Z}`. `coef` is γ, ``terminal.coef`` is α,
    `frailty_variance` is θ and `association` is κ. A positive coefficient means more events, or
    earlier ones.

    Parameters
    ----------
    formula : str
        As in `recurrent_aft`.
    data : DataFrame
    {options}

    References
    ----------
    Liu, Wolfe and Huang (2004), Biometrics 60, 747-756.
    """

    name = "joint_frailty"
    result = JointFrailtyResult
    details = ("log_likelihood",)

    id: Subject
    terminal: Terminal
    weights: SubjectWeights = None
    association: Annotated[
        float | None,
        Option(
            "A value at which to hold the association, such as 1 for a frailty that acts alike on "
            "both kinds of event. By default it is estimated."
        ),
    ] = None
    pieces: Annotated[
        int,
        Option(
            "Each baseline is constant on at most this many pieces, which are cut at quantiles of "
            "its own event times."
        ),
    ] = 20
    variance: Annotated[
        str | None,
        Option(
            'How standard errors are found. The default is "sandwich" with `weights`. Otherwise it '
            'is "model", the inverse of the observed information.',
            LIKELIHOOD_VARIANCES,
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        held = self.association
        if held is not None and not (isinstance(held, Real) and math.isfinite(held)):
            raise ValueError(f"association must be a number, or None to estimate it, not {held!r}")

    def settled(self, rows: HistoryRows) -> Self:
        return replace(self, variance=self.variance or ("sandwich" if self.weights else "model"))

    def parts(self, rows: HistoryRows) -> list[Part]:
        rate = "proportional rates, given a gamma frailty", "rate ratio"
        hazard = "proportional hazards, given the frailty", "hazard ratio"
        return self.joint_parts(rows, rate, hazard)

    def fit(self, histories: core.Histories, /, **settings: Any) -> core.Estimate:
        return core.fit_joint_frailty(histories, **self.values("pieces", "association"), **settings)

    def null_score(self, histories: core.Histories, held: NDArray) -> Any:
        from jaxsurv.core.joint_frailty import joint_frailty_null_score

        return joint_frailty_null_score(histories, held, self.pieces, self.association)

    def recurrence_curve(self, fit: Result, rows: HistoryRows) -> ModelCurve:
        return frailty_curve(fit, rows, "recurrences")

    def terminal_curve(self, fit: Result, rows: HistoryRows) -> ModelCurve:
        return frailty_curve(fit, rows, "terminal")

    def score_process(self, fit: Any, part: str) -> ScoreProcess:
        return frailty_score_process(fit, fit._rows, part)

    def findings(self, rows: HistoryRows, found: core.Estimate) -> dict[str, Any]:
        def known(name: str) -> NDArray:
            return np.where(found.converged, found.details[name], np.nan)

        shared = super().findings(rows, found)
        kept = "frailty_se", "starts", "parameters", "parameter_cov"
        shared["_kept"] |= {name: known(name) for name in kept}
        shared["_kept"]["parameter_influence"] = known("parameter_influence")[: len(rows.time)]
        return shared | {name: float(known(name)) for name in ("frailty_variance", "association")}

    def analyse(self, formula: str, rows: HistoryRows, /) -> JointFrailtyResult:
        """Fit. The terminal part keeps all the parameters too, for its curve and its check."""
        fit = super().analyse(formula, rows)
        return replace(fit, terminal=replace(fit.terminal, _kept=fit._kept))

    def why_not_converged(self, rows: HistoryRows, found: core.Estimate) -> str:
        if not found.details["association_is_infinite"]:
            return super().why_not_converged(rows, found)
        return (
            f"The fit did not converge, so its numbers are NaN. The association seems to be "
            f"infinite: the frailty all but decides who has the "
            f"{count(rows.terminal.sum(), 'terminal event')}, as happens when they are few. Hold "
            "it at a value, as with association=1."
        )

    def diagnose(self, rows: HistoryRows, found: core.Estimate) -> Iterator[Warning]:
        yield from super().diagnose(rows, found)
        if found.details["frailty_variance"] == 0:
            yield DataWarning(
                "The frailty's variance tends to 0: the subjects differ no more than by chance. "
                "So the association is not identified, and both parts are fitted without a frailty."
            )
        elif np.isnan(found.details["association"]):
            yield DataWarning(
                "The frailty's variance does not differ significantly from 0, so the association "
                "is not identified. The terminal event is fitted without the frailty. To assume an "
                "association, give its value, as with association=1."
            )
        elif abs(found.details["association"]) > LARGE_ASSOCIATION:
            yield DataWarning(
                f"The association is {found.details['association']:.3g}, so large that the frailty "
                "all but decides who has the terminal event. The likelihood may have other maxima, "
                "and the hazard ratios mean little. Compare a fit with association=1."
            )


joint_frailty = function_of(JointFrailty)
