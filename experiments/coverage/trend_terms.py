"""The standard errors of `gap_trend` with many terms, none with an effect. Prints Markdown."""

import warnings

import numpy as np
import pandas as pd

import jaxsurv as js
from experiments.reproductions.common import show
from experiments.stress import simulate

TERMS, REPLICATES = 10, 40


def uncensored(n, seed):
    """Three exponential gaps for each subject."""
    gaps = np.random.default_rng(seed).exponential(size=(n, 3))
    columns = {"id": np.repeat(np.arange(n), 3), "stop": gaps.cumsum(axis=1).ravel(), "event": 1}
    return pd.DataFrame(columns), {"follow_up": "events"}


def censored(n, seed):
    """Poisson recurrences in a short follow-up, of `n` subjects with two or more."""
    data = simulate(4 * n, 2, seed=seed)
    events = data.groupby("id").event.sum()
    return data[data.id.isin(events.index[events > 1][:n])].reset_index(drop=True), {}


def tables(design, n, variance):
    for seed in range(REPLICATES):
        data, options = design(n, seed)
        x = np.random.default_rng([1, seed]).normal(size=(len(data), TERMS))
        x = pd.DataFrame(x).add_prefix("x")
        formula = f"Surv(stop, event) ~ {' + '.join(x)}"
        options |= {"id": "id", "variance": variance, "n_resamples": 50}
        fit = js.gap_trend(formula, data.join(x), **options)
        yield fit.conf_int(kind="wald").assign(z=fit.coef / fit.se)


def figures(design, n, variance):
    """By how much the median z value is too small, and the coverage of the 95% Wald limits."""
    found = pd.concat(tables(design, n, variance))
    covered = (found.lower < 0) & (found.upper > 0)
    return f"{0.6745 / found.z.abs().median():.2f} ({covered.mean():.2f})"


def main():
    warnings.simplefilter("ignore")
    table = {
        f"{design.__name__}, {variance}": {
            share: figures(design, share * TERMS, variance) for share in (40, 20, 10, 5)
        }
        for design in (uncensored, censored)
        for variance in ("sandwich", "bootstrap")
    }
    show(pd.DataFrame(table).reset_index(names="subjects for each term"))


if __name__ == "__main__":
    main()
