"""The Cox model beside R's survival and lifelines."""

from functools import partial

import numpy as np

import jaxsurv as js
from experiments.benchmarks.aft import simulate
from experiments.benchmarks.harness import in_r, ms, peer, timed, warm

ROWS, P = 100_000, 10
WHAT = f"Cox, {ROWS:,} rows, p = {P}, warm"
# R's fit also finds the concordance, which cannot be turned off.
COXPH = """
fit <- function() coxph(Surv(time, event) ~ ., data)
found <- fit()
cat(median(replicate(5, system.time(fit())[["elapsed"]])), coef(found), sqrt(diag(vcov(found))))
"""


def problem():
    """Times in whole days, so that Efron's method has ties to work on."""
    data = simulate(ROWS, P)
    data["time"] = np.ceil(365 * data["time"])
    return data, partial(js.cox, f"Surv(time, event) ~ {' + '.join(data.columns[:P])}", data)


def against_r():
    data, fit = problem()
    theirs, *numbers = in_r("survival", COXPH, data)
    found, cold = timed(fit)
    np.testing.assert_allclose([*found.coef, *found.se], numbers, rtol=1e-6)
    yield f"Cox, {ROWS:,} rows, p = {P}, first fit, with compiling", ms(cold), ""
    yield f"{WHAT}; R's coxph", f"{ms(warm(fit, 5))}; {ms(theirs)}", "no slower"


def against_lifelines():
    model = peer("lifelines").CoxPHFitter()
    data, fit = problem()
    other, found = partial(model.fit, data, "time", "event"), fit()
    np.testing.assert_allclose(other().params_, found.coef, rtol=1e-4)
    np.testing.assert_allclose(other().standard_errors_, found.se, rtol=1e-4)
    yield f"{WHAT}; lifelines", f"{ms(warm(fit, 5))}; {ms(warm(other, 3))}", ""


CASES = [against_r, against_lifelines]
