"""The level of the tests in `anova`, and of those of `pool`.

    python -m experiments.coverage.terms

It keeps its summary in terms.csv, and prints it.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurv as js
from experiments.coverage import designs

# `b` has a linear effect, and the four levels of `site` have none.
RIGHT = "a + C(site) + bs(b, df=4)"
TESTS = {"factor": "C(site)", "non-linear part": "bs(b, df=4), non-linear part", "binary": "a"}
ROWS, UNEQUAL = {"rows": 200}, {"rows": 360, "clusters": 20, "spread": 1}
CLUSTERS, JACKKNIFE = {"cluster": "id"}, {"cluster": "id", "variance": "jackknife"}
# Each cell's design and model, with the settings of the one and the options of the other.
CELLS = [
    ("200 rows", "aft", ROWS, {}, 1000),
    ("200 rows", "cox", ROWS, {}, 1000),
    ("200 rows, sandwich", "cox", ROWS, CLUSTERS, 1000),
    ("200 rows", "additive_hazards", ROWS, {}, 500),
    ("20 unequal clusters, jackknife", "cox", UNEQUAL, JACKKNIFE, 500),
    ("20 unequal clusters, jackknife", "aft", UNEQUAL, JACKKNIFE, 150),
]
IMPUTATIONS = 5


def anova_rejects(random, model, settings, options):
    data = designs.times(random, model, **settings)[0]
    data["site"] = random.permutation(len(data)) % 4
    fit = getattr(js, model)(f"Surv(time, event) ~ {RIGHT}", data, **options)
    for test in "score", "wald":
        p = fit.anova(test=test).p if fit.converged else dict.fromkeys(TESTS.values(), np.nan)
        yield from (
            (f"{name}, {test}", np.sign(0.05 - p[row]) / 2 + 0.5) for name, row in TESTS.items()
        )


def pool_rejects(random):
    """Three terms without an effect each lack 30% of their values.

    Each is imputed by Bayesian linear regression on the event and the time, which here is the
    cumulative hazard. Imputations that left out the outcome would shrink the estimates to 0.
    """
    data, names = designs.times(random, "cox", rows=100, extra=3)[0], ["x0", "x1", "x2"]
    lost = {name: random.random(len(data)) < 0.3 for name in names}

    def imputed(name):
        outcome, seen = np.column_stack([np.ones(len(data)), data.event, data.time]), ~lost[name]
        coef, squares, *_ = np.linalg.lstsq(outcome[seen], data[name][seen])
        variance = squares[0] / random.chisquare(seen.sum() - 3)
        cov = variance * np.linalg.inv(outcome[seen].T @ outcome[seen])
        mean = outcome @ random.multivariate_normal(coef, cov)
        return data[name].where(seen, random.normal(mean, variance**0.5))

    frames = (data.assign(**{n: imputed(n) for n in names}) for _ in range(IMPUTATIONS))
    pooled = js.pool([js.cox("Surv(time, event) ~ x0 + x1 + x2", frame) for frame in frames])
    yield "one term, pooled", 1.0 * (pooled.to_frame().p["x0"] < 0.05)
    yield "three terms, pooled", 1.0 * (pooled.wald_test().p < 0.05)


def levels(design, model, replicates, rejects, *arguments):
    randoms = (np.random.default_rng([19, seed]) for seed in range(replicates))
    found = pd.DataFrame([dict(rejects(random, *arguments)) for random in randoms])
    table = pd.DataFrame({"data sets": found.count(), "level": found.mean()}).rename_axis("test")
    print(design, model, table, sep="\n", flush=True)
    return pd.concat({(design, model): table}, names=["design", "model"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most", type=int, help="a pilot of so many data sets, which is not kept")
    most = parser.parse_args().most
    warnings.simplefilter("ignore")
    tables = [
        levels(design, model, most or replicates, anova_rejects, model, settings, options)
        for design, model, settings, options, replicates in CELLS
    ]
    tables.append(levels("100 rows, 5 imputations", "cox", most or 500, pool_rejects))
    if not most:
        pd.concat(tables).to_csv(Path(__file__).with_suffix(".csv"), float_format="%.3f")


if __name__ == "__main__":
    main()
