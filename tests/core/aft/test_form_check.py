import jax
import numpy as np
import pytest
from scipy.stats import norm

from jaxsurv.core.aft.exact import solve_exact
from jaxsurv.core.aft.form_check import check_form, martingale_residuals
from jaxsurv.core.sample import Sample

pytestmark = pytest.mark.usefixtures("x64")

SIZE, CLUSTERS = 300, 100


def simulate(seed, square=0.0):
    rng = np.random.default_rng(seed)
    cluster = np.arange(SIZE) % CLUSTERS
    shared = rng.normal(size=(2, CLUSTERS))[:, cluster]
    x = np.column_stack([0.8 * shared[0] + 0.6 * rng.normal(size=SIZE), rng.random(SIZE) < 0.5])
    error = 0.7 * (shared[1] + rng.normal(size=SIZE))
    failure = np.exp(0.5 * x.sum(axis=1) + square * x[:, 0] ** 2 + error)
    censoring = rng.uniform(0, 10, SIZE)
    log_time, event = np.log(np.minimum(failure, censoring)), 1.0 * (failure <= censoring)
    return Sample(log_time, event, x, rng.uniform(0.5, 2, SIZE), cluster)


def literal_fit(sample):
    """Gehan's estimate, its cluster influences and its covariance, from all pairs."""
    y, event, x, weight, cluster = sample
    coef = solve_exact(sample, np.zeros(2)).coef
    e, d = y - x @ coef, x[:, None] - x[None, :]
    width = np.sqrt((d**2).sum(axis=2) / CLUSTERS + np.eye(SIZE))
    z, c = (e[None, :] - e[:, None]) / width, np.outer(weight * event, weight)
    terms = (c * norm.cdf(z))[:, :, None] * d
    slope = np.einsum("ab,abk,abl->kl", c * norm.pdf(z) / width, d, d)
    by_cluster = np.eye(CLUSTERS)[cluster].T @ (terms.sum(axis=0) + terms.sum(axis=1))
    influence = -by_cluster @ np.linalg.inv(slope)
    return coef, influence, influence.T @ influence


def literal_martingale(sample, coef):
    """Who is at risk (rows) at each row's residual (columns), and the increments of M."""
    e = sample.log_time - sample.x @ coef
    at_risk = e[:, None] >= e[None, :] - 1e-12
    hazard = sample.weight * sample.event / (sample.weight @ at_risk)
    return at_risk, np.diag(sample.event) - at_risk * hazard[None, :]


def check(sample, fit, seed=0):
    return check_form(sample, *fit, jax.random.key(seed), 199, grid_size=20)


def test_martingale_residuals_with_ties():
    sample, coef = simulate(0), np.array([0.0, 0.3])
    sample = sample._replace(log_time=sample.log_time.round(1))
    expected = literal_martingale(sample, coef)[1].sum(axis=1)
    np.testing.assert_allclose(martingale_residuals(sample, coef), expected, atol=1e-12)


def test_the_paths_are_those_of_the_formula():
    sample = simulate(1)
    coef, influence, cov = fit = literal_fit(sample)
    result = check(sample, fit)
    below = sample.weight * (sample.x[None, :, 0] <= np.array(result.grid)[0, :, None])

    def path(coef):
        return below @ literal_martingale(sample, coef)[1].sum(axis=1)

    np.testing.assert_allclose(result.observed[0], path(coef), atol=1e-10)

    at_risk, increments = literal_martingale(sample, coef)
    share = below @ at_risk / (sample.weight @ at_risk)
    by_row = below * increments.sum(axis=1) - sample.weight * (share @ increments.T)
    root = np.linalg.cholesky(cov)
    slope = np.column_stack([(path(coef + se) - path(coef - se)) / 2 for se in root.T])
    normal = np.array(jax.random.normal(jax.random.fold_in(jax.random.key(0), 7), (CLUSTERS,)))
    expected = by_row @ normal[sample.cluster] + slope @ np.linalg.solve(root, normal @ influence)
    np.testing.assert_allclose(result.null[7, 0], expected, atol=1e-10)

    as_far = np.abs(result.null[:, 0]).max(axis=1) >= np.abs(path(coef)).max()
    assert result.p_value[0] == pytest.approx((1 + as_far.sum()) / 200)
    assert result.grid[0, -1] == sample.x[:, 0].max()
    assert set(np.array(result.grid[1])) == {0, 1}
    assert np.isnan(result.p_value[1])


def test_padding_changes_nothing():
    sample = simulate(2)
    coef, influence, cov = fit = literal_fit(sample)
    padding = Sample(np.full(9, 1e12), np.ones(9), np.full((9, 2), 7.0), np.zeros(9), [0] * 9)
    padded = Sample(*map(np.concatenate, zip(sample, padding, strict=True)))
    result = check(padded, (coef, np.vstack([influence, np.zeros((4, 2))]), cov))
    for found, expected in zip(result, check(sample, fit), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_failed_fit_has_no_p_value():
    sample = simulate(3)
    coef, influence, cov = literal_fit(sample)
    for fit in [(coef * np.nan, influence, cov), (coef, influence, 0 * cov)]:
        assert np.isnan(check(sample, fit).p_value).all()


def p_values(seeds, square):
    samples = {seed: simulate(seed, square) for seed in seeds}
    return np.array([check(s, literal_fit(s), seed).p_value[0] for seed, s in samples.items()])


def test_the_level_holds_with_clusters_and_weights():
    found = p_values(range(200), square=0.0)
    # Three Monte Carlo standard errors.
    assert np.mean(found <= 0.05) <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / 200)
    assert found.mean() == pytest.approx(0.5, abs=3 * np.sqrt(1 / 12 / 200))


def test_a_square_fitted_as_linear_is_found():
    assert np.mean(p_values(range(20), square=-0.5) <= 0.05) >= 0.8
