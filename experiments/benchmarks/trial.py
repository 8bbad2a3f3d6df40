"""`mean_regression`, also beside R's mets, and `jaxsurv power` as a whole command."""

from functools import partial

import numpy as np
import pandas as pd

import jaxsurv as js
from experiments.benchmarks.harness import SCRIPT, command, in_r, ms, peak_gigabytes, timed, warm

P = 5
TERMS = " + ".join(f"x{k}" for k in range(P))
RECREG = f"""
data$status <- data$event + 2 * data$died
fit <- function() recreg(Event(start, stop, status) ~ {TERMS} + cluster(id), data,
                         cause = 1, death.code = 2, cens.code = 0)
found <- summary(fit())$coef
cat(median(replicate(3, system.time(fit())[["elapsed"]])), found[, 1], found[, 2])
"""
TRIAL = (
    "-n 400 -n 800 -n 1200 -n 1600 -n 2000 --rate 1 --rate-ratio 0.8 --follow-up 2 --accrual 1 "
    "--heterogeneity 1 --death-rate 0.15 --dropout-rate 0.05 --no-progress"
)


def problem(n):
    """Three recurrences for each subject on average, with a frailty that they share with death."""
    random = np.random.default_rng(0)
    x, frailty = random.normal(size=(n, P)), random.gamma(2, 0.5, n)
    death, end = random.exponential(6 / frailty), random.uniform(1, 3, n)
    exit = np.minimum(death, end)
    mean = frailty * exit * np.exp(x @ np.full(P, 0.1))
    who = np.append(random.choice(n, 3 * n, p=mean / mean.sum()), np.arange(n))
    event = np.arange(4 * n) < 3 * n
    data = pd.DataFrame(x[who], columns=TERMS.split(" + ")).assign(
        id=who,
        stop=exit[who] * np.where(event, random.random(4 * n), 1),
        event=1 * event,
        died=1 * (~event & (death < end)[who]),
    )
    data = data.sort_values(["id", "stop"])
    data["start"] = data.groupby("id").stop.shift(fill_value=0)
    formula = f"Surv(start, stop, event) ~ {TERMS}"
    return data, partial(js.mean_regression, formula, data, id="id", terminal="died")


def mean_regression():
    _, fit = problem(100_000)
    what = f"`mean_regression`, 100,000 subjects, 300,000 events, p = {P}"
    yield f"{what}, first fit, with compiling", ms(timed(fit)[1]), ""
    yield f"{what}, warm", ms(warm(fit, 3)), "3 s"
    yield f"{what}, peak memory", f"{peak_gigabytes():.2f} GB", "1.5 GB"


def against_mets():
    data, fit = problem(10_000)
    theirs, *numbers = in_r("mets", RECREG, data)
    found = fit()
    np.testing.assert_allclose(found.coef, numbers[:P], atol=1e-6)
    np.testing.assert_allclose(found.se, numbers[P:], rtol=1e-3)
    what = f"`mean_regression`, 10,000 subjects, 30,000 events, p = {P}, warm; R's `mets::recreg`"
    yield what, f"{ms(warm(fit, 5))}; {ms(theirs)}", "faster"


def power():
    for model in "cox", "mean_regression", "negative_binomial":
        seconds, _ = command(SCRIPT, "power", "--model", model, *TRIAL.split())
        what = (
            f"`jaxsurv power` of `{model}`, 5 sizes up to 2,000 subjects, 1,000 trials each, cold"
        )
        yield what, f"{seconds:.0f} s", "60 s"


CASES = [mean_regression, against_mets, power]
