"""Pan, Liu and Wu's sums written out: every row at every time, with Gauss's rule between times."""

import numpy as np
import pandas as pd

POINTS, WEIGHTS = np.polynomial.legendre.leggauss(12)


def gamma(u, mean, variance):
    """H and its derivative in the mean."""
    ratio = 1 + variance * u / mean
    return mean / ratio, (2 * ratio - 1) / ratio**2


def inverse_gaussian(u, mean, variance):
    ratio = 1 + 2 * variance * u / mean
    return mean * ratio**-0.5, (1.5 * ratio - 0.5) * ratio**-1.5


def histories(seed, n=40):
    """Subjects in pairs, with delayed entry, ties, and covariates that change once for some."""
    random, rows = np.random.default_rng(seed), []
    for subject in range(n):
        time = random.choice([0, 0, 0.05, 0.2])
        shared = {"id": subject, "pair": subject // 2, "site": random.choice(["a", "b"])}
        shared["w"] = random.uniform(0.5, 2)
        for length in random.uniform(0.05, 0.4), random.uniform(0.2, 1):
            z, x1, x2 = random.normal(), random.uniform(0, 2), float(random.random() < 0.5)
            wait = random.exponential(1 / (0.3 + 2 * x1 + 4 * x2))
            stop, event = round(time + min(wait, length) + 0.006, 2), wait < length
            rows.append(shared | {"start": time, "stop": stop, "event": event})
            rows[-1] |= {"z": z, "x1": x1, "x2": x2}
            time = stop
            if event:
                break
    return pd.DataFrame(rows)


class Model:
    """The model of `histories` at `coef`, as increments: a column for each point in time."""

    def __init__(self, data, coef, family=gamma, variance=(1.0, 2.0), tau=np.inf, cuts=()):
        start, stop = data.start.to_numpy()[:, None], data.stop.to_numpy()[:, None]
        ends = np.unique(np.minimum([0, *data.start, *data.stop, *cuts], tau))
        half = np.diff(ends)[:, None] / 2
        # Each interval has its Gauss points, which carry dt, and then its end, which carries dN.
        self.time = np.hstack([ends[:-1, None] + half * (POINTS + 1), ends[1:, None]]).ravel()
        self.dt = np.hstack([half * WEIGHTS, 0 * half]).ravel()
        self.at_risk = (start < self.time) & (self.time <= stop)
        self.events = data.event.to_numpy()[:, None] * (stop == self.time)
        self.weight, self.site = data.w.to_numpy(), data.site.to_numpy()
        self.in_cluster = (data.pair.to_numpy() == np.unique(data.pair)[:, None]) * self.weight
        self.covariates = data[["z", "x1", "x2"]].to_numpy()

        same = (data.id.to_numpy()[:, None] == data.id.to_numpy()) * 1.0
        since = np.where(same * (start >= stop.T), stop.T, 0).max(axis=1, keepdims=True)
        held = np.clip(self.time, since, stop) - since
        z, *xs = self.covariates.T[:, :, None]
        self.hazard, gradient = coef[0] * z, [z + 0 * held]
        for x, mean, spread in zip(xs, coef[1:], variance, strict=True):
            effect, change = family(same @ (x * held), mean, spread)
            self.hazard = self.hazard + effect * x
            gradient.append(change * x)
        self.gradient = np.array(gradient)

        self.total = self._sum(np.ones_like(self.hazard))
        expected = self.at_risk * self.hazard * self.dt
        self.baseline = self.mean(self.events - expected)
        self.martingale = self.events - expected - self.at_risk * self.baseline
        self.centred = self.gradient - self.mean(self.gradient)
        self.exposed = self.weight[:, None] * self.at_risk * self.dt
        self.slope = np.einsum("jat,kat,at->jk", self.centred, self.centred, self.exposed)
        self.terms = self.in_cluster @ (self.centred * self.martingale).sum(axis=2).T
        self.influence = self.terms @ np.linalg.inv(self.slope)

    def _sum(self, values):
        return (self.site[:, None] == self.site) @ (self.weight[:, None] * self.at_risk * values)

    def mean(self, values):
        """For each row and time, the mean over the risk set of the row's stratum."""
        return self._sum(values) / np.where(self.total > 0, self.total, 1)

    def loss(self):
        centred = self.hazard - self.mean(self.hazard)
        return (self.exposed * centred**2 / 2 - self.weight[:, None] * self.events * centred).sum()

    def cumulative_hazard(self, site, time):
        """The baseline with its standard error."""
        row, until = np.argmax(self.site == site), self.time <= time
        share = until / np.where(self.total[row] > 0, self.total[row], np.inf)
        own = self.in_cluster @ ((self.site == site) * (self.martingale @ share))
        drift = self.mean(self.gradient)[:, row] @ (self.dt * until)
        return self.baseline[row] @ until, np.linalg.norm(own - self.influence @ drift)

    def process(self, time, corner):
        """G(t, w), and each cluster's influence on it."""
        below = (self.covariates <= corner).all(axis=1)[:, None] * (self.time <= time)
        own = self.in_cluster @ ((below - self.mean(below)) * self.martingale).sum(axis=1)
        drift = (self.centred * below * self.exposed).sum(axis=(1, 2))
        return self.weight @ (below * self.martingale).sum(axis=1), own - self.influence @ drift
