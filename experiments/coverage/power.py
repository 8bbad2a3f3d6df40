"""The simulated power of the negative binomial test without deaths, beside the usual formula.

    python -m experiments.coverage.power

With n subjects in an arm whose mean count is μ, the log of its rate has the large-sample variance
(1 / μ + dispersion) / n. The script writes power.csv beside this file.
"""

from pathlib import Path

import numpy as np
from scipy.stats import norm

import jaxsurv as js

RATE, RATIO, FOLLOW_UP, DISPERSION, TRIALS = 0.8, 0.7, 2, 1, 1000
SIZES = np.array([200, 400, 600])


def main():
    trial = {"rate": RATE, "rate_ratio": RATIO, "follow_up": FOLLOW_UP, "heterogeneity": DISPERSION}
    found = js.study.power("negative_binomial", SIZES, replicates=TRIALS, **trial)
    variance = 2 * sum(1 / (RATE * ratio * FOLLOW_UP) + DISPERSION for ratio in (1, RATIO))
    shift, critical = abs(np.log(RATIO)) * np.sqrt(SIZES / variance), norm.isf(0.025)
    formula = norm.sf(critical - shift) + norm.sf(critical + shift)

    table = found.to_frame().droplevel(["model", "arm"])[["power", "failed"]]
    table["formula"], table["mc_se"] = formula, np.sqrt(formula * (1 - formula) / TRIALS)
    table.round(4).to_csv(Path(__file__).with_suffix(".csv"))
    print(table, found.size(), sep="\n")
    print("The formula's size:", variance * ((critical + norm.ppf(0.8)) / np.log(RATIO)) ** 2)
    assert (abs(table.power - table.formula) < 3 * table.mc_se).all()


if __name__ == "__main__":
    main()
