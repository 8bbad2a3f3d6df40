import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv.core.aft.kaplan_meier import Curve, kaplan_meier

pytestmark = pytest.mark.usefixtures("x64")

fit = jax.jit(kaplan_meier)
survival_at, quantile = jax.jit(Curve.survival_at), jax.jit(Curve.quantile)


def curve_of(time, event, weight=(1, 1, 1, 1)):
    return fit(np.log(time), np.array(event), np.array(weight, float))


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
    curve = fit(blurred, event, weight)
    np.testing.assert_allclose(survival_at(curve, times), expected, atol=1e-14)
    np.testing.assert_allclose(survival_at(curve, times - 0.01), [1, *expected[:-1]], atol=1e-14)
    assert (np.diff(curve.survival) <= 0).all()


def test_events_come_before_censorings_in_a_tie():
    curve = curve_of([2, 2, 2, 8], [0, 1, 0, 1])
    assert survival_at(curve, np.log(2)) == 0.75


def test_survival_past_the_end_is_known_only_at_zero():
    points = np.array([[-np.inf, np.log(8)], [np.log(9), np.nan]])
    ended = curve_of([1, 2, 8, 8], [1, 1, 1, 1], [0.1, 0.7, 0.1, 0.2])
    np.testing.assert_array_equal(survival_at(ended, points), [[1, 0], [0, np.nan]])
    padded = curve_of([1, 8, 8, 20], [0, 1, 0, 1], [1, 1, 1, 0])
    np.testing.assert_array_equal(survival_at(padded, points), [[1, 0.5], [np.nan, np.nan]])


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
    found = quantile(curve_of([1, 2, 4, 8], [0, 1, 1, 1]), np.array([1e-12, 0, 1.5, np.nan]))
    np.testing.assert_allclose(found, [np.log(2), np.nan, np.nan, np.nan])
