"""The rank estimators in NumPy, written as the papers write them: all pairs at once."""

import numpy as np
from scipy.optimize import root
from scipy.stats import norm

from jaxsurv.core import Sample


def simulate(seed, rows, p=2, cluster_size=2):
    """Censored, weighted and clustered rows; the first covariate is binary."""
    random = np.random.default_rng(seed)
    cluster = np.arange(rows) // cluster_size
    x = np.column_stack([random.random(rows) < 0.5, random.normal(size=(rows, p - 1))])
    y = x @ np.full(p, 0.5) + random.normal(size=rows) + random.normal(size=rows)[cluster] / 2
    end = random.normal(1.2, 1, rows)
    return Sample(np.minimum(y, end), 1.0 * (y <= end), x, random.uniform(0.5, 2, rows), cluster)


def pairs(beta, sample, smoothing, bandwidth=0.0):
    """For each ordered pair (a, b): d, e_b − e_a, r, Φ(z) and φ(z)."""
    e = sample.log_time - sample.x @ beta
    d = sample.x[:, None] - sample.x[None, :]
    r = np.sqrt(np.einsum("abi,ij,abj->ab", d, smoothing, d) + bandwidth**2)
    gap = e[None, :] - e[:, None]
    z = np.where(r > 0, gap / np.where(r > 0, r, 1), np.where(gap >= 0, np.inf, -np.inf))
    return d, gap, r, norm.cdf(z), norm.pdf(z)


def gehan_loss(beta, sample, smoothing, bandwidth=0.0):
    _, gap, r, cdf, pdf = pairs(beta, sample, smoothing, bandwidth)
    w = sample.weight / sample.weight.sum()
    return (w * sample.event) @ (gap * cdf + r * pdf) @ w


def score(beta, sample, smoothing, bandwidth=0.0, rho=None):
    """Gehan's estimating function or, with `rho`, that of the G-rho family."""
    cdf = pairs(beta, sample, smoothing, bandwidth)[3]
    w = sample.weight / sample.weight.sum()
    at_risk = cdf @ w
    mean = cdf @ (w[:, None] * sample.x) / at_risk[:, None]
    hazard = (1 - cdf) @ (w * sample.event / at_risk)
    psi = at_risk if rho is None else np.exp(-rho * hazard)
    return (w * sample.event * psi) @ (sample.x - mean)


def derivative(function, size, step=1e-6):
    """Central differences at 0, with a column for each argument."""
    return np.array([(function(h) - function(-h)) / (2 * step) for h in step * np.eye(size)]).T


def fit(sample, smoothing, bandwidth=0.0, rho=None):
    """The root, the slope there, and each cluster's derivative of the score."""

    def u(beta, weight=sample.weight):
        return score(beta, sample._replace(weight=weight), smoothing, bandwidth, rho)

    p = sample.x.shape[1]
    beta = root(u, np.full(p, 0.5), tol=1e-12).x
    assert np.abs(u(beta)).max() < 1e-12
    slope = derivative(lambda h: u(beta + h), p)
    n = sample.cluster.max() + 1
    terms = derivative(lambda h: u(beta, sample.weight * (1 + h[sample.cluster])), n, 1e-4).T
    return beta, slope, terms


def sandwich(slope, terms):
    half = np.linalg.solve(slope, terms.T)
    return half @ half.T


def martingale_terms(beta, sample, rho=None):
    """Each cluster's sum of ∫ψ(x − x̄) dM, an event time at a time."""
    e = sample.log_time - sample.x @ beta
    w = sample.weight / sample.weight.sum()
    terms, hazard = np.zeros_like(sample.x), 0.0
    for time in np.unique(e[sample.event == 1]):
        at_risk, dies = e >= time, (e == time) * sample.event
        jump = w @ dies / w[at_risk].sum()
        psi = w[at_risk].sum() if rho is None else np.exp(-rho * hazard)
        mean = np.average(sample.x[at_risk], axis=0, weights=w[at_risk])
        terms += psi * (w * (dies - at_risk * jump))[:, None] * (sample.x - mean)
        hazard += jump
    return np.array([terms[sample.cluster == c].sum(axis=0) for c in np.unique(sample.cluster)])
