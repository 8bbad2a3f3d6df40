"""Coverage when every covariate is discrete and times are rounded up to a coarse grid.

Prints a Markdown table. Rounding biases any rank estimate, which no standard error can allow for,
so coverage is given both of the true coefficient and of the mean estimate.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxsurv as js

# The grid's step is a share of the baseline median.
CELLS = [
    (rows, step, beta, algorithm)
    for beta in [(0.5, 0.0), (0.3, -0.3)]
    for rows, step, algorithm in [
        (200, 1 / 4, "auto"),
        (1000, 1 / 12, "auto"),
        (1000, 1 / 4, "auto"),
        (10_000, 1 / 12, "auto"),
        (10_000, 1 / 4, "sorted"),
    ]
]


def simulate(random, rows, step, beta):
    x = np.column_stack([random.integers(0, 2, rows), random.integers(0, 3, rows)])
    true = np.exp(x @ beta + random.normal(size=rows))
    end = step * random.integers(1, round(6 / step) + 1, rows)
    time = np.minimum(step * np.ceil(true / step), end)
    return pd.DataFrame({"time": time, "event": true <= end, "a": x[:, 0], "b": x[:, 1]})


def summarise(fits, beta):
    good = [fit for fit in fits if fit.converged]
    coef, se = np.array([fit.coef for fit in good]), np.array([fit.se for fit in good])
    mean = coef.mean(axis=0)
    covered = [(np.abs(coef - centre) <= 1.96 * se).mean(axis=0) for centre in (beta, mean)]
    figures = mean - beta, coef.std(axis=0, ddof=1), se.mean(axis=0), *covered
    warned = np.mean([any("heavily tied" in note for note in fit.notes) for fit in fits])
    return [*(f"{a:.3f}, {b:.3f}" for a, b in figures), f"{warned:.0%}", len(fits) - len(good)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", js.DataWarning)
    figures = "bias | SD | mean SE | covers β | covers mean | warned | failed"
    print(f"| β | rows | step | algorithm | {figures} |\n" + "|---" * 11 + "|")
    for rows, step, beta, algorithm in CELLS:
        random = np.random.default_rng(1)
        data = (simulate(random, rows, step, beta) for _ in range(options.replicates))
        fits = [js.aft("Surv(time, event) ~ a + b", one, algorithm=algorithm) for one in data]
        cells = [f"{beta[0]}, {beta[1]}", f"{rows:,}", f"1/{1 / step:.0f}", algorithm]
        cells += summarise(fits, beta)
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
