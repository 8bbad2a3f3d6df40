"""Trend in gap times. We know of no other package that fits it, so there is no peer."""

import numpy as np
import pandas as pd

import jaxsurv as js
from experiments.benchmarks.harness import peak_gigabytes, study, timed

FORMULA = "Gap(length, event) ~ episode"
BETA = 0.2


def simulate(n, end):
    """Liu's gaps with a linear trend, up to the time `end`."""
    noise = np.random.default_rng(0).normal(size=(n, 10)) / 4
    gap = np.exp(1 + BETA * np.arange(1, 11) + noise)
    start = gap.cumsum(axis=1) - gap
    subject, episode = np.nonzero(start < end)
    gap, left = gap[subject, episode], end - start[subject, episode]
    return pd.DataFrame({"id": subject, "length": np.minimum(gap, left), "event": gap < left})


def many_subjects():
    data = simulate(100_000, end=20)
    for call in ("first", "second"):
        fit, seconds = timed(lambda: js.gap_trend(FORMULA, data, id="id"))
        assert abs(fit.coef["episode"] - BETA) < 3 * fit.se["episode"]
        yield f"100,000 subjects, {fit.n_pairs:,} pairs, {call} call", f"{seconds:.1f} s", "5 s"
    yield "the same, peak memory", f"{peak_gigabytes():.2f} GB", "1 GB"


def one_long_history():
    length = np.exp(np.random.default_rng(1).normal(size=2_000))
    long = pd.DataFrame({"id": -1, "length": length, "event": np.arange(2_000) < 1_999})
    data = pd.concat([simulate(10_000, end=12), long])
    fit, seconds = timed(lambda: js.gap_trend(FORMULA, data, id="id"))
    assert fit.converged
    what = f"one subject with 2,000 gaps among 10,000 with few, {fit.n_pairs:,} pairs"
    yield what, f"{seconds:.1f} s, {peak_gigabytes():.2f} GB", "no padding of the others"


def too_many_pairs():
    data = pd.DataFrame({"id": 1, "length": np.ones(100_000), "event": 1})

    def refused():
        try:
            js.gap_trend(FORMULA, data, id="id")
        except js.DataError as error:
            return "limit" in str(error)

    js.gap_trend  # noqa: B018  (imports the model, which is no part of the refusal)
    was_refused, seconds = timed(refused)
    assert was_refused
    yield "refusing one subject with 100,000 gaps", f"{seconds:.2f} s", "at once"


def study_cell():
    seconds, _ = study("liu_table2", "n=100 C=20 as_published=true", "weak", 500)
    yield "Liu's Table 2, C = 20: 500 replicates of 200 resamples", f"{seconds:.1f} s", "30 s"


CASES = [many_subjects, one_long_history, too_many_pairs, study_cell]
