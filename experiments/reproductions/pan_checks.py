"""The level and the power of ``check()``, and the coverage of the baseline's limits.

The data are like those of Pan's Table 1: 200 pairs, with a gamma effect of mean 2 and variance 1.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxsurv as js
from experiments.reproductions.common import HERE, show

PAIRS, END, NULL_PATHS = 200, 0.625, 199
TIMES = np.array([0.1, 0.3, 0.6])
RANDOM = {"random": "x", "frailty_variance": 1}

# The true hazard but for x's random effect, and the options of the fit.
SCENARIOS = {
    "right, random effect": (lambda z: 1 + z, RANDOM),
    "right, x left out": (lambda z: 1 + z, {}),
    "square fitted as linear": (lambda z: 1 + 4 * (2 * z - 1) ** 2, RANDOM),
}


def simulate(hazard, random):
    (z, x), pair = random.random((2, 2 * PAIRS)), np.arange(2 * PAIRS) // 2
    effect = random.gamma(4, 0.5, PAIRS)[pair]
    time = random.exponential(1 / (hazard(z) + effect * x))
    end = np.minimum(random.uniform(0, END / 0.4, 2 * PAIRS), END)
    columns = {"time": np.minimum(time, end), "event": time <= end}
    return pd.DataFrame(columns | {"z": z, "x": x, "pair": pair})


def replicate(name, number):
    """Whether each test rejects at 5%, and whether the limits cover; None if the fit fails."""
    hazard, options = SCENARIOS[name]
    data = simulate(hazard, np.random.default_rng([list(SCENARIOS).index(name), number]))
    with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
        fit = js.additive_hazards("Surv(time, event) ~ z", data, cluster="pair", **options)
    if not fit.converged:
        return None
    found = (fit.check(n_resamples=NULL_PATHS, seed=number).p <= 0.05).add_prefix("rejects ")
    if name == "right, random effect":  # elsewhere the true baseline is not t
        limits = fit.baseline(TIMES)
        covers = (limits.lower <= TIMES) & (limits.upper >= TIMES)
        found = pd.concat([found, covers.add_prefix("covers at ")])
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    count = parser.parse_args().replicates
    rows = []
    for name in SCENARIOS:
        # A power near 1 needs fewer replicates than a level.
        numbers = range(count if name.startswith("right") else count // 5)
        found = [replicate(name, number) for number in numbers]
        fits = pd.DataFrame([one for one in found if one is not None])
        for figure, share in fits.mean().items():
            error = np.sqrt(share * (1 - share) / len(fits))
            rows.append((name, figure, share, error, len(fits), len(found) - len(fits)))
    table = pd.DataFrame(rows, columns=["model", "figure", "value", "mc_se", "fits", "failed"])
    table.to_csv(HERE / "pan_checks.csv", index=False, float_format="%.4f")
    show(table.round(3))


if __name__ == "__main__":
    main()
