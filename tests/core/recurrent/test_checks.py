"""The checks of the terminal model, against their definitions and on data that break them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv.core.histories import prepare
from jaxsurv.core.inference import infer
from jaxsurv.core.recurrent.checks import check_terminal, odds_scores
from jaxsurv.core.recurrent.terminal import fit_terminal
from tests.core.recurrent import literal
from tests.literal import derivative

pytestmark = pytest.mark.usefixtures("x64")


def checked(data, model):
    subjects = prepare(data)
    fit = fit_terminal(subjects, model, "logrank")
    found = infer(fit.problem, fit.root, basis=fit.basis)
    check = check_terminal(data, model, found.coef, found.influence, jax.random.key(0), 200)
    return np.array(found.coef), jax.device_get(check)


@pytest.mark.parametrize("model", ["ph", "po"])
def test_the_path_over_time_is_the_literal_one_and_its_null_paths_end_at_0(model):
    data = literal.simulate(3, digits=1)
    eta, check = checked(literal.padded(data), model)
    times, levels = literal.h2_steps(data, eta, model)
    precision = np.linalg.inv(np.cov(data.x.T, ddof=0))
    for time, found in zip(check.grid, check.observed, strict=True):
        cut = data._replace(exit=np.minimum(data.exit, time))
        level = literal.h2_of_exits(cut, times, levels)
        expected = literal.CUMULATIVE_HAZARD[model](level - data.x @ eta)
        score = (data.terminal * (data.exit <= time) - expected) @ data.x
        assert found == pytest.approx(np.sqrt(score @ precision @ score / 50), abs=1e-7)
    assert_allclose(check.null[:, -1], 0, atol=1e-6)
    assert check.null[:, 100].min() > 0


def test_the_terms_of_the_odds_score_add_up_to_the_literal_one_with_its_slope():
    data, eta = literal.simulate(3, digits=1), np.array([0.3, -0.2])
    terms, slopes = jax.device_get(odds_scores(data, eta, np.array([0.5, 1.0])))

    def score(eta):
        cut = data._replace(exit=np.minimum(data.exit, 1.0))
        level = literal.h2_of_exits(cut, *literal.h2_steps(data, eta, "po"))
        expected = literal.CUMULATIVE_HAZARD["po"](level - data.x @ eta)
        return (data.terminal * (data.exit <= 1.0) - expected) @ data.x

    assert_allclose(terms[1].sum(axis=0), score(eta), atol=1e-7)
    assert_allclose(slopes[1], derivative(lambda h: score(eta + h), 2), rtol=1e-5)


def log_logistic(seed, n=200):
    """A strong effect on log-logistic deaths, whose hazard ratio fades with time."""
    random = np.random.default_rng(seed)
    x = 1.0 * (random.random((n, 1)) < 0.5)
    death, end = np.exp(x[:, 0] + random.logistic(size=n) / 4), random.uniform(0, 20, n)
    exit = np.minimum(death, end)
    return literal.Histories(exit, 1.0 * (death <= end), x, exit / 2, np.arange(n), np.ones(n))


def test_a_wrong_ph_is_rejected_and_the_true_aft_is_not():
    aft, ph = (
        np.array([checked(log_logistic(seed), model)[1].p_value for seed in range(30)])
        for model in ("aft", "ph")
    )
    assert (ph <= 0.05).mean() > 0.6
    assert (aft <= 0.05).mean() < 0.2
    assert 0.35 < aft.mean() < 0.7
