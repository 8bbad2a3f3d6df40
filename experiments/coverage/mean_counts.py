"""The limits and tests of `mean_regression`, and the level of `logrank_test` with `terminal`.

    python -m experiments.coverage.mean_counts

It writes mean_counts.csv beside this file. The mean count is proportional in every design, though
the arm doubles the hazard of death and a frailty links the deaths to the recurrences. The arm has
no effect on the mean count, so a test of it should reject in 5% of the data sets.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js

N, THETA, DOSE, TIME = 400, 0.5, 0.4, 1.5
CHECKED = 250  # data sets of each design, as the check takes as long as all the rest
RESPONSE = "Surv(stop, event)"
SUBJECTS = {"id": "id", "terminal": "died"}
BY_ARM = {"censoring_strata": "arm"}
# Each design has the settings of `simulate` and the options of the fit.
DESIGNS = {
    "plain": ({}, {}),
    "exits at quarterly visits": ({"visits": 0.25}, {}),
    "drop-out in one arm, censoring_strata": ({"dropout": 0.6}, BY_ARM),
    "200 pairs, weights from 1 to 3": ({"size": 2}, {"cluster": "pair", "weights": "w"}),
    "drop-out in one arm, ignored": ({"dropout": 0.6}, {}),
}


def simulate(random, size=1, dropout=0.0, visits=0.0):
    """Draw subjects whose mean count is 3 (1 − exp(−t / 2)) exp(0.4 dose).

    With a gamma frailty ν and the hazard νh of death, the mean of ν among the living times their
    share is (1 + θht)^(−1/θ − 1). The rate is divided by that, and is drawn by thinning.
    """
    pair = np.arange(N) // size
    arm, dose = pair % 2, random.uniform(-1, 1, N)
    frailty = random.gamma(1 / THETA, THETA, N)[pair]
    hazard = 0.15 * 2.0**arm * np.exp(0.3 * dose)
    death = random.exponential(1 / (frailty * hazard))
    end = np.minimum(random.uniform(1, 3, N), random.exponential(1 / (0.05 + dropout * arm)))

    def recorded(time):
        return np.ceil(time / visits) * visits if visits else time

    def rate(t, i):
        selection = (1 + THETA * hazard[i] * t) ** (1 / THETA + 1)
        return frailty[i] * 1.5 * np.exp(DOSE * dose[i]) * selection

    end, everyone = recorded(end), np.arange(N)
    alive = np.minimum(death, end)
    most = rate(alive, everyone)
    who = everyone.repeat(random.poisson(most * alive))
    time = alive[who] * random.random(len(who))
    kept = most[who] * random.random(len(who)) < rate(time, who) * np.exp(-time / 2)
    each = pd.DataFrame({"id": everyone, "arm": arm, "dose": dose, "pair": pair})
    each["w"] = random.integers(1, 4, N)
    exits = each.assign(stop=np.minimum(recorded(death), end), event=False, died=death <= end)
    return pd.concat([each.iloc[who[kept]].assign(stop=time[kept], event=True, died=False), exits])


def figures(data, options, checked):
    fit = js.mean_regression(f"{RESPONSE} ~ arm + dose", data, **SUBJECTS, **options)
    limits, mean = fit.conf_int(), 3 * (1 - np.exp(-TIME / 2))
    curve = fit.curves(pd.DataFrame({"arm": [1], "dose": [0]})).to_frame(TIME).iloc[0]
    shared = {name: value for name, value in options.items() if name not in BY_ARM}
    test = js.logrank_test(f"{RESPONSE} ~ arm", data, **SUBJECTS, **shared)
    found = {
        "deaths": data.died.sum() / N,
        "bias of arm": fit.coef["arm"],
        "covers arm": limits.lower["arm"] < 0 < limits.upper["arm"],
        "covers dose": limits.lower["dose"] < DOSE < limits.upper["dose"],
        "covers mean count": curve.lower < mean < curve.upper,
        "score test": fit.score_test("arm").p < 0.05,
        "log-rank": test.p < 0.05,
    }
    if checked:
        found["check"] = 1.0 * (fit.check("model", n_resamples=199).p["overall"] <= 0.05)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    replicates, table = parser.parse_args().replicates, {}
    warnings.simplefilter("ignore", js.DataWarning)
    for number, (name, (settings, options)) in enumerate(DESIGNS.items()):
        random = np.random.default_rng(number)
        found = [
            figures(simulate(random, **settings), options, k < CHECKED) for k in range(replicates)
        ]
        table[name] = {"data sets": replicates, **pd.DataFrame(found).mean().round(3)}
        print(name, table[name], flush=True)
    frame = pd.DataFrame.from_dict(table, orient="index").rename_axis("design")
    frame.to_csv(Path(__file__).with_suffix(".csv"))


if __name__ == "__main__":
    main()
