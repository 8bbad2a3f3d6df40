"""Simulated data on which large-sample limits are strained. Each design gives a frame and truth.

The binary term `a` has no effect, nor have the normal terms `x0`, `x1`, ... The normal term `b`
raises the hazard. Times are exponential given the covariates, so that every model holds.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

EFFECT = 0.3


def _covariates(random, model, cluster, exposed, extra):
    """The covariates, with `a` fixed in each cluster; each row's hazard; and the coefficients."""
    n, clusters = len(cluster), cluster.max() + 1
    a = random.permutation(clusters) < (exposed or clusters // 2)
    x = pd.DataFrame(random.normal(size=(n, extra))).add_prefix("x")
    x = x.assign(a=1.0 * a[cluster], b=random.normal(size=n).clip(-3, 3))
    hazard = 1 + EFFECT * x.b if model == "additive_hazards" else np.exp(EFFECT * x.b)
    sign = -1 if "aft" in model else 1
    truth = dict.fromkeys(x.columns[:extra], 0.0) or {"a": 0.0, "b": sign * EFFECT}
    return x, (np.ones(n) if extra else hazard.to_numpy()), truth


def times(random, model, rows, clusters=None, spread=0, sigma=0, exposed=None, end=2.5, extra=0):
    """One time for each row, censored uniformly up to `end`.

    The logs of the clusters' sizes have the SD `spread`, and those of the weights `sigma`. A normal
    copula correlates the times of a cluster by 0.2.
    """
    clusters = clusters or rows
    size = np.exp(spread * ndtri((np.arange(clusters) + 0.5) / clusters))
    cluster = np.arange(clusters).repeat(
        np.maximum(rows * size / size.sum(), 1).round().astype(int)
    )
    x, hazard, truth = _covariates(random, model, cluster, exposed, extra)
    normal = 0.2**0.5 * random.normal(size=clusters)[cluster] + 0.8**0.5 * random.normal(
        size=len(x)
    )
    time, limit = -np.log(ndtr(normal)) / hazard, random.uniform(0, end, len(x))
    data = x.assign(id=cluster, time=np.minimum(time, limit), event=time <= limit)
    return data.assign(w=random.lognormal(0, sigma, len(x))), truth


def histories(random, model, subjects, sigma=0, exposed=None, dominant=1, extra=0):
    """Poisson recurrences under a gamma frailty of variance 1/2, until death or censoring.

    Subject 0 has `dominant` times its rate. No term bears on death.
    """
    x, hazard, truth = _covariates(random, model, np.arange(subjects), exposed, extra)
    frailty = random.gamma(2, 1 / 2, subjects)
    frailty[0] *= dominant
    rate = frailty + hazard - 0.1 if model == "additive_hazards" else frailty * hazard
    death, end = random.exponential(2, subjects), random.uniform(1, 3, subjects)
    exit = np.minimum(death, end)
    subject = np.arange(subjects).repeat(random.poisson(rate * exit))
    events = {"id": subject, "stop": exit[subject] * random.random(len(subject)), "event": 1}
    exits = {"id": range(subjects), "stop": exit, "event": 0, "terminal": 1 * (death < end)}
    data = pd.concat([pd.DataFrame(events).assign(terminal=0), pd.DataFrame(exits)])
    data = data.sort_values(["id", "stop"], ignore_index=True)
    x = x.assign(w=random.lognormal(0, sigma, subjects))
    return data.assign(start=data.groupby("id").stop.shift(fill_value=0)).join(x, on="id"), truth


def gaps(random, model, subjects, trend=0.0, spread=0.3, sigma=0, follow_up=4, extra=0):
    """Exponential gaps with a `trend`, in subjects whose log levels have the SD `spread`.

    Follow-up is uniform with the mean `follow_up`, in median levels; if that is None, each subject
    has three gaps. The `extra` terms take the place of the trend, and change from gap to gap.
    """
    most = 60 if follow_up else 3
    level = spread * random.normal(size=(subjects, 1)) + trend * np.arange(most)
    gap = random.exponential(np.exp(level))
    start = gap.cumsum(axis=1) - gap
    end = random.uniform(0, 2 * follow_up, subjects) if follow_up else np.full(subjects, np.inf)
    subject, j = np.nonzero(start < end[:, None])
    start, stop, end = start[subject, j], (start + gap)[subject, j], end[subject]
    x = pd.DataFrame(random.normal(size=(len(j), extra))).add_prefix("x")
    data = x.assign(id=subject, start=start, stop=np.minimum(stop, end), event=stop < end, end=end)
    data["w"] = random.lognormal(0, sigma, subjects)[subject]
    return data, dict.fromkeys(x, 0.0) or {"episode": trend}


def random_effect(random, model, mean, variance):
    """200 pairs with the hazard 1 + b + ξ a, for uniform `a` and `b` and a gamma ξ of this mean."""
    cluster, (a, b) = np.arange(400) // 2, random.random((2, 400))
    effect = random.gamma(mean**2 / variance, variance / mean, 200)[cluster] if mean else 0
    time, limit = random.exponential(1 / (1 + b + effect * a)), random.uniform(0, 1.5, 400)
    columns = {"id": cluster, "a": a, "b": b, "time": np.minimum(time, limit)}
    return pd.DataFrame(columns).assign(event=time <= limit, w=1.0), {"b": 1.0, "a": mean}
