"""Standardised curves and predictions after a large fit."""

import numpy as np
import pandas as pd

import jaxsurv as js
from experiments.benchmarks.harness import in_r, ms, peak_gigabytes, timed

ROWS, P = 100_000, 5
TIMES = np.linspace(0.02, 2, 100)
SURVFIT = """
fit <- coxph(Surv(time, event) ~ ., data)
seconds <- system.time(curves <- sapply(0:1, function(value) {
    each <- survfit(fit, transform(data, treat = value), se.fit = FALSE)
    rowMeans(summary(each, times = seq(0.02, 2, length.out = 100))$surv)
}))[["elapsed"]]
cat(seconds, curves)
"""


def problem(model, rows=ROWS):
    """Fit a treatment and four other covariates, with 30% censored and no ties."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((rows, P - 1))).add_prefix("x")
    data["treat"] = rng.integers(0, 2, rows)
    formula = f"Surv(time, event) ~ {' + '.join(data)}"
    time, end = rng.exponential(1 / (0.3 + 0.2 * data.sum(axis=1))), rng.uniform(0, 4, rows)
    data = data.assign(time=np.minimum(time, end), event=1 * (time <= end))
    return data, model(formula, data)


def standardised(model):
    data, fit = problem(model)
    table, seconds = timed(lambda: fit.standardise("treat").to_frame(TIMES))
    assert table["se"].gt(0).all()
    what = f"`{model.__name__}`, {ROWS:,} rows, first call"
    measured = f"{seconds:.1f} s, {peak_gigabytes():.2f} GB"
    yield f"{what}: two standardised curves with limits at 100 times", measured, "20 s, 2 GB"
    for size in ROWS // 10, ROWS:
        seconds = timed(lambda size=size: fit.predict_survival(data[:size], TIMES))[1]
        yield f"{what}: `predict_survival` of {size:,} rows at 100 times", ms(seconds), "linear"


def after_aft():
    yield from standardised(js.aft)


def after_cox():
    yield from standardised(js.cox)


def after_additive_hazards():
    yield from standardised(js.additive_hazards)


def against_r():
    data, fit = problem(js.cox, 5_000)
    theirs, *curves = in_r("survival", SURVFIT, data)
    table, ours = timed(lambda: fit.standardise("treat").to_frame(TIMES))
    np.testing.assert_allclose(table["survival"], curves, rtol=1e-5)
    what = "`cox`, 5,000 rows: two standardised curves with limits; R's survfit, without limits"
    yield what, f"{ms(ours)}; {ms(theirs)}", ""


CASES = [after_aft, after_cox, after_additive_hazards, against_r]
