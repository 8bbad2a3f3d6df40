"""The effect of one variable, and its figure."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxsurv as js
from tests.models.every import MODELS

EYES = js.datasets.load("retinopathy")


@pytest.fixture(scope="module")
def by_age():
    return js.cox("Surv(time, event) ~ trt * age", EYES, cluster="id")


@pytest.mark.filterwarnings("ignore:The effect of .* rests on")
def test_along_a_spline_it_is_the_contrast_of_the_same_polynomial(pairs, fit, tmp_path):
    fit(pairs, "Surv(time, event) ~ bs(dose, df=2, degree=2)").save(tmp_path / "fit.json")
    found = js.load(tmp_path / "fit.json").effect("dose", reference=0.25, level=0.9)
    table, dose = found.to_frame().drop(0.25), found.to_frame().index.drop(0.25).to_numpy()
    square = fit(pairs, "Surv(time, event) ~ dose + I(dose**2)")
    expected = square.contrast(np.column_stack([dose - 0.25, dose**2 - 0.25**2]), 0.9)
    assert_allclose(table, expected, rtol=1e-4, atol=1e-7)
    assert (dose[0], dose[-1]) == (pairs.dose.min(), pairs.dose.max())
    assert found.ratios().loc[0.25].tolist() == [1, 1, 1]
    found.save(tmp_path / "effect.json")
    assert js.load(tmp_path / "effect.json").table("html") == found.table("html")


def test_through_an_interaction_it_is_the_coefficient_of_the_shifted_fit(by_age):
    shifted = js.cox("Surv(time, event) ~ trt * I(age - 30)", EYES, cluster="id").to_frame()
    assert_allclose(by_age.effect("trt", {"age": 30}).to_frame().loc[30, 1], shifted.loc["trt"])
    assert by_age.effect("trt").to_frame().index.unique("age").tolist() == [10, 16, 30]
    found = by_age.effect("age", [20, 26])
    assert found.reference == EYES.age.median()
    assert_allclose(found.to_frame().loc[1, 26], by_age.contrast("10*(age + trt:age)").iloc[0])


def test_a_factor_is_compared_with_the_reference_of_its_coding(pairs, fit):
    data = pairs.assign(site=pairs.id % 3)
    found = fit(data, "Surv(time, event) ~ C(site, contr.treatment(1))")
    assert found.effect("site").reference == 1
    assert_allclose(found.effect("site").to_frame().loc[[0, 2]], found.to_frame())
    expected = fit(data, "Surv(time, event) ~ C(site)").to_frame()
    assert_allclose(found.effect("site", reference=0).to_frame().loc[[1, 2]], expected, rtol=1e-5)


def test_a_variable_that_the_strata_or_the_subjects_absorb_is_refused():
    fit = js.cox("Surv(time, event) ~ trt * adult", EYES, strata="adult")
    assert len(fit.effect("trt").to_frame()) == 4
    with pytest.raises(ValueError, match="'adult' cannot be estimated"):
        fit.effect("adult")
    partly = js.cox(
        "Surv(time, event) ~ C(g) + age",
        EYES.eval("g = 2 * adult + trt * (1 - adult)"),
        strata="adult",
    )
    with pytest.raises(ValueError, match="'g' cannot be estimated"):
        partly.effect("g")
    trend = MODELS["gap_trend"]
    fit = trend.fit(trend.data(), trend.formula("episode + episode:w"))
    found = fit.effect("episode", {"episode": 3, "w": 2}, reference=1).to_frame()
    assert_allclose(found, fit.contrast("2*episode + 4*episode:w"))
    with pytest.raises(ValueError, match="'w' cannot be estimated"):
        fit.effect("w")


def test_values_beyond_the_data_warn_and_wrong_ones_are_refused(by_age):
    with pytest.warns(js.DataWarning, match="from 1 to 58, so the effect at 90"):
        assert "model alone" in str(by_age.effect("trt", {"age": 90}))
    for arguments, message in [
        (["trt:age"], "no variable"),
        (["trt", {"risk": 9}], "no variable"),
        (["age", []], "one or more"),
        (["age", [20, np.nan]], "missing"),
        (["age", None, [1, 2]], "one value"),
        (["age", None, "old"], "must hold numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            by_age.effect(*arguments)


def test_the_figure_runs_along_the_measurement(by_age):
    effect = by_age.effect("trt", {"age": [40, 10, 20, 30]})
    ax = effect.plot(Figure().subplots())
    expected = effect.ratios().xs(1, level="trt").sort_index()
    assert_allclose(ax.lines[0].get_xydata(), expected.ratio.reset_index())
    band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    assert_allclose(band.agg(["min", "max"]), expected[["lower", "upper"]])
    assert (ax.get_xlabel(), ax.get_yscale()) == ("age", "log")

    ax = by_age.effect("age").plot(Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0", "1"]
    ax = by_age.effect("trt").plot(Figure().subplots())
    assert [text.get_text() for text in ax.get_xticklabels()] == ["10", "16", "30"]
