import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from jaxsurv.core.recurrent.terminal import baseline_odds
from jaxsurv.numerics.tuning import CPU, for_gpu, tuned_for
from tests.core.samples import assert_close

pytestmark = pytest.mark.usefixtures("x64")

solve = jax.jit(baseline_odds)


def subjects(seed, spread, n=40):
    """With tied times, weights of 0, and weights and odds ratios that are very unequal."""
    rng = np.random.default_rng(seed)
    ratio, stop = np.exp(spread * rng.normal(size=n)), rng.integers(0, n, n)
    weight = rng.poisson(1.5, n) * np.exp(2 * rng.normal(size=n))
    return ratio, weight, np.bincount(stop, weight * (rng.random(n) < 0.7), n), stop


def literal(ratio, weight, deaths, stop):
    odds = [0.0]
    for place, wanted in enumerate(deaths):
        rate, at_risk = ratio / (1 + odds[-1] * ratio), weight * (stop >= place)

        def excess(log_step, rate=rate, at_risk=at_risk, wanted=wanted):
            return at_risk @ np.log1p(np.exp(log_step) * rate) - wanted

        odds.append(odds[-1] + (np.exp(brentq(excess, -200, 200, xtol=1e-14)) if wanted else 0))
    return odds[1:]


@given(seed=st.integers(0, 1000), spread=st.sampled_from([0, 1, 3, 8]))
@pytest.mark.parametrize("device", [CPU, for_gpu(2**12)], ids=["in order", "all at once"])
def test_the_odds_solve_each_equation(device, seed, spread):
    data = subjects(seed, spread)
    with tuned_for(device):
        np.testing.assert_allclose(solve(*data), literal(*data), rtol=1e-10)


@pytest.mark.usefixtures("either_tuning")
def test_first_and_second_derivatives_match_differences_of_the_literal_odds():
    ratio, weight, deaths, stop = subjects(0, 1)

    def total(scale, odds=baseline_odds):
        moved = ratio ** scale[0], weight * ratio ** scale[1], deaths * scale[2]
        return np.linspace(1, 0, 40) @ odds(*moved, stop)

    def slope(function, h=1e-5):
        return [(function(at + step) - function(at - step)) / (2 * h) for step in h * np.eye(3)]

    at, gradient = np.ones(3) / 2, jax.jit(jax.grad(total))
    assert_close(gradient(at), slope(lambda scale: total(scale, literal)), 1e-7)
    assert_close(jax.jit(jax.jacfwd(gradient))(at), slope(gradient), 1e-7)
