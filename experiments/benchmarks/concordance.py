"""Harrell's C after a Cox fit, beside R's survival and lifelines."""

from functools import partial

import numpy as np

import jaxsurv as js
from experiments.benchmarks.cox import ROWS, P, problem
from experiments.benchmarks.harness import in_r, ms, peer, warm

WHAT = f"concordance and its error, {ROWS:,} rows"
IN_R = """
fit <- coxph({formula}, data)
run <- function() concordance(fit, cluster = data$id)
found <- run()
seconds <- median(replicate(3, system.time(run())[["elapsed"]]))
cat(seconds, found$concordance, sqrt(found$var))
"""


def against_r():
    data = problem()[0]
    data = data.assign(id=data.index // 2, start=data["time"] // 2)
    for kind, response in ("clustered", "time"), ("with delayed entry", "start, time"):
        formula = f"Surv({response}, event) ~ {' + '.join(data.columns[:P])}"
        theirs, *numbers = in_r("survival", IN_R.format(formula=formula), data)
        fit = js.cox(formula, data, cluster="id")
        np.testing.assert_allclose(fit.concordance(), numbers, rtol=1e-6)
        yield f"{WHAT}, {kind}; R's", f"{ms(warm(fit.concordance, 5))}; {ms(theirs)}", "1 s"
    yield f"{WHAT}, as new data", ms(warm(partial(fit.concordance, data), 5)), "1 s"


def against_lifelines():
    index = peer("lifelines").utils.concordance_index
    data, fit = problem()
    fit = fit()
    other = partial(index, data["time"], -fit.predict(), data["event"])
    np.testing.assert_allclose(other(), fit.concordance().statistic, rtol=1e-9)
    seconds = f"{ms(warm(fit.concordance, 5))}; {ms(warm(other, 1))}"
    yield f"{WHAT}; lifelines', without an error", seconds, "1 s"


CASES = [against_r, against_lifelines]
