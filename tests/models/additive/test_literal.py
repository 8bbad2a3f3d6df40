"""One fit with every feature at once, against the sums written out."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.models.calling import key_of
from tests.models.additive import literal

TAU, TIMES = 0.777, [0.1, 0.333, 0.5]
DATA = literal.histories(0, n=80)


def fit_to(data, **options):
    options = {"frailty_variance": [10, 20], "weights": "w", "tau": TAU} | options
    formula = "Surv(start, stop, event) ~ z"
    return js.additive_hazards(
        formula, data, random="x1 + x2", id="id", cluster="pair", strata="site", **options
    )


@pytest.fixture(scope="module")
def fit():
    return fit_to(DATA)


@pytest.fixture(scope="module")
def model(fit):
    return literal.Model(DATA, fit.coef.to_numpy(), variance=(10, 20), tau=TAU, cuts=TIMES)


def test_the_estimate_solves_the_equation_and_has_its_sandwich(fit, model):
    assert list(fit.coef.index) == ["z", "x1", "x2"]
    assert np.abs(model.influence.sum(axis=0) / fit.se).max() < 1e-6
    assert_allclose(fit.influence(), model.influence, atol=1e-6)
    assert_allclose(fit.cov, model.influence.T @ model.influence, rtol=1e-5)
    assert fit.n_events == model.events.sum() < DATA.event.sum()


def test_residuals(fit, model):
    assert_allclose(fit.residuals(), model.martingale.sum(axis=1), atol=1e-7)


def test_the_baseline_and_its_errors(fit, model):
    table = fit.baseline(TIMES)
    assert list(table.index) == [(site, time) for site in "ab" for time in TIMES]
    expected = [model.cumulative_hazard(*key) for key in table.index]
    assert_allclose(table[["cumulative_hazard", "se"]], expected, atol=1e-6)
    assert_allclose(table.upper - table.lower, 2 * 1.959964 * table.se, rtol=1e-6)
    path = model.baseline[np.argmax(model.site == "a")].cumsum()[model.dt == 0]
    highest = [path[model.time[model.dt == 0] <= time].max(initial=0) for time in TIMES]
    assert_allclose(table.monotone["a"], highest, atol=1e-7)
    assert (table.monotone > table.cumulative_hazard + 1e-3).any()


def test_survival_comes_from_the_running_maximum_of_a_rows_own_hazard(fit, model):
    new = pd.DataFrame({"z": [1, -2], "x1": [0.5, 0], "x2": [1, 0], "site": ["b", "a"]}, ["p", "q"])
    predicted, ends = fit.predict_survival(new, TIMES), model.dt == 0
    for label, row in new.iterrows():
        hazard = fit.coef.z * row.z
        for x, mean, variance in (row.x1, fit.coef.x1, 10), (row.x2, fit.coef.x2, 20):
            hazard = hazard + x * literal.gamma(x * model.time, mean, variance)[0]
        member = np.argmax(model.site == row.site)
        path = (model.baseline[member] + hazard * model.dt * (model.total[member] > 0)).cumsum()
        highest = [path[ends & (model.time <= time)].max(initial=0) for time in TIMES]
        assert_allclose(predicted.loc[label], np.exp(-np.array(highest)), rtol=1e-7)


def test_the_paths_of_the_checks(fit, model):
    check = fit.check(n_resamples=3, seed=5)
    with jax.enable_x64(True):
        keys = [jax.random.fold_in(key_of(5), i) for i in range(3)]
        normals = np.array([jax.random.normal(key, (fit.n_subjects,)) for key in keys])

    def paths(time, corner):
        observed, influence = model.process(time, corner)
        return np.append(observed, normals @ influence)

    form = check.paths("x1").iloc[::9]
    assert_allclose(form, [paths(TAU, [np.inf, x, np.inf]) for x in form.index], atol=1e-5)

    distinct = np.unique(model.covariates, axis=0)
    corners = distinct[(np.arange(1, 65) * len(distinct) - 1) // 64]
    omnibus = check.paths("omnibus")
    farthest = np.abs([paths(omnibus.index[5], corner) for corner in corners]).max(axis=0)
    assert_allclose(omnibus.iloc[5], farthest, atol=1e-5)
    assert check.p["omnibus"] == (omnibus.max() >= omnibus.observed.max()).mean()


def test_the_order_the_ids_and_the_cuts_of_the_rows_change_nothing(fit):
    cut = DATA[DATA.stop - DATA.start > 0.3].head(5)
    halves = cut.assign(stop=cut.start + 0.1234, event=False), cut.assign(start=cut.start + 0.1234)
    data = pd.concat([DATA.drop(cut.index), *halves]).sample(frac=1, random_state=0)
    again = fit_to(data.assign(id="s" + data.id.astype(str), pair=-data.pair))
    assert_allclose(again.to_frame(), fit.to_frame(), rtol=1e-5)


def test_weights_count_as_repeated_subjects_of_a_cluster():
    twice = DATA.id < 3
    weighted = fit_to(DATA.assign(w=1 + twice))
    repeated = fit_to(pd.concat([DATA, DATA[twice].assign(id=-1 - DATA.id)]), weights=None)
    assert_allclose(weighted.to_frame(), repeated.to_frame(), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x2": DATA.x2 - 0.5}, "'x2' has a random effect, and is negative"),
        ({"event": True}, "at risk again after an event"),
        ({"pair": DATA.index}, "more than one cluster"),
        ({"z": DATA.site == "a"}, "'z' cannot be told from the baseline"),
    ],
)
def test_histories_that_the_model_cannot_take_are_refused(change, message):
    with pytest.raises(js.DataError, match=message):
        fit_to(DATA.assign(**change))
