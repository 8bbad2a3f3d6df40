"""Rubin's rules."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from tests.models.every import MODELS


@pytest.fixture
def imputed(pairs):
    random, lost = np.random.default_rng(0), pairs.index < 40
    doses = (pairs.dose.mask(lost, random.choice(pairs.dose, 120)) for _ in range(4))
    return [pairs.assign(dose=dose) for dose in doses]


def rubin(coef, se, complete_df):
    """One row of the table, as Barnard and Rubin (1999) write it."""
    m, within, between = len(coef), np.mean(np.square(se)), np.var(coef, ddof=1)
    total, r = within + (1 + 1 / m) * between, (1 + 1 / m) * between / within
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * within / total
    df = 1 / (1 / ((m - 1) * (1 + 1 / r) ** 2) + 1 / observed)
    mean, se = np.mean(coef), np.sqrt(total)
    p, limits = 2 * stats.t.sf(abs(mean / se), df), stats.t.interval(0.9, df, mean, se)
    return [mean, se, mean / se, p, *limits, df, (r + 2 / (df + 3)) / (r + 1)]


@pytest.mark.parametrize("own_df", [np.inf, 9.0])
def test_coefficients_and_contrasts_follow_rubins_rules(imputed, fit, own_df):
    fits = [replace(fit(data), df=own_df) for data in imputed]
    pooled, complete_df = js.pool(fits), min(own_df, 60 - 2)
    for text in "dose", "group - 2*dose":
        coef, se = np.array([each.contrast(text).iloc[0, :2] for each in fits]).T
        expected = rubin(coef, se, complete_df)
        assert_allclose(pooled.contrast(text, 0.9).iloc[0], expected)
        assert_allclose(pooled.wald_test(text), (expected[2] ** 2, 1, expected[3]))
    assert_allclose(pooled.contrast("dose"), pooled.to_frame().loc[["dose"]])
    assert_allclose(np.log(pooled.ratios()), pooled.to_frame()[["coef", "lower", "upper"]])


def test_several_terms_have_the_test_of_li_raghunathan_and_rubin(imputed, fit):
    fits = list(map(fit, imputed))
    coef, within = np.array([f.coef for f in fits]), np.mean([f.cov for f in fits], axis=0)
    r = (1 + 1 / 4) * np.trace(np.cov(coef.T) @ np.linalg.inv(within)) / 2
    statistic = coef.mean(axis=0) @ np.linalg.solve(within, coef.mean(axis=0)) / (1 + r)
    large, observed = 4 + (6 - 4) * (1 + (1 - 2 / 6) / r) ** 2, 59 / 61 * 58 / (1 + r)
    p = stats.f.sf(statistic / 2, 2, 1 / (1 / large + 1 / observed))
    assert_allclose(js.pool(fits).wald_test(), (statistic, 2, p))


def test_a_pooled_joint_fit_prints_plots_and_saves_both_parts(tmp_path):
    model = MODELS["huang_wang"]
    data = model.data()
    fits = [model.fit(data.assign(dose=data.dose.mask(data.id < 20, dose))) for dose in (1, 2, 4)]
    js.pool(fits).save(tmp_path / "pooled.json")
    pooled = js.load(tmp_path / "pooled.json")
    assert_allclose(pooled.terminal.coef, np.mean([f.terminal.coef for f in fits], axis=0))
    for text in str(pooled), pooled.table("latex"):
        assert "Recurrent events" in text
        assert "Terminal event" in text
    assert pooled.plot(Figure().subplots()).has_data()
    assert_allclose(pooled.anova().p, pooled.to_frame().p)
    assert_allclose(pooled.effect("dose", 2, 1).to_frame(), pooled.contrast("dose"))
    assert_allclose(pooled.predict(data), np.mean([f.predict(data) for f in fits], axis=0))
    for tool in pooled.predict, pooled.concordance, pooled.score_test, pooled.influence:
        with pytest.raises(ValueError, match="fit of each imputation"):
            tool()


@pytest.mark.parametrize(
    "right", ["cr(dose, df=2, constraints='center')", "poly(dose, 2)", "group + scale(dose)"]
)
@pytest.mark.filterwarnings("ignore:The effect of .* rests on")
def test_terms_that_learn_from_the_imputed_values_are_refused(imputed, fit, right):
    with pytest.raises(ValueError, match=r"fit 2: .*dose.* is not coded as in the first"):
        js.pool([fit(data, f"Surv(time, event) ~ {right}") for data in imputed[:2]])


@pytest.mark.filterwarnings("ignore:The effect of .* rests on")
def test_the_remedy_works_and_a_mere_shift_is_no_difference(imputed, fit):
    spline = "bs(dose, degree=1, knots=[0.5], lower_bound=-9, upper_bound=9)"
    js.pool([fit(data, f"Surv(time, event) ~ {spline}") for data in imputed[:2]])
    centred = js.pool(fit(data, "Surv(time, event) ~ group + center(dose)") for data in imputed)
    assert_allclose(centred.to_frame(), js.pool(map(fit, imputed)).to_frame(), rtol=1e-5)


def test_fits_of_different_things_are_refused(pairs, fit):
    first = fit(pairs)
    for other, message in [
        (replace(first, model="cox"), "another model"),
        (fit(pairs, "Surv(2 * time, event) ~ group + dose"), "its formula"),
        (fit(pairs, weights=None), "option 'weights'"),
        (replace(first, options=first.options | {"rank_weight": "logrank"}), "'rank_weight'"),
        (fit(pairs.replace({"group": {"b": "c"}})), "its coefficients are"),
        (fit(pairs.replace({"group": {"a": "A"}})), "not a level"),
        (first.coef, "list of two or more"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.pool([first, other])
    with pytest.raises(ValueError, match="two or more"):
        js.pool(first)
    same = js.pool([first, first])
    assert "no imputed value" in same.notes[-1]
    assert same.wald_test().statistic == pytest.approx(first.wald_test().statistic)
