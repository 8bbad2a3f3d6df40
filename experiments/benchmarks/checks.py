"""The check of a model's assumption over time, after a large fit."""

from functools import partial

import numpy as np

import jaxsurv as js
from experiments.benchmarks.aft import simulate
from experiments.benchmarks.harness import peak_gigabytes, timed

ROWS, P = 100_000, 5


def measure(model):
    data = simulate(ROWS, P)
    data["time"] = np.ceil(365 * data["time"])
    fit = model(f"Surv(time, event) ~ {' + '.join(data.columns[:P])}", data)
    before = peak_gigabytes()
    _, seconds = timed(partial(fit.check, "model"))
    found = f"{seconds:.1f} s; {peak_gigabytes():.2f} GB, of which the fit took {before:.2f}"
    yield f"Check of {model.__name__}, {ROWS:,} rows, p = {P}, cold", found, ""


def of_aft():
    yield from measure(js.aft)


def of_cox():
    yield from measure(js.cox)


def of_additive_hazards():
    yield from measure(js.additive_hazards)


CASES = [of_aft, of_cox, of_additive_hazards]
