"""How often the test of interaction of `subgroups` rejects a true hypothesis at the 5% level.

    python -m experiments.coverage.subgroups [REPLICATES] > experiments/coverage/subgroups.csv

The column "unlinked" is the level that the test would have if the subgroups' estimates were taken
as independent. The effect of `x` is the same in all subgroups, and their baselines differ.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

import jaxsurv as js

TIMES, INTERVALS = "Surv(time, event) ~ x + z", "Surv(start, stop, event) ~ x + z"


def observed(rng, data, exponential):
    """Weibull times, which follow both Cox's model and the AFT model. About 30% are censored."""
    time = exponential * np.exp(0.4 * data["x"] - 0.3 * data["z"] + 0.2 * (data["g"] % 2))
    end = rng.uniform(0, 5, len(data))
    return data.assign(time=np.minimum(time, end), event=time <= end)


def independent(rng, n, shares):
    sizes = np.round(n * np.array(shares)).astype(int)
    g = np.arange(len(shares)).repeat(sizes)
    data = pd.DataFrame({"g": g, "x": rng.integers(2, size=n), "z": rng.normal(size=n)})
    return observed(rng, data, rng.exponential(size=n))


def pairs(rng, n):
    """A pair has one member treated and one in each subgroup, with a correlation of 0.8."""
    treated = rng.integers(2, size=n)
    data = pd.DataFrame({"id": np.tile(np.arange(n), 2), "g": np.arange(2).repeat(n)})
    data = data.assign(x=np.append(treated, 1 - treated), z=rng.normal(size=2 * n))
    normal = np.sqrt(0.8) * np.tile(rng.normal(size=n), 2) + np.sqrt(0.2) * rng.normal(size=2 * n)
    return observed(rng, data, -np.log(ndtr(normal)))


def histories(rng, n, trend=False):
    """Poisson events with a gamma frailty, and deaths that share it."""
    g, x, z = np.arange(n) % 2, rng.integers(2, size=n), rng.normal(size=n)
    frailty = rng.gamma(2, 0.5, n)
    rate = frailty * np.exp(-0.4 * x + 0.3 * z + 0.2 * g) * (2.5 if trend else 1)
    death = np.inf if trend else rng.exponential(6 / frailty)
    end = np.minimum(death, rng.uniform(2, 3, n))
    stop = np.minimum(rng.exponential(1 / rate[:, None], (n, 80)).cumsum(axis=1), end[:, None])
    start = np.column_stack([np.zeros(n), stop[:, :-1]])
    who = np.nonzero(used := start < stop)[0]
    event = stop[used] < end[who]
    times = {"start": start[used], "stop": stop[used], "event": event}
    subjects = {"id": who, "g": g[who], "x": x[who], "z": z[who]}
    return pd.DataFrame(times | subjects | {"terminal": ~event & (death == end)[who]})


TWO = partial(independent, n=240, shares=[0.75, 0.25])
SIX = partial(independent, n=360, shares=[1 / 6] * 6)
PAIRS, HISTORIES = partial(pairs, n=120), partial(histories, n=240)
JOINT = {"id": "id", "terminal": "terminal", "variance": "sandwich"}
CASES = [
    ("180 and 60 subjects", TWO, js.cox, TIMES, {}),
    ("180 and 60 subjects", TWO, js.aft, TIMES, {}),
    ("6 of 60 subjects", SIX, js.cox, TIMES, {}),
    ("6 of 60 subjects", SIX, js.aft, TIMES, {}),
    ("120 pairs across 2", PAIRS, js.cox, TIMES, {"cluster": "id"}),
    ("120 pairs across 2", PAIRS, js.aft, TIMES, {"cluster": "id"}),
    ("2 of 120 histories", HISTORIES, js.cox, INTERVALS, {"id": "id"}),
    ("2 of 120 histories", HISTORIES, js.negative_binomial, INTERVALS, {"id": "id"}),
    ("2 of 120 histories", HISTORIES, js.huang_wang, INTERVALS, JOINT),
    (
        "2 of 120 histories",
        partial(histories, n=240, trend=True),
        js.gap_trend,
        "Surv(start, stop, event) ~ episode",
        {"id": "id"},
    ),
]


def p_values(data, model, formula, options):
    term = "episode" if model is js.gap_trend else "x"
    found = js.subgroups(model, formula, data, term=term, by="g", **options)
    table = found.to_frame().loc["g"]
    weight = table["se"] ** -2
    spread = weight @ (table["coef"] - np.average(table["coef"], weights=weight)) ** 2
    warned = any("test of interaction" in note for note in found.notes)
    return found.interaction.at["g", "p"], chdtrc(len(table) - 1, spread), warned


def main(replicates=500):
    warnings.simplefilter("ignore", js.DataWarning)
    print("subgroups,model,tests,level,unlinked,warned")
    for name, draw, model, formula, options in CASES:
        rng = np.random.default_rng(0)
        n = replicates // 5 if model is js.gap_trend else replicates  # its limits are slow to find
        found = np.array([p_values(draw(rng), model, formula, options) for _ in range(n)])
        p, unlinked, warned = found[np.isfinite(found[:, 0])].T
        shares = (f"{np.mean(flag):.3f}" for flag in (p < 0.05, unlinked < 0.05, warned))
        print(name, model.__name__, len(p), *shares, sep=",", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
