"""The retinopathy study: timereg's and the paper's values, and input as people bring it."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

EYES = js.datasets.load("retinopathy")
EYES = EYES.assign(years=EYES.time / 12, high_risk=1 * (EYES.risk >= 10))
FORMULA = "Surv(years, event) ~ trt + adult"
RANDOM = {"cluster": "id", "random": "high_risk"}


def fit_to(data=EYES, formula=FORMULA, **options):
    return js.additive_hazards(formula, data, **RANDOM | {"frailty_variance": 1} | options)


@pytest.fixture(scope="module")
def fit():
    return fit_to()


@pytest.fixture(scope="module")
def untied():
    data = EYES.assign(time=EYES.time + 1e-5 * np.arange(1, len(EYES) + 1))
    return js.additive_hazards("Surv(time, event) ~ trt + adult + risk", data, cluster="id")


def test_without_random_effects_it_equals_timereg(untied):
    # f <- aalen(Surv(time, event) ~ const(trt) + const(adult) + const(risk), d, n.sim = 0,
    #            clusters = as.integer(factor(d$id)), max.time = max(d$time))
    # f$gamma; sqrt(diag(f$robvar.gamma)); f$cum[c(21, 81, 141), ]; sqrt(f$robvar.cum[...])
    assert_allclose(untied.coef, [-0.008503248391726, 0.000778807229191, 0.001567797584406])
    assert_allclose(untied.se, [0.001661364405941, 0.001986228046789, 0.000621196065169])
    table = untied.baseline([2.17132, 13.90092, 42.43371])
    assert_allclose(table.cumulative_hazard, [0.0280473639663, 0.0797092666204, 0.0224054372451])
    assert_allclose(table.se, [0.0172446005261, 0.0818143960481, 0.2433407461172])


def test_the_gamma_rows_of_table_4():
    table = js.frailty_sensitivity(FORMULA, EYES, **RANDOM, frailty_variance=[0.5, 1, 2])
    assert table.index.names == ["frailty_variance", "term"]
    coef = [[-0.1041, 0.0098, 0.2983], [-0.1038, 0.0100, 0.3668], [-0.1034, 0.0100, 0.4499]]
    se = [[0.0197, 0.0237, 0.0443], [0.0197, 0.0237, 0.0529], [0.0197, 0.0237, 0.0648]]
    assert_allclose(table[["coef", "se"]].T, np.reshape([coef, se], (2, 9)), atol=0.003)


def test_an_inverse_gaussian_row_of_table_4_holds_the_shape_fixed():
    found = fit_to(frailty="inverse-gaussian", frailty_variance=None, frailty_shape=0.5)
    assert_allclose(found.coef, [-0.1056, 0.0089, 0.1072], atol=0.003)
    assert_allclose(found.se, [0.0200, 0.0240, 0.0267], atol=0.003)


def test_an_effect_that_hardly_varies_is_a_fixed_one():
    fixed = js.additive_hazards(f"{FORMULA} + high_risk", EYES, cluster="id")
    expected = fixed.to_frame()
    expected.loc["high_risk", "p"] /= 2  # one-sided
    assert_allclose(fit_to(frailty_variance=1e-12).to_frame(), expected, rtol=1e-6)


def test_the_reference_values(shared):
    cases = json.loads((shared / "reference" / "cases.json").read_text())
    cases = [case for case in cases if case["function"] == "additive_hazards"]
    assert cases
    for case in cases:
        data = pd.read_csv(shared / "reference" / "data" / f"{case['data']}.csv")
        found = js.additive_hazards(case["formula"], data, **case["options"])
        expected = case["expect"]
        assert_allclose([found.coef, found.se], [expected["coef"], expected["se"]], rtol=1e-5)
        if "baseline" in expected:
            table = found.baseline(expected["baseline_times"])
            assert_allclose(table.cumulative_hazard, expected["baseline"], rtol=1e-5)
            assert_allclose(table.se, expected["baseline_se"], rtol=1e-5)


def test_a_covariate_that_lowers_the_hazard_has_no_random_effect():
    with pytest.warns(js.ConvergenceWarning, match="'trt' shows no positive effect"):
        found = fit_to(formula="Surv(years, event) ~ adult + high_risk", random="trt")
    assert not found.converged
    assert found.to_frame().isna().all(axis=None)
    with pytest.raises(ValueError, match="did not converge"):
        found.baseline()


@pytest.mark.parametrize("seed", range(20))
def test_a_few_early_events_do_not_pass_for_an_effect(seed):
    random = np.random.default_rng(seed)
    data = EYES.assign(years=random.exponential(1 / (1 - 0.6 * EYES.high_risk)), event=1)
    data.loc[data.high_risk.idxmax(), "years"] = 1e-4
    with pytest.warns(js.ConvergenceWarning, match="no positive effect"):
        assert not fit_to(data).converged


def test_a_random_effect_is_tested_as_a_fixed_one_and_may_be_0_unless_that_rejects(fit):
    fixed = js.additive_hazards(f"{FORMULA} + high_risk", EYES, cluster="id")
    row, expected = fit.to_frame().loc["high_risk"], fixed.to_frame().loc["high_risk"]
    assert_allclose(row[["z", "p"]], [expected.z, expected.p / 2])
    assert fit.conf_int(1 - 1.01 * row.p).lower["high_risk"] > 0.1
    assert fit.conf_int(1 - 0.99 * row.p).lower["high_risk"] == 0
    assert_allclose(fit.wald_test(), fixed.wald_test())
    assert_allclose(fit.score_test("high_risk"), fixed.score_test("high_risk"))
    assert "one-sided test of a fixed effect" in fit.notes[-1]
    z = fit.to_frame().z["adult"]  # a fixed effect is tested beside the random one
    assert fit.score_test("adult").statistic == pytest.approx(z**2, rel=0.05)


@pytest.mark.parametrize("unit", [1e-6, 365.25])
def test_the_unit_of_time_rescales_hazards_and_their_variance(fit, unit):
    found = fit_to(EYES.assign(years=EYES.years * unit), frailty_variance=unit**-2)
    assert_allclose([found.coef * unit, found.se * unit], [fit.coef, fit.se], rtol=1e-6)


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_the_units_of_a_fixed_effect_change_no_test_and_no_prediction(fit, scale, shift):
    data = EYES.assign(trt=EYES.trt * scale + shift)
    found = fit_to(data)
    assert_allclose(found.to_frame().z, fit.to_frame().z, rtol=1e-6)
    assert_allclose(found.predict_survival(data[:9]), fit.predict_survival(EYES[:9]), rtol=1e-6)


def test_tau_is_censoring_and_a_weight_of_zero_is_absence():
    censored = EYES.assign(years=EYES.years.clip(upper=3), event=EYES.event * (EYES.years <= 3))
    found = fit_to(EYES.assign(w=1 * (EYES.index >= 4)), tau=3, weights="w")
    assert_allclose(found.to_frame(), fit_to(censored[4:]).to_frame(), rtol=1e-9)


def test_an_event_at_time_zero_counts():
    data = EYES.assign(years=EYES.years.mask(EYES.index == EYES.event.idxmax(), 0))
    found, near = fit_to(data), fit_to(data.assign(years=data.years.replace(0, 1e-12)))
    assert_allclose(found.to_frame(), near.to_frame(), rtol=1e-6)
    assert_allclose(found.baseline([0, 1]), near.baseline([1e-12, 1]), rtol=1e-6)


def test_curves_are_monotone_and_end_with_follow_up(fit):
    survival = fit.predict_survival(EYES[:20])
    assert (np.diff(survival, prepend=1) <= 0).all()
    with pytest.warns(js.DataWarning, match="beyond the end of follow-up"):
        late = fit.predict_survival(EYES[:1], [0, 7, np.inf])
    assert_allclose(late, [[1, np.nan, np.nan]])
    with pytest.warns(js.DataWarning, match="beyond the end of follow-up"):
        assert fit.baseline(7).isna().all(axis=None)
    with pytest.raises(js.DataError, match="'high_risk' has a random effect, and is negative"):
        fit.predict_survival(EYES.assign(high_risk=-1))


def test_a_saved_fit_predicts_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    for copy in js.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert str(copy) == str(fit)
        assert copy.predict_survival(EYES[:3]).equals(fit.predict_survival(EYES[:3]))


def test_the_bootstrap_is_near_the_sandwich(fit):
    found = fit_to(variance="bootstrap", n_resamples=200)
    # The SD of 200 draws has a relative error of 5%.
    assert_allclose(found.se, fit.se, rtol=0.15)


def test_the_check_finds_a_square_fitted_as_linear_and_skips_two_values():
    random = np.random.default_rng(0)
    data = EYES.assign(dose=random.uniform(-1, 1, len(EYES)), event=1)
    data["years"] = random.exponential(1 / (0.5 + data.trt + 6 * data.dose**2))
    wrong, right = (
        js.additive_hazards(f"{FORMULA} + {term}", data, cluster="id").check(n_resamples=400)
        for term in ("dose", "I(dose**2)")
    )
    assert (wrong.p[["dose", "omnibus"]] < 0.01).all()
    assert (right.p[["I(dose ** 2)", "omnibus"]] > 0.01).all()
    assert wrong.p[["trt", "adult"]].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frailty_variance": None}, "needs frailty_variance or frailty_shape"),
        ({"frailty_variance": 0}, "positive numbers"),
        ({"frailty_variance": "1"}, "positive numbers"),
        ({"frailty": np.exp}, "core.fit_additive"),
        ({"random": None}, "need a random effect"),
        ({"random": "trt"}, "none that the formula has too"),
        ({"tau": -1}, "tau must be a positive number"),
        ({"tau": 0.001}, "no events up to tau"),
        ({"formula": "Surv(0 * years, years, event) ~ trt"}, "needs id"),
        ({"formula": "Gap(years, event) ~ trt", "id": "id"}, "recurrent events"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit_to(**options)
