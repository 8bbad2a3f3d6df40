"""The level and the power of ``check(kind="model")``, for every regression.

    python -m experiments.coverage.checks

It resumes from results/, keeps its summary in checks.csv, and prints it.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import jaxsurv as js
from experiments.reproductions.common import ROOT, show

NULL_PATHS = 199
CHUNK = 50  # data sets in one file of results
EFFECT = 0.4
QUANTILES = {  # of the error in each model, where the covariates shift it
    "aft": ndtri,
    "ph": lambda u: np.log(-np.log1p(-u)),
    "po": lambda u: np.log(u / (1 - u)),
}


def covariates(random, cluster, exposed=None, extra=0, sigma=0):
    """A binary `a` that is fixed in each cluster, a uniform `b`, idle normal terms, and weights."""
    n, clusters = len(cluster), cluster.max() + 1
    a = random.permutation(clusters) < (exposed or clusters // 2)
    x = pd.DataFrame(random.normal(size=(n, extra))).add_prefix("x")
    return x.assign(a=1.0 * a[cluster], b=random.uniform(0, 2, n), w=random.lognormal(0, sigma, n))


def time_at(u, x, law, spread=1):
    """The quantiles `u` of the rows' times. In the group a = 1, `spread` stretches the errors."""
    effect, spread = EFFECT * (x.a + x.b).to_numpy(), np.where(x.a, spread, 1)
    if law == "additive":
        return (-np.log1p(-u)) ** spread / (0.3 + effect)
    if law == "random":  # the effect of b is gamma, of mean 1 and variance 1/2
        grid = np.linspace(0, 15, 300)
        hazard = np.outer(0.3 + EFFECT * x.a, grid) + 2 * np.log1p(np.outer(x.b, grid) / 2)
        levels = (-np.log1p(-u)) ** spread
        return np.array([np.interp(at, own, grid) for at, own in zip(levels, hazard, strict=True)])
    if law == "shift":
        return np.maximum(1 + effect + 0.3 * spread * ndtri(u), 0.01)
    return np.exp(effect - 2 * EFFECT + spread * QUANTILES[law](u))


def rounded(time, step):
    return np.ceil(time / step) * step if step else time


def times(random, law, n=200, size=1, step=0, spread=1, **options):
    """A time for each row, in `n` clusters of this mean `size`, within which they correlate."""
    cluster = np.sort(np.append(np.arange(n), random.choice(n, n * (size - 1))))
    x = covariates(random, cluster, **options)
    normal = (random.normal(size=n)[cluster] + random.normal(size=len(x))) / 2**0.5
    time, end = rounded(time_at(ndtr(normal), x, law, spread), step), random.uniform(0.5, 4, len(x))
    end = rounded(end, step)
    return x.assign(id=cluster, time=np.minimum(time, end), event=time <= end)


def _rows(x, subject, time, exit, died, step):
    """Lay out the recurrences that come before the exits. Those that round alike count once."""
    events = pd.DataFrame({"id": subject, "stop": rounded(time, step), "event": 1, "terminal": 0})
    exit = rounded(exit, step)
    events = events[events.stop < exit[subject]].drop_duplicates()
    exits = pd.DataFrame({"id": x.index, "stop": exit, "event": 0, "terminal": 1 * died})
    data = pd.concat([events, exits]).sort_values(["id", "stop"], ignore_index=True)
    return data.assign(start=data.groupby("id").stop.shift(fill_value=0)).join(x, on="id")


def gaps(random, law, n=200, step=0, spread=1, **options):
    """Gaps whose errors correlate by 1/2 within a subject."""
    x, most = covariates(random, np.arange(n), **options), 60
    normal = (random.normal(size=(1, n)) + random.normal(size=(most, n))) / 2**0.5
    stop = rounded(time_at(ndtr(normal), x, law, spread), step).cumsum(axis=0)
    end = np.minimum(random.uniform(0.5, 4, n), stop[-1])
    return _rows(x, np.tile(np.arange(n), most), stop.ravel(), end, np.zeros(n, bool), step)


def histories(random, law, n=200, step=0, spread=1, recurrences="aft", **options):
    """Poisson recurrences and a death, which share a gamma frailty of variance 1/2.

    Death follows the `law` over all subjects or, if that is "frailty", has proportional hazards
    given the frailty. `spread` bends the time of both events in the group a = 1.
    """
    x, frailty = covariates(random, np.arange(n), **options), random.gamma(2, 1 / 2, n)
    level, effect = random.exponential(size=n) / frailty, EFFECT * (x.a + x.b - 2).to_numpy()
    if law == "frailty":
        death = 2 * np.exp(effect) * level ** np.where(x.a, spread, 1)
    else:
        death = time_at(1 - (1 + level / 2) ** -2, x, law, spread) * (1 if law == "shift" else 2)
    end = random.uniform(1, 4, n)
    subject = np.arange(n).repeat(random.poisson(30 * frailty))
    time = random.uniform(0, 30, len(subject))
    power = np.where(x.a, spread, 1)[subject]
    if recurrences == "shift":
        time = time**power / 2 + (effect[subject] + 2 * EFFECT) / 2
    else:
        time = (time * np.exp(effect[subject] / 2)) ** power
    return _rows(x, subject, time, np.minimum(death, end), death < end, step)


def deaths(random, law, **options):
    """The deaths of `histories` alone, which are much cheaper to fit."""
    last = histories(random, law, **options).query("event == 0")
    return last.assign(time=last.stop, event=last.terminal)


class Model(NamedTuple):
    function: str
    design: Callable
    law: str
    options: dict
    replicates: int = 500

    def simulate(self, random, **settings):
        if self.options.get("event_model") == "shift":
            settings["recurrences"] = "shift"
        return self.design(random, self.law, **settings)

    def fit(self, data):
        terms = data.filter(regex=r"^(a|b|x\d+)$").columns.drop(self.options.get("random", []))
        response = "Surv(time, event)" if "time" in data else "Surv(start, stop, event)"
        with warnings.catch_warnings(action="ignore"):
            function = getattr(js, self.function)
            return function(f"{response} ~ {' + '.join(terms)}", data, **self.options)


CLUSTERS, SUBJECTS = {"cluster": "id", "weights": "w"}, {"id": "id", "weights": "w"}
JOINT = {"id": "id", "terminal": "terminal"}
RANDOM = {"random": "b", "frailty_variance": 0.5}
SHIFT = {"event_model": "shift", "terminal_model": "shift"}
SQUARES = {"method": "least-squares", "n_resamples": 3}  # the check needs no standard errors
MODELS = {
    "aft": Model("aft", times, "aft", CLUSTERS, 1000),
    "gap_aft": Model("gap_aft", gaps, "aft", SUBJECTS, 1000),
    "cox": Model("cox", times, "ph", CLUSTERS, 1000),
    "additive_hazards": Model("additive_hazards", times, "additive", CLUSTERS),
    "negative_binomial": Model("negative_binomial", histories, "frailty", SUBJECTS),
    "huang_wang": Model("huang_wang", histories, "frailty", JOINT | {"variance": "sandwich"}),
    "recurrent_aft": Model("recurrent_aft", histories, "aft", JOINT),
    "recurrent_aft, ph": Model("recurrent_aft", histories, "ph", JOINT | {"terminal_model": "ph"}),
    "cox, the same deaths": Model("cox", deaths, "ph", {"ties": "breslow"}, 2000),
    "recurrent_aft, po": Model("recurrent_aft", histories, "po", JOINT | {"terminal_model": "po"}),
    "recurrent_aft, shift": Model("recurrent_aft", histories, "shift", JOINT | SHIFT),
    "additive_hazards, random": Model("additive_hazards", times, "random", CLUSTERS | RANDOM),
    "aft, logrank": Model("aft", times, "aft", CLUSTERS | {"rank_weight": "logrank"}, 200),
    "aft, exact": Model("aft", times, "aft", CLUSTERS | {"method": "exact"}, 100),
    "aft, least squares": Model("aft", times, "aft", CLUSTERS | SQUARES, 200),
}
DESIGNS = {
    "plain": {},
    "alternative": {"spread": 0.7},
    "10 terms": {"extra": 8},
    "10 exposed": {"exposed": 10},
    "ties": {"step": 0.1},
    "clusters": {"sigma": 1, "n": 50, "size": 4},
}
HARD = {
    "aft": ["10 terms", "10 exposed", "ties", "clusters"],
    "cox": ["10 terms", "10 exposed", "ties", "clusters"],
    "additive_hazards": ["10 terms", "10 exposed", "ties", "clusters"],
    "huang_wang": ["10 exposed", "ties"],
}


def cells():
    """Each model, design and number of data sets."""
    for name, model in MODELS.items():
        yield name, "plain", model.replicates
        if not name.startswith(("aft,", "cox,")):
            yield name, "alternative", 50
        yield from ((name, design, 200) for design in HARD.get(name, []))


def simulate(name, design, numbers):
    """The p-values, with a row for each part of each fit that converged."""
    model, found = MODELS[name], []
    for number in numbers:
        random = np.random.default_rng([list(DESIGNS).index(design), number])
        fit = model.fit(model.simulate(random, **DESIGNS[design]))
        parts = {"main": fit} | ({"terminal": fit.terminal} if "terminal" in model.options else {})
        if model.options.get("event_model") == "shift":
            del parts["main"]  # which has no such check
        for part, own in parts.items() if fit.converged else ():
            p = own.check("model", n_resamples=NULL_PATHS, seed=number).p
            found.append({"part": part, **p})
    return pd.DataFrame(found)


def p_values(folder, name, design, replicates):
    for first in range(0, replicates, CHUNK):
        path = folder / (re.sub(r"\W+", "-", f"{name} {design} {first}") + ".csv")
        if not path.exists():
            simulate(name, design, range(first, first + CHUNK)).to_csv(path, index=False)
        yield pd.read_csv(path, index_col="part")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "results")
    folder, rows = parser.parse_args().out / "checks", []
    folder.mkdir(parents=True, exist_ok=True)
    for name, design, replicates in cells():
        for part, p in pd.concat(p_values(folder, name, design, replicates)).groupby("part"):
            rejects = (p <= 0.05).mean()
            shares = rejects["a"], rejects.drop(["a", "overall"]).mean(), rejects["overall"]
            rows.append([name, part, design, len(p), *np.round(shares, 3)])
            print(*rows[-1], flush=True)
    columns = ["model", "part", "design", "data sets", "a", "other terms", "overall"]
    summary = pd.DataFrame(rows, columns=columns)
    summary.to_csv(Path(__file__).with_suffix(".csv"), index=False)
    show(summary)


if __name__ == "__main__":
    main()
