"""Every regression on extreme data, and many fits in one process. Prints Markdown tables.

The data have no effects. So a fit passes if all its z values are plausible, or if it says that it
has no answer.
"""

import gc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js
from experiments.reproductions.common import show

INTERVALS, SUBJECTS = "Surv(start, stop, event)", {"id": "id"}
JOINT = SUBJECTS | {"terminal": "terminal"}
MODELS = {
    "aft": ("Surv(stop - start, event)", {"cluster": "id"}),
    "gap_aft": (INTERVALS, SUBJECTS),
    "gap_trend": (INTERVALS, SUBJECTS),
    "negative_binomial": (INTERVALS, {"id": "id"}),
    "mean_regression": (INTERVALS, JOINT),
    "recurrent_aft": (INTERVALS, JOINT),
    "huang_wang": (INTERVALS, JOINT | {"variance": "sandwich"}),
    "joint_frailty": (INTERVALS, JOINT),
    "additive_hazards": (INTERVALS, SUBJECTS),
    "cox": (INTERVALS, SUBJECTS),
}


def simulate(n, rate, extra=0, seed=0):
    """Poisson recurrences until death or censoring. Subject 0 has `extra` more."""
    random = np.random.default_rng(seed)
    death, end = random.exponential(2, n), random.uniform(0.5, 2, n)
    exit = np.minimum(death, end)
    exit[0] += extra / rate
    subject = np.repeat(np.arange(n), random.poisson(rate * exit))
    events = pd.DataFrame({"id": subject, "stop": exit[subject] * random.random(len(subject))})
    exits = pd.DataFrame({"id": range(n), "stop": exit, "event": 0, "terminal": (death < end) * 1})
    data = pd.concat([events.assign(event=1, terminal=0), exits]).sort_values(["id", "stop"])
    return data.assign(start=data.groupby("id").stop.shift(fill_value=0)).reset_index(drop=True)


def fit(name, data, p):
    """With `p` normal covariates, which change between rows for `gap_trend` alone."""
    response, options = MODELS[name]
    x = pd.DataFrame(np.random.default_rng(1).normal(size=(len(data), p))).add_prefix("x")
    x = x if name == "gap_trend" else x.iloc[data.id].reset_index(drop=True)
    return getattr(js, name)(f"{response} ~ {' + '.join(x)}", data.join(x), **options)


def outcome(name, data, p):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = fit(name, data, p)
        except js.DataError:
            return "`DataError`"
    if not result.converged:
        return "not converged"
    return f"largest z {result.to_frame().z.abs().max():.1f}" + ", with a caution" * bool(caught)


def megabytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 // 10**6


def memory_over(names, fewest, most):
    """The memory held in the course of 1,000 fits, of sizes that are uniform in their log."""
    sizes, memory = np.random.default_rng(2).permutation(np.geomspace(fewest, most, 1000)), {}
    for number, n in enumerate(sizes, 1):
        fit(names[number % len(names)], simulate(round(n), 2, seed=number), 2)
        if number % 250 == 0:
            memory[f"{number:,}"] = f"{megabytes():,} MB"
    return memory


def main():
    cases = {
        "50 covariates": (simulate(600, 2), 50),
        "one subject has half the rows": (simulate(150, 1, extra=280), 2),
        "99% of rows censored": (simulate(4000, 0.011), 2),
    }
    table = {name: {c: outcome(name, *case) for c, case in cases.items()} for name in MODELS}
    show(pd.DataFrame(table).T.reset_index(names="model"))

    warnings.simplefilter("ignore")
    series = {
        "all models in turn, 90 to 128 subjects": memory_over(list(MODELS), 90, 128),
        "then `aft`, 30 to 3,000 subjects": memory_over(["aft"], 30, 3000),
    }
    show(pd.DataFrame(series).T.reset_index(names="memory after so many fits"))


if __name__ == "__main__":
    main()
