"""`recurrent_aft` and `huang_wang`: two models of recurrences that death may cut short."""

import pandas as pd

from jaxsurv.data.histories import history_rows
from jaxsurv.models.recurrent import fitting
from jaxsurv.models.recurrent.result import JointResult, RecurrentResult


def recurrent_aft(
    formula: str,
    data: pd.DataFrame,
    *,
    id: str,
    terminal: str,
    event_model: str = "aft",
    terminal_model: str = "aft",
    terminal_rank_weight: str = "logrank",
    kernel: str = "logrank-gehan",
    method: str = "smooth",
    variance: str = "sandwich",
    n_resamples: int = 200,
    seed: int | None = 0,
) -> RecurrentResult:
    r"""Fit the times of recurrent events, when a related terminal event may end follow-up.

    .. math:: h_1(T_k) = \beta^\top Z + \varepsilon_k, \qquad h_2(D) = \eta^\top Z + \xi

    :math:`T_k` is the time from entry to the kth recurrence, and D that to the terminal event. The
    errors may depend on each other in any way. A positive coefficient means later events in every
    variant, so under "ph" η is minus Cox's.

    Parameters
    ----------
    formula : str
        With ``Surv(start, stop, event)``, ``Surv(stop, event)`` or ``Gap(length, event)`` on the
        left, where the event is a recurrence. Covariates must be fixed within a subject.
    data : DataFrame
    id : str
        The column of subjects.
    terminal : str
        The column that is 1 on a subject's last row if follow-up ended in the terminal event.
        It may be an expression, such as "status == 2".
    event_model : {"aft", "shift"}
        h₁ is the log of time, or time itself.
    terminal_model : {"aft", "shift", "ph", "po"}
        The same for h₂; or proportional hazards or odds, with h₂ unknown.
    terminal_rank_weight : {"logrank", "gehan"}
        For the terminal models "aft" and "shift".
    kernel : {"logrank-gehan", "gehan", "logrank"}
        Compare two subjects' counts up to their common exit; or their kth recurrences; or censor
        all subjects alike, as Ghosh and Lin do, which discards more.
    method : {"smooth", "exact"}
        Under induced smoothing, or unsmoothed.
    variance : {"sandwich", "jackknife", "perturbation", "bootstrap", "multiplier"}
        Each allows for the estimation of the terminal model.
    n_resamples, seed : int
        For a variance that resamples; any other ignores them. The jackknife leaves out each of at
        most `n_resamples` subjects.

    Examples
    --------
    >>> import jaxsurv as js
    >>> bladder = js.datasets.load("bladder").query("stop > 0 and treatment != 'pyridoxine'")
    >>> formula = "Surv(start, stop, event) ~ treatment + number + size"
    >>> fit = js.recurrent_aft(formula, bladder, id="id", terminal="terminal")
    >>> fit.coef.round(1).to_dict()
    {'treatment[T.thiotepa]': 0.7, 'number': -0.2, 'size': -0.0}

    References
    ----------
    Hsieh, Ding and Wang (2011), Biometrics. Ghosh and Lin (2003), Biometrics.
    """
    return fitting.fit_recurrent(
        formula,
        history_rows(formula, data, id=id, terminal=terminal),
        event_model=event_model,
        terminal_model=terminal_model,
        terminal_rank_weight=terminal_rank_weight,
        kernel=kernel,
        method=method,
        variance=variance,
        n_resamples=n_resamples,
        seed=seed,
    )


def huang_wang(
    formula: str,
    data: pd.DataFrame,
    *,
    id: str,
    terminal: str,
    ties: str = "breslow",
    variance: str = "bootstrap",
    n_resamples: int = 200,
    seed: int | None = 0,
) -> JointResult:
    r"""Fit the joint frailty model of recurrences and a terminal event.

    Given a subject's frailty ν, of any law, recurrences come at the rate
    :math:`\nu \lambda_0(t) e^{\gamma^\top Z}`, and the terminal event has the hazard
    :math:`\nu h_0(t) e^{\alpha^\top Z}`. `coef` is γ and ``terminal.coef`` is α: a positive one
    means more events, or earlier ones.

    Parameters
    ----------
    formula, data, id, terminal
        As in `recurrent_aft`.
    ties : {"breslow", "efron"}
        Tied recurrences enter the shape of the rate together, as in R's reReg, or one after
        another. The first is biased if they fall on a few visits, and then warns.
    variance : {"bootstrap", "multiplier", "sandwich", "jackknife"}
        Resample subjects; give them exponential weights; use their influences; or leave each out.
    n_resamples, seed : int
        As in `recurrent_aft`.

    References
    ----------
    Huang and Wang (2004), Journal of the American Statistical Association.
    """
    rows = history_rows(formula, data, id=id, terminal=terminal)
    return fitting.fit_frailty(formula, rows, ties, variance, n_resamples, seed)
