"""Additive hazards: large fits, a cell of Pan's Table 1, and Lin and Ying beside timereg."""

import math
from functools import partial

import numpy as np
import pandas as pd

import jaxsurv as js
from experiments.benchmarks.harness import in_r, ms, peak_gigabytes, study, warm

TIMEREG = """
fit <- function() aalen(Surv(time, event) ~ const(z) + const(x), data, clusters = data$cluster,
                        n.sim = 0, max.clust = NULL, max.time = max(data$time))
seconds <- system.time(found <- fit())[["elapsed"]]
cat(seconds, found$gamma, sqrt(diag(found$robvar.gamma)))
"""


def simulate(rows):
    """Clusters of five with a gamma effect, as in Pan's tables, and no tied times."""
    random = np.random.default_rng(0)
    (z, x), cluster = random.random((2, rows)), np.arange(rows) // 5
    time = random.exponential(1 / (1 + z + random.gamma(4, 0.5, rows)[cluster] * x))
    end = random.uniform(0, 1.2, rows)
    columns = {"time": np.minimum(time, end), "event": 1 * (time <= end)}
    return pd.DataFrame(columns | {"z": z, "x": x, "cluster": cluster})


def random_effect_seconds(rows):
    options = {"cluster": "cluster", "random": "x", "frailty_variance": 1}
    fit = partial(js.additive_hazards, "Surv(time, event) ~ z", simulate(rows), **options)
    found = fit()
    assert (abs(found.coef - [1, 2]) < 4 * found.se).all()
    return warm(fit, repeats=3)


def large():
    seconds = random_effect_seconds(100_000)
    yield "a random effect of a continuous X, 100,000 rows, warm", f"{seconds:.2f} s", "3 s"
    yield "the peak memory of that process", f"{peak_gigabytes():.2f} GB", "1 GB"


def growth():
    few, many = 25_000, 200_000  # both are padded by the same share
    ratio = random_effect_seconds(many) / random_effect_seconds(few)
    limit = many * math.log(many) / (few * math.log(few))
    yield (
        f"the time of {many:,} rows over that of {few:,}",
        f"{ratio:.1f}",
        f"{limit:.1f} (N log N)",
    )


def cell():
    seconds, _ = study("pan_table1", "frailty=gamma censored=0.35 n=400 K=5", "additive", 1000)
    yield "1,000 replicates with n = 400 and K = 5, as a whole command", f"{seconds:.0f} s", "60 s"


def timereg():
    data = simulate(20_000)
    fit = partial(js.additive_hazards, "Surv(time, event) ~ z + x", data, cluster="cluster")
    theirs, *figures = in_r("timereg", TIMEREG, data)
    found = fit()
    np.testing.assert_allclose([*found.coef, *found.se], figures, rtol=1e-5)
    ours = warm(fit)
    yield (
        "Lin and Ying's model with cluster-robust errors, 20,000 rows, warm, against timereg",
        f"{ms(ours)} against {theirs:.1f} s: {theirs / ours:,.0f} times faster",
        "10 times",
    )


CASES = [large, growth, cell, timereg]
