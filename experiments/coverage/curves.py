"""How often the 95% limits of predicted and standardised curves cover the truth.

    python -m experiments.coverage.curves [CASE ...] [--replicates N]

Every data set has 200 subjects, a covariate z that is uniform on (−1, 1), and a treatment that is
more common where z is large. Curves are predicted for an untreated subject with z = −0.5 and a
treated one with z = 0.5, and read at three times. The rows of the cases run replace theirs in
curves.csv.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, ndtr

import jaxsurv as js

N = 200
TABLE = Path(__file__).with_suffix(".csv")
NEW = pd.DataFrame({"treat": [0, 1], "z": [-0.5, 0.5]})
NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)
TIMES, INTERVALS = "Surv(time, event) ~ treat + z", "Surv(start, stop, event) ~ treat + z"
JOINT = {"id": "id", "terminal": "terminal"}
NOISE = [f"noise{k}" for k in range(8)]


def subjects(rng, treated=None):
    z = rng.uniform(-1, 1, N)
    treat = 1 * (rng.random(N) < (treated or expit(1.5 * z)))
    return pd.DataFrame({"id": range(N), "treat": treat, "z": z})


def shift(treat, z):
    return 0.5 * treat - 0.6 * z


def censored(rng, data, time):
    end = rng.uniform(0.5, 5, len(data))
    return data.assign(time=np.minimum(time, end), event=time <= end)


def intervals(data, events, exit, died):
    """Lay out each subject's ascending `events` before its exit as (start, stop] rows."""
    stops = np.minimum(np.column_stack([events, exit]), exit[:, None])
    starts = np.pad(stops[:, :-1], ((0, 0), (1, 0)))
    who, _ = kept = np.nonzero(starts < stops)
    last = stops[kept] == exit[who]
    rows = data.iloc[who].assign(start=starts[kept], stop=stops[kept], event=~last)
    return rows.assign(terminal=last & died[who]).reset_index(drop=True)


def weibull(rng, treated=None):
    data = subjects(rng, treated)
    time = np.exp(shift(data.treat, data.z)) * rng.weibull(1.5, N)
    return censored(rng, data, time).assign(**{name: rng.normal(size=N) for name in NOISE})


def weighted_pairs(rng):
    """Normal log times with a correlation of 0.5 within pairs, and unequal weights."""
    data = subjects(rng).assign(id=np.arange(N) // 2, w=rng.uniform(0.5, 3, N // 2).repeat(2))
    error = (rng.normal(size=N // 2).repeat(2) + rng.normal(size=N)) / np.sqrt(2)
    return censored(rng, data, np.exp(shift(data.treat, data.z) + error))


def gaps(rng):
    data = subjects(rng)
    error = (rng.normal(size=(N, 1)) + rng.normal(size=(N, 200))) / np.sqrt(2)
    events = np.exp(shift(data.treat, data.z).to_numpy()[:, None] + error).cumsum(axis=1)
    exit = np.minimum(rng.uniform(0.5, 5, N), events[:, -1])
    return intervals(data, events, exit, np.zeros(N, bool))


def added(treat, z):
    return 0.6 + 0.4 * treat + 0.3 * z


def additive(rng):
    data = subjects(rng)
    return censored(rng, data, rng.exponential(1 / added(data.treat, data.z)))


def random_effect(rng):
    """Treatment adds a gamma hazard of mean 1 and variance 0.25."""
    data = subjects(rng)
    hazard = added(0, data.z) + data.treat * rng.gamma(4, 0.25, N)
    return censored(rng, data, rng.exponential(1 / hazard))


def shared_frailty(rng):
    """Clusters of five share a gamma frailty of variance 0.5."""
    data = subjects(rng).assign(id=np.arange(N) // 5)
    rate = rng.gamma(2, 0.5, N // 5).repeat(5) * np.exp(-shift(data.treat, data.z))
    return censored(rng, data, rng.exponential(1 / rate))


def histories(rng, death=0.3):
    """A gamma frailty of variance 0.5 multiplies the rate of recurrences and that of death."""
    data = subjects(rng)
    rate = rng.gamma(2, 0.5, N) * np.exp(-shift(data.treat, data.z)).to_numpy()
    events = (rng.exponential(size=(N, 200)) / (1.5 * rate[:, None])).cumsum(axis=1)
    dies, end = rng.exponential(1 / (death * rate)), rng.uniform(0.5, 5, N)
    return intervals(data, events, np.minimum(dies, end), dies < end)


def pace(t, treat, z):
    return t * np.exp(-shift(treat, z))


def weibull_curve(*at):
    return np.exp(-(pace(*at) ** 1.5))


def normal_curve(*at):
    return ndtr(-np.log(pace(*at)))


class Case(NamedTuple):
    simulate: Callable
    fit: Callable
    truth: Callable  # of the time, the treatment and z


CASES = {
    "aft": Case(weibull, lambda d: js.aft(TIMES, d), weibull_curve),
    "aft, weighted pairs": Case(
        weighted_pairs, lambda d: js.aft(TIMES, d, cluster="id", weights="w"), normal_curve
    ),
    "aft, 10 terms": Case(weibull, lambda d: js.aft("+".join([TIMES, *NOISE]), d), weibull_curve),
    "aft, 8% treated": Case(
        lambda rng: weibull(rng, 0.08), lambda d: js.aft(TIMES, d), weibull_curve
    ),
    "gap_aft": Case(gaps, lambda d: js.gap_aft(INTERVALS, d, id="id"), normal_curve),
    "additive_hazards": Case(
        additive, lambda d: js.additive_hazards(TIMES, d), lambda t, *x: np.exp(-t * added(*x))
    ),
    "additive_hazards, random": Case(
        random_effect,
        lambda d: js.additive_hazards(
            "Surv(time, event) ~ z", d, random="treat", frailty_variance=0.25
        ),
        lambda t, treat, z: np.exp(-t * added(0, z)) * (1 + treat * t / 4) ** -4.0,
    ),
    "recurrent_aft": Case(
        histories, lambda d: js.recurrent_aft(INTERVALS, d, **JOINT), lambda *at: 1.5 * pace(*at)
    ),
    "recurrent_aft, terminal": Case(
        lambda rng: histories(rng, death=1),
        lambda d: js.recurrent_aft(INTERVALS, d, **JOINT).terminal,
        lambda *at: (1 + pace(*at) / 2) ** -2.0,
    ),
    "huang_wang": Case(
        histories,
        lambda d: js.huang_wang(INTERVALS, d, **JOINT, variance="sandwich"),
        lambda *at: 1.5 * pace(*at),
    ),
    "huang_wang, terminal": Case(
        histories,
        lambda d: js.huang_wang(INTERVALS, d, **JOINT, variance="sandwich").terminal,
        lambda *at: np.exp(-0.3 * pace(*at)),
    ),
    "cox, frailty": Case(
        shared_frailty,
        lambda d: js.cox(TIMES, d, cluster="id", frailty="gamma"),
        lambda *at: (1 + pace(*at) / 2) ** -2.0,
    ),
}


def limits_of(fit, times):
    """The limits of each quantity, in the order of `truths_of`."""
    curves = fit.curves(NEW.reindex(columns=[*NEW, *NOISE], fill_value=0))
    standardised = fit.standardise("treat")
    tables = [curves.to_frame(times), *(standardised.contrast(time) for time in times)]
    tables.append(standardised.contrast(times[-1], "area"))
    if "survival" in tables[0]:
        # A limit of the median that the curve's limit never reaches is open.
        tables.append(curves.quantile().fillna({"upper": np.inf}))
    return np.vstack([table[["lower", "upper"]] for table in tables])


def truths_of(truth, times):
    def difference(time):
        return WEIGHTS @ (truth(time, 1, NODES) - truth(time, 0, NODES)) / 2

    rows = list(NEW.itertuples(index=False))
    found = {f"curve {k} at {t}": truth(t, *row) for k, row in enumerate(rows) for t in times}
    found |= {f"difference at {t}": difference(t) for t in times}
    half = times[-1] / 2
    found["difference in area"] = half * WEIGHTS @ [difference(t) for t in half * (1 + NODES)]
    if truth(1e-9, 0, 0) > 0.5:
        for k, row in enumerate(rows):
            found[f"median {k}"] = brentq(lambda t, row=row: truth(t, *row) - 0.5, 0.01, 100)
    return pd.Series(found)


def coverage(name, replicates, times=(0.5, 1.0, 1.5)):
    case, found = CASES[name], []
    truth = truths_of(case.truth, times)
    for number in range(replicates):
        fit = case.fit(case.simulate(np.random.default_rng([19, number])))
        found.append(limits_of(fit, times) if fit.converged else np.full((len(truth), 2), np.nan))
    lower, upper = np.transpose(found)
    known, truth = ~np.isnan(lower + upper), truth.rename_axis("quantity").to_frame("truth")
    covered = (lower <= truth.to_numpy()) & (truth.to_numpy() <= upper)
    table = truth.assign(coverage=covered.sum(axis=1) / known.sum(axis=1))
    return table.assign(replicates=replicates, missing=(~known).sum(axis=1)).round(3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="; ".join(CASES))
    parser.add_argument("--replicates", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", js.DataWarning)
    warnings.simplefilter("ignore", js.ConvergenceWarning)
    for name in options.cases or CASES:
        table = coverage(name, options.replicates).reset_index()
        table.insert(0, "case", name)
        print(table.to_string(index=False), flush=True)
        kept = pd.read_csv(TABLE).query("case != @name") if TABLE.exists() else None
        pd.concat([kept, table]).to_csv(TABLE, index=False)


if __name__ == "__main__":
    main()
