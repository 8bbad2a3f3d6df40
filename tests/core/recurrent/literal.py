"""The paper's definitions as loops in NumPy, and small data sets to try them on."""

import numpy as np
from scipy.optimize import brentq

from jaxsurv.core import Histories
from jaxsurv.numerics.padding import pad

H = {"aft": (np.log, np.exp), "shift": (lambda t: t, lambda t: t)}
CUMULATIVE_HAZARD = {"ph": np.exp, "po": lambda u: np.logaddexp(0, u)}


def simulate(seed, n=50, beta=(0.4, -0.3), eta=(0.8, 0.2), digits=None):
    """A frailty speeds up both recurrences and death."""
    random = np.random.default_rng(seed)
    x = np.column_stack([random.random(n) < 0.5, random.normal(size=n)])
    frailty = random.gamma(2, 0.5, n)
    death = np.exp(x @ eta) * random.exponential(size=n) / frailty
    exit = np.minimum(death, random.uniform(0.5, 4, n))
    subject = np.repeat(np.arange(n), random.poisson(1.5 * frailty * exit * np.exp(-x @ beta)))
    time, died = exit[subject] * random.random(len(subject)), death == exit
    if digits is not None:
        exit, time = (np.ceil(array * 10**digits) / 10**digits for array in (exit, time))
    return Histories(exit, died * 1.0, x, time, subject, np.ones(n))


def padded(data, n=64, events=192):
    sizes = [n, n, n, events, events, n]
    return Histories(*(pad(array, size) for array, size in zip(data, sizes, strict=True)))


def h2_steps(data, eta, model):
    """The death times, and the estimate of h2 at each."""
    hazard, effect = CUMULATIVE_HAZARD[model], data.x @ eta
    times, levels = np.unique(data.exit[data.terminal > 0]), [-np.inf]
    for time in times:
        own, deaths = effect[data.exit >= time], data.terminal[data.exit == time].sum()
        wanted = hazard(levels[-1] - own).sum() + deaths
        root = brentq(lambda h, a=own, b=wanted: hazard(h - a).sum() - b, -60, 60, xtol=1e-14)
        levels.append(root)
    return times, np.array(levels[1:])


def h2_of_exits(data, times, levels):
    return np.append(-np.inf, levels)[np.searchsorted(times, data.exit, side="right")]


def transformation_score(data, eta, model):
    level = h2_of_exits(data, *h2_steps(data, eta, model))
    return (data.terminal - CUMULATIVE_HAZARD[model](level - data.x @ eta)) @ data.x


def exits(data, eta, event_model, terminal_model):
    """A[i, j]: the exit of subject i with the covariates of j."""
    shift = (data.x[None, :] - data.x[:, None]) @ eta
    if terminal_model in H:
        forward, back = H[terminal_model]
        time = np.where(shift == 0, data.exit[:, None], back(forward(data.exit)[:, None] + shift))
    else:
        times, levels = h2_steps(data, eta, terminal_model)
        level = h2_of_exits(data, times, levels)[:, None] + shift
        time = np.where(
            level == -np.inf, 0, np.append(times, np.inf)[np.searchsorted(levels, level)]
        )
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(time, 0)) if event_model == "aft" else time


def residuals(data, beta, event_model):
    """Each subject's residuals, ascending."""
    own = H[event_model][0](data.time) - (data.x @ beta)[data.subject]
    return [np.sort(own[data.subject == i]) for i in range(len(data.x))]


def score(data, beta, eta, event_model="aft", terminal_model="aft", kernel="logrank-gehan"):
    """U2 of equations 6 to 10, and the share of artificial censoring."""
    n, x = len(data.x), data.x
    limit = exits(data, eta, event_model, terminal_model) - (x @ beta)[None, :] + 1e-12
    errors, total, kept = residuals(data, beta, event_model), np.zeros(x.shape[1]), 0
    if kernel == "logrank":
        common = limit.min(axis=1)
        for i in range(n):
            for error in errors[i][errors[i] <= common[i]]:
                total, kept = total + x[i] - x[common >= error].mean(axis=0), kept + 1
        return total, 1 - kept / len(data.time)
    pair = np.minimum(np.diag(limit)[:, None], limit)
    for i in range(n):
        for j in set(range(n)) - {i}:
            end = np.full(len(errors[i]), min(pair[i, j], pair[j, i]))
            if kernel == "gehan":
                end = np.minimum(end, np.append(errors[j], end)[: len(end)])
            total += (x[i] - x[j]) * (errors[i] <= end).sum()
            kept += (errors[i] <= pair[i, j]).sum()
    return total, 1 - kept / ((n - 1) * len(data.time))


def huang_wang_scores(data, gamma, alpha):
    """The rate's score, with its intercept solved for, and the hazard's."""
    count, shape = np.bincount(data.subject, minlength=len(data.x)), np.ones(len(data.x))
    for s in np.unique(data.time):
        so_far = ((data.time <= s) & (data.exit[data.subject] >= s)).sum()
        shape[data.exit < s] *= np.exp(-(data.time == s).sum() / so_far)
    mean = np.exp(data.x @ gamma) * (count / shape).sum() / np.exp(data.x @ gamma).sum()
    risk, second = count / (shape * mean) * np.exp(data.x @ alpha), 0
    for i in np.flatnonzero(data.terminal):
        if (own := risk * (data.exit >= data.exit[i])).any():
            second += data.x[i] - own @ data.x / own.sum()
    return (count / shape - mean) @ data.x, second
