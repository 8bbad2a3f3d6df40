"""The limits of `joint_frailty`, the levels of its tests, and the bias of too few pieces.

Writes joint_frailty.csv beside this file, with a row for each cell and quantity. Name cells to run
only those; the table keeps the rows of the others.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js

FORMULA = "Surv(stop, event) ~ arm + score + idle"
GAMMA, ALPHA = np.array([-0.4, 0.3, 0]), np.array([-0.3, 0.4, 0])
SANDWICH, STEEP = {"variance": "sandwich"}, {"shapes": (0.5, 0.5), "n": 4000}

# The number of data sets, the design, the model and its options. The steep cells fit the same few
# large data sets, to compare their biases. They are too few to tell a coverage.
CELLS = {
    "constant baselines": (1000, {}, js.joint_frailty, {}),
    "constant baselines, sandwich": (1000, {}, js.joint_frailty, SANDWICH),
    "falling rate, rising hazard": (1000, {"shapes": (0.6, 2)}, js.joint_frailty, {}),
    "variance 2, association 2": (500, {"theta": 2, "kappa": 2}, js.joint_frailty, {}),
    "few deaths": (300, {"hazard": 0.02}, js.joint_frailty, {}),
    "no frailty": (300, {"theta": 0}, js.joint_frailty, {}),
    "curves and checks": (400, {}, js.joint_frailty, {}),
    "huang_wang": (500, {}, js.huang_wang, SANDWICH),
    "recurrent_aft": (300, {}, js.recurrent_aft, {}),
} | {f"steep, {k} pieces": (5, STEEP, js.joint_frailty, {"pieces": k}) for k in (5, 20, 60)}


def simulate(random, n=400, theta=1, kappa=1, hazard=0.2, shapes=(1, 1)):
    """Follow subjects for 1 to 3 years. The baselines are Weibull's, of these `shapes`.

    Over the first two years, the mean baseline rate is 1 and the mean baseline hazard is `hazard`.
    """
    x = np.column_stack([np.arange(n) % 2, random.normal(size=n), random.random(n) < 0.5])
    frailty = random.gamma(1 / theta, theta, n) if theta else np.ones(n)
    risk = 2 * hazard * frailty**kappa * np.exp(x @ ALPHA)
    death, end = 2 * (random.exponential(size=n) / risk) ** (1 / shapes[1]), random.uniform(1, 3, n)
    exits = pd.DataFrame(x, columns=["arm", "score", "idle"])
    exits = exits.assign(id=range(n), stop=np.minimum(death, end))
    mean = 2 * frailty * np.exp(x @ GAMMA) * (exits.stop / 2) ** shapes[0]
    events = exits.loc[exits.index.repeat(random.poisson(mean))]
    events = events.assign(stop=events.stop * random.random(len(events)) ** (1 / shapes[0]))
    return pd.concat([events.assign(event=1, dead=0), exits.assign(event=0, dead=death < end)])


def outcomes(fit, theta=1, kappa=1, **_):
    """One fit's errors, and whether its limits cover. A test covers if it does not reject."""
    rows = [("joint test", np.nan, np.heaviside(fit.joint_test("idle").p - 0.05, 1))]
    if fit.model == "joint_frailty":
        parts = {"rate": fit.to_frame(), "hazard": fit.terminal.to_frame()}
        tables = [t.rename(index=f"{name}: {{}}".format) for name, t in parts.items()]
        table = pd.concat([*tables, fit.frailty().rename(columns={"estimate": "coef"})])
        truth = np.array([*GAMMA, *ALPHA, theta, kappa if theta else np.nan])
        covers = np.heaviside((truth - table.lower) * (table.upper - truth), 1)
        rows += zip(table.index, table.coef - truth, covers, strict=True)
    return rows


def after_the_fit(fit):
    """The same for the curves at two years and for the checks, in the default design."""
    new, rows = pd.DataFrame({"arm": [0], "score": 0, "idle": 0}), []
    for name, part, truth in ("rate", fit, 2), ("hazard", fit.terminal, 1 / 1.4):
        value, _, lower, upper = part.curves(new).to_frame([2]).iloc[0]
        rows.append((f"{name}: curve", value - truth, 1.0 * (lower <= truth <= upper)))
        tests = part.check(n_resamples=400).p
        rows += [
            (f"{name}: check of {term}", np.nan, 1.0 * (p > 0.05)) for term, p in tests.items()
        ]
    return rows


def run(name):
    replicates, design, model, options = CELLS[name]
    rows, deaths, failed = [], [], 0
    for seed in range(replicates):
        data = simulate(np.random.default_rng(seed), **design)
        fit = model(FORMULA, data, id="id", terminal="dead", **options)
        rows += after_the_fit(fit) if name == "curves and checks" else outcomes(fit, **design)
        deaths.append(fit.terminal.n_events)
        failed += not fit.converged
    found = pd.DataFrame(rows, columns=["quantity", "error", "covers"]).groupby(
        "quantity", sort=False
    )
    table = found.agg(
        bias=("error", "mean"),
        sd=("error", "std"),
        coverage=("covers", "mean"),
        with_limits=("covers", "count"),
    )
    table = table.assign(replicates=replicates, failed=failed, deaths=round(np.mean(deaths)))
    return pd.concat({name: table}, names=["cell"]).round(3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", default=list(CELLS))
    path = Path(__file__).with_suffix(".csv")
    warnings.simplefilter("ignore", js.DataWarning)
    warnings.simplefilter("ignore", js.ConvergenceWarning)
    for name in parser.parse_args().cells:
        print((table := run(name)).to_string(), flush=True)
        if path.exists():
            others = pd.read_csv(path, index_col=[0, 1]).drop(name, errors="ignore")
            table = pd.concat([others, table])
        table.to_csv(path)


if __name__ == "__main__":
    main()
