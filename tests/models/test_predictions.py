"""Predictions that would mislead say so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

CGD = js.datasets.load("cgd")
FORMULA = "Surv(start, stop, event) ~ treat"
ARMS = pd.DataFrame({"treat": ["placebo", "rIFN-g"]})


@pytest.mark.parametrize("subjects", [{"id": "id"}, {"cluster": "id"}])
def test_cox_gives_rates_and_means_of_recurrent_events(subjects):
    fit = js.cox(FORMULA, CGD, ties="breslow", **subjects)
    assert "rate ratio" in str(fit)
    assert "hazard ratio" not in str(fit)
    # Breslow's estimate, an event at a time.
    risk = np.exp(fit.coef.item() * (CGD["treat"] != "placebo"))
    times = CGD.query("event == 1 and stop <= 300")["stop"]
    mean = sum(1 / risk[(CGD["start"] < time) & (CGD["stop"] >= time)].sum() for time in times)
    expected = mean * np.exp([0, fit.coef.item()])
    assert_allclose(fit.predict_mean(ARMS, 300)[300], expected)
    with pytest.warns(js.DataWarning, match="The events recur.* use predict_mean"):
        assert_allclose(fit.predict_survival(ARMS, 300)[300], np.exp(-expected))


def test_a_frailty_gives_the_chance_of_no_recurrence_without_a_warning():
    fit = js.cox(FORMULA, CGD, id="id", frailty="gamma")
    first = js.kaplan_meier(FORMULA, CGD.query("start == 0")).to_frame(200)
    assert (abs(fit.predict_survival(ARMS, 200)[200] - first["survival"].to_numpy()) < 0.06).all()
    seen = js.mean_function(FORMULA, CGD, id="id").to_frame(300)["mean"]
    assert_allclose(fit.predict_mean(ARMS, 300)[300], seen, rtol=0.1)


def test_additive_hazards_warns_of_recurrent_events_too():
    with pytest.warns(js.DataWarning, match="The events recur"):
        js.additive_hazards(FORMULA, CGD, id="id").predict_survival(ARMS, 300)


NUMBERED = CGD.assign(number=CGD.groupby("id").cumcount(), family=CGD["id"] // 2)


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        (FORMULA, NUMBERED.query("number == 0"), {"id": "id"}),
        (FORMULA, NUMBERED.query("number == 0"), {"cluster": "family"}),
        (FORMULA, NUMBERED.query("number < 2"), {"id": "id", "strata": "number"}),
        ("Gap(length, event) ~ treat", CGD.eval("length = stop - start"), {"id": "id"}),
    ],
    ids=["first events", "clusters", "a stratum for each event", "gaps"],
)
def test_the_hazard_of_one_event_keeps_its_name_and_its_curve(formula, data, options):
    fit = js.cox(formula, data, **options)
    assert "hazard ratio" in str(fit)
    assert fit.predict_survival(ARMS.assign(number=0), 100)[100].between(0.5, 1).all()
    with pytest.raises(ValueError, match="needs recurrent events"):
        fit.predict_mean(ARMS)


def test_an_aft_model_warns_beyond_the_longest_follow_up():
    fit = js.gap_aft(FORMULA, CGD, id="id")
    treated = ARMS[1:]
    assert fit.predict_survival(treated).notna().all(axis=None)
    assert fit.predict_quantile(treated, 0.1).item() < 388
    with pytest.warns(
        js.DataWarning, match="1 of the predictions .* follow-up, 388, as far as 500"
    ):
        assert fit.predict_survival(treated, [388, 500]).notna().all(axis=None)
    with pytest.warns(js.DataWarning, match="beyond the longest follow-up"):
        assert fit.predict_quantile(treated, 0.4).item() > 388
