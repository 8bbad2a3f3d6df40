from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from jaxsurv.core.aft.exact import solve_exact
from jaxsurv.core.aft.residuals import (
    check_form,
    martingale_residuals,
    product_limit,
    rank_residuals,
)
from jaxsurv.core.sample import Sample
from jaxsurv.models.residual_curves import log_time_quantiles, shifted_survival
from jaxsurv.postfit.model_curve import Profiles

pytestmark = pytest.mark.usefixtures("x64")


def curve_of(time, event, weight=(1, 1, 1, 1)):
    """The curve that predicts for a row whose covariates are 0."""
    columns = {"time": time, "event": np.array(event, bool), "weight": np.array(weight, float)}
    rows = SimpleNamespace(
        x=np.zeros((len(time), 1)), **{k: np.array(v) for k, v in columns.items()}
    )
    return shifted_survival(SimpleNamespace(_usable_coef=lambda: np.zeros(1)), rows)


def survival_at(curve, times):
    value, known = curve.values(Profiles(np.zeros((1, 1)), 0, 1), np.array(times, float))
    return np.where(known, value, np.nan)[:, 0]


def quantile(curve, levels):
    return log_time_quantiles(curve.baseline, levels)


@pytest.mark.parametrize("seed", range(5))
def test_the_curve_is_the_literal_product(seed):
    rng = np.random.default_rng(seed)
    residual, event = rng.integers(0, 30, 200) / 10, rng.random(200) < 0.6
    weight = rng.exponential(size=200) * (rng.random(200) < 0.8)
    times = np.unique(residual[weight > 0])
    expected = np.cumprod(
        [1 - (weight * event)[residual == t].sum() / weight[residual >= t].sum() for t in times]
    )
    # Neither rounding nor the values in rows of weight 0 may matter.
    blurred = np.where(weight > 0, residual + 1e-15 * rng.normal(size=200), 1e15)
    ranking, ascending = rank_residuals(blurred, weight)
    survival = product_limit(ranking, event, weight)
    np.testing.assert_allclose(
        survival[np.searchsorted(ascending, times + 0.01) - 1], expected, atol=1e-14
    )
    assert (np.diff(survival) <= 0).all()
    curve = curve_of(np.exp(blurred[weight > 0]), event[weight > 0], weight[weight > 0])
    np.testing.assert_allclose(survival_at(curve, np.exp(times)), expected, atol=1e-14)
    np.testing.assert_allclose(
        survival_at(curve, np.exp(times - 0.01)), [1, *expected[:-1]], atol=1e-14
    )


def test_events_come_before_censorings_in_a_tie():
    curve = curve_of([2, 2, 2, 8], [0, 1, 0, 1])
    assert survival_at(curve, [2]) == 0.75


def test_survival_past_the_end_is_known_only_at_zero():
    ended = curve_of([1, 2, 8, 8], [1, 1, 1, 1], [0.1, 0.7, 0.1, 0.2])
    np.testing.assert_array_equal(survival_at(ended, [0, 8, 9]), [1, 0, 0])
    censored = curve_of([1, 8, 8], [0, 1, 0], [1, 1, 1])
    np.testing.assert_array_equal(survival_at(censored, [0, 8, 9]), [1, 0.5, np.nan])


# quantile(survfit(Surv(time, event) ~ 1), levels) in R's survival
@pytest.mark.parametrize(
    ("time", "event", "levels", "expected"),
    [
        ([1, 2, 4, 8], [1, 1, 1, 1], [0.1, 0.25, 0.5, 0.6, 1], [1, 1.5, 3, 4, 8]),
        ([1, 2, 4, 8], [1, 1, 0, 0], [0.25, 0.5, 0.6, 1], [1.5, 5, np.nan, np.nan]),
        ([1, 2, 4, 8], [1, 1, 0, 1], [0.5, 0.6, 1], [5, 8, 8]),
        ([1, 2, 2, 8], [0, 1, 0, 0], [0.01, 1 / 3, 0.5], [2, 5, np.nan]),
    ],
)
def test_quantiles_follow_r(time, event, levels, expected):
    found = jnp.exp(quantile(curve_of(time, event), np.array(levels)))
    np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_levels_at_the_edges():
    found = quantile(curve_of([1, 2, 4, 8], [0, 1, 1, 1]), np.array([1e-12, 1.5, np.nan]))
    np.testing.assert_allclose(found, [np.log(2), np.nan, np.nan])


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
