"""How far the sorted path of `aft` is from the pairs, with many terms and with rare ones."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import jaxsurv as js
from experiments.reproductions.common import show


def exposures(random, rows, terms, rarest=0.01, longest=0.2):
    """Indicators of prevalence up to 50%. By default, 10% of the rows have an event."""
    x = 1.0 * (random.random((rows, terms)) < np.geomspace(rarest, 0.5, terms))
    return x, x @ np.linspace(-0.3, 0.3, terms), longest


def centres(random, rows, terms):
    """A factor of unequal levels, and 35% events."""
    share = np.geomspace(1, 8, terms + 1)
    x = np.eye(terms + 1)[random.choice(terms + 1, rows, p=share / share.sum())][:, 1:]
    return x, x @ random.normal(0, 0.3, terms), 1.0


def normal(random, rows, terms):
    """Continuous terms, and half of the rows with an event."""
    x = random.normal(size=(rows, terms))
    return x, x @ random.normal(0, 0.1, terms), 1.6


def simulate(design, rows, terms, seed=0):
    """Exponential times under uniform censoring, drawn until every estimate is finite."""
    random = np.random.default_rng(seed)
    while True:
        x, effect, longest = design(random, rows, terms)
        time, end = random.exponential(np.exp(effect)), random.uniform(0, longest, rows)
        if np.linalg.matrix_rank(np.insert(x[time <= end], 0, 1, axis=1)) > terms:
            data = pd.DataFrame(x).add_prefix("x")
            formula = "Surv(time, event) ~ " + " + ".join(data)
            return formula, data.assign(time=np.minimum(time, end), event=time <= end)


def fit(formula, data, **options):
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):  # of the rare groups
        return js.aft(formula, data, **options)


ALL = ["gehan", "logrank", "prentice-wilcoxon"]
# The design with its rows and terms, the number of data sets, and the rank weights.
CASES = {
    "20 indicators from 0.2%": ((partial(exposures, rarest=0.002), 20_000, 20), 1, ALL[:2]),
    "1 indicator of 1%": ((exposures, 2100, 1), 5, ALL),
    "1 indicator of 0.2%": ((partial(exposures, rarest=0.002), 11_000, 1), 7, ALL[:1]),
    "20 indicators from 1%": ((exposures, 2100, 20), 5, ALL),
    "30 centres": ((centres, 2100, 29), 3, ALL),
    "100 continuous terms": ((normal, 2100, 100), 1, ALL[:2]),
    "100 indicators from 0.5%": (
        (partial(exposures, rarest=0.005, longest=4), 2100, 100),
        1,
        ALL[:2],
    ),
}


def compare(design, count, rank_weight):
    """How far the standard errors and the estimates are from the pairs', sorted and by default."""
    found = []
    for seed in range(count):
        given = simulate(*design, seed)
        exact, *others = (
            fit(*given, rank_weight=rank_weight, algorithm=a) for a in ("pairs", "sorted", "auto")
        )
        apart = [(own.se / exact.se - 1, (own.coef - exact.coef) / exact.se) for own in others]
        found.append(np.abs(apart).max(axis=-1).ravel())
    return np.max(found, axis=0).round(3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(CASES), help="by default, all")
    for name in parser.parse_args().designs:
        design, count, weights = CASES[name]
        rows = [(name, weight, count, *compare(design, count, weight)) for weight in weights]
        figures = ["sorted se", "sorted estimate", "auto se", "auto estimate"]
        show(pd.DataFrame(rows, columns=["design", "weight", "sets", *figures]))


if __name__ == "__main__":
    main()
