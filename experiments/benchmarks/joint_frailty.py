"""The joint frailty model. Its peer, R's frailtypack, is not in Debian."""

from functools import partial

import numpy as np

import jaxsurv as js
from experiments.benchmarks.harness import peak_gigabytes, timed, warm
from experiments.coverage.joint_frailty import FORMULA, simulate


def large():
    data = simulate(np.random.default_rng(0), 10_000)
    fit = partial(js.joint_frailty, FORMULA, data, id="id", terminal="dead")
    result, cold = timed(fit)
    assert result.converged
    found = f"{warm(fit, 3):.1f} s warm; {cold:.1f} s cold, {peak_gigabytes():.2f} GB"
    yield f"10,000 subjects, {result.n_events:,} recurrences, p = 3", found, "3 s warm"


CASES = [large]
