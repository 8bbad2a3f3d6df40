"""The trend model as its formulas are written, in NumPy, and histories to try it on."""

import numpy as np
import pandas as pd
from scipy.stats import norm

from jaxsurv.core.trend import GapPairs
from jaxsurv.numerics.padding import pad


def histories(seed, n, *, beta=0.2, end=12.0, sd=0.25, frailty=0.0):
    """Up to twelve gaps with a linear trend, and a `dose` without effect that changes by gap."""
    random = np.random.default_rng(seed)
    level = 1 + frailty * random.normal(size=(n, 1))
    gap = np.exp(level + beta * np.arange(1, 13) + sd * random.normal(size=(n, 12)))
    start = gap.cumsum(axis=1) - gap
    subject, j = np.nonzero(start < end)
    gap, start = gap[subject, j], start[subject, j]
    frame = {"id": subject, "start": start, "stop": np.minimum(start + gap, end)}
    return pd.DataFrame(frame).assign(event=start + gap < end, dose=random.normal(size=len(gap)))


def pairs_of(data, covariates=lambda episode, row: [episode]):
    """All pairs of complete gaps, one at a time."""
    found = []
    for subject, (_, own) in enumerate(data.groupby("id")):
        rows = [row for row in own.itertuples() if row.event]
        z = [np.array(covariates(j + 1, row), float) for j, row in enumerate(rows)]
        for k, later in enumerate(rows):
            for j, earlier in enumerate(rows[:k]):
                lengths = earlier.stop - earlier.start, later.stop - later.start
                found.append((*lengths, own.stop.max() - later.stop, z[k] - z[j], 1.0, subject))
    x, y, remaining, change, weight, subject = map(np.array, zip(*found, strict=True))
    subject = np.unique(subject, return_inverse=True)[1]
    return GapPairs(x * 1.0, y * 1.0, remaining * 1.0, change, weight, subject)


def padded(pairs, size=384):
    return GapPairs(*(pad(np.asarray(array), size) for array in pairs))


class Literal:
    """`coef` may be a stack of vectors in the two objectives."""

    def __init__(self, pairs, comparability="weak"):
        x, y, remaining, self.z, self.w, self.subject = pairs
        c, self.r = x + y + remaining, np.log(y / x)
        if comparability == "weak":
            self.hi = np.log((c + np.sqrt(np.maximum(c**2 - 4 * x * y, 0))) / (2 * x))
            self.lo = self.r - self.hi
        else:
            self.lo, self.hi = -np.log(c / y - 1), np.log(c / x - 1)
        self.lo, self.hi = np.maximum(self.lo, -1e3), np.minimum(self.hi, 1e3)
        moves = self.z.any(axis=1)
        self.n = len(set(self.subject[moves]))
        gram = self.z.T @ (self.w[:, None] * self.z)
        residual = self.r - self.z @ np.linalg.solve(gram, self.z.T @ (self.w * self.r))
        self.smoothing = np.linalg.inv(gram) * ((self.w * moves) @ residual**2) / self.n
        self.h = np.where(moves, np.sqrt(((self.z @ self.smoothing) * self.z).sum(axis=1)), 1)

    def exact(self, coef):
        return np.abs(self.r - np.clip(coef @ self.z.T, self.lo, self.hi)) @ self.w

    def smooth(self, coef):
        def hinge(kink):
            z = (coef @ self.z.T - kink) / self.h
            return self.h * (z * norm.cdf(z) + norm.pdf(z))

        return (2 * hinge(self.r) - hinge(self.lo) - hinge(self.hi) + self.r - self.lo) @ self.w

    def terms(self, coef):
        """Each subject's part of the estimating function."""
        r, lo, hi = (norm.cdf((k - self.z @ coef) / self.h) for k in (self.r, self.lo, self.hi))
        each = self.z * (self.w * (2 * r - lo - hi))[:, None]
        return np.array([each[self.subject == i].sum(axis=0) for i in np.unique(self.subject)])

    def cov(self, coef):
        h = 2.5 * self.h
        r, lo, hi = (norm.pdf((k - self.z @ coef) / h) / h for k in (self.r, self.lo, self.hi))
        each = np.einsum("k,ki,kj->kij", self.w * (2 * r - lo - hi), self.z, self.z)
        others = [each[self.subject != i].sum(axis=0) for i in np.unique(self.subject)]
        steps = np.array(list(map(np.linalg.solve, others, self.terms(coef))))
        return steps.T @ steps

    def vertices(self):
        """Every point at which as many planes u = r meet as there are coefficients: one or two."""
        if self.z.shape[1] == 1:
            return self.r[:, None] / self.z
        both = np.transpose(np.triu_indices(len(self.r), 1))
        both = both[np.abs(np.linalg.det(self.z[both])) > 1e-9]
        return np.linalg.solve(self.z[both], self.r[both][..., None])[..., 0]
