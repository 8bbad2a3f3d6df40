"""Effects in subgroups, against R's stacked model, separate fits and a literal test."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.stats import chi2

import jaxsurv as js
from jaxsurv.models.subgroups import _Whole
from jaxsurv.postfit.interaction import interaction_test
from tests.models.every import MODELS, histories
from tests.models.test_paper import DATA, coded
from tests.plot.test_figures import touching, words
from tests.plot.test_forests import REGRESSIONS, read

EYES = js.datasets.load("retinopathy")
pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")


def of_eyes(right="trt + risk", data=EYES, **options):
    options = {"term": "trt", "by": "adult", "cluster": "id"} | options
    return js.subgroups(js.cox, f"Surv(time, event) ~ {right}", data, **options)


def test_pairs_that_lie_in_both_subgroups_give_what_r_gives_for_the_stacked_model():
    """coxph(Surv(time, event) ~ factor(trt):(risk + age) + strata(trt), cluster = id)"""
    found = of_eyes("risk + age", term="risk", by="trt")
    table = found.to_frame().loc["trt"]
    assert_allclose(table["coef"], [0.18145958999, 0.09589169015], rtol=1e-6)
    assert_allclose(table["se"], [0.073239308555, 0.085649004114], rtol=1e-6)
    assert_allclose(found.interaction.loc["trt"], [0.6462249414, 1, chi2.sf(0.6462249414, 1)], 1e-6)
    assert table[["subjects", "events"]].to_numpy().tolist() == [[197, 101], [197, 54]]


@pytest.mark.parametrize("name", REGRESSIONS)
def test_every_regression_gives_its_separate_fits_and_saves(name, tmp_path):
    """One subgroup has the size that other tests compile, and the other is too small to fit."""
    model = MODELS[name]
    data = model.data()
    data["part"] = np.where(data["id"] == 1, "one", "most")
    function = getattr(js, model.function)
    found = js.subgroups(function, model.formula(), data, term="group", by="part", **model.options)
    found.save(tmp_path / "found.json")
    assert js.load(tmp_path / "found.json").summary() == found.summary()

    fits = {"most": model.fit(data[data["part"] == "most"]), "overall": model.fit(data)}
    for part in ["", "terminal"][: 1 + (found.terminal is not None)]:
        table = getattr(found, part, found).to_frame().droplevel(["by", "term"])
        for subgroup, whole in fits.items():
            fit = getattr(whole, part, whole)
            expected = [fit.n_subjects, fit.n_events, *fit.to_frame().loc["group[T.b]"]]
            assert_allclose(table.loc[subgroup].iloc[:-1], expected)
        counts = table[["subjects", "events"]]
        assert counts.loc[["most", "one"]].sum().tolist() == counts.loc["overall"].tolist()
        assert np.isnan(table.at["one", "coef"])
    assert "No estimate where 'part' is one" in str(found)
    assert "no test" in str(found)


@pytest.mark.parametrize("seed", range(3))
def test_the_test_of_a_factor_in_disjoint_subgroups_is_the_weighted_spread_of_the_estimates(seed):
    rng = np.random.default_rng(seed)
    data = EYES.assign(g=rng.permutation(394) % 3, arm=rng.choice(list("abc"), 394))
    data = data.sample(frac=1, random_state=seed).set_axis([0] * len(data))
    formula = "Surv(time, event) ~ arm"
    fits = [js.cox(formula, own, variance="sandwich") for _, own in data.groupby("g")]
    weights = [np.linalg.inv(fit.cov) for fit in fits]
    pairs = list(zip(weights, fits, strict=True))
    mean = np.linalg.solve(sum(weights), sum(w @ fit.coef for w, fit in pairs))
    spread = sum((fit.coef - mean) @ w @ (fit.coef - mean) for w, fit in pairs)
    found = js.subgroups(js.cox, formula, data, term="arm", by="g", variance="sandwich")
    assert_allclose(found.interaction.loc["g"], [spread, 4, chi2.sf(spread, 4)])


@pytest.mark.parametrize("right", ["trt + C(`is adult`) * risk", "trt + {age >= 20} * risk"])
def test_a_subgroup_leaves_out_the_terms_that_are_constant_in_it(right):
    found = of_eyes(right, EYES.assign(**{"is adult": EYES["adult"]}))
    assert_allclose(found.to_frame().loc["adult"], of_eyes().to_frame().loc["adult"])


def test_a_term_that_the_strata_absorb_is_left_out_of_every_subgroup():
    whole = _Whole(coded("age + sex + stage", strata="sex"), "age")
    assert list(whole._idle(DATA["flag"].to_numpy())) == ["sex"]


@pytest.mark.parametrize(
    ("right", "term", "reason"),
    [
        ("trt + twin", "trt", "linear combination"),
        ("arm", "arm[c]", "lacks a level of 'arm'"),
        ("scale(risk) + trt", "risk", "coded from each fit's own rows"),
    ],
)
def test_an_effect_that_would_mean_something_else_in_a_subgroup_is_not_given(right, term, reason):
    young = EYES["adult"] == 0
    arm = np.where(young, np.resize(list("abc"), 394), np.resize(list("bbcc"), 394))
    data = EYES.assign(twin=EYES["trt"].mask(young, EYES["risk"]), arm=arm)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = of_eyes(right, data, term=term)
    assert found.to_frame().loc["adult", "1"]["coef"].isna().all()
    assert any(reason in note for note in found.notes)
    assert any(reason in str(each.message) for each in caught)


def test_small_and_missing_subgroups_are_reported_in_the_table_and_the_plot():
    ids = EYES["id"].unique()
    site = pd.Series("$large$", ids).mask(ids < ids[16], "small").mask(ids >= ids[136], " ")
    found = of_eyes(data=EYES.assign(site=EYES["id"].map(site)), by=["adult", "site"], level=0.9)
    labels = {"trt": "Laser", "site": "Centre", "site[small]": "Tiny", "adult[1]": "Adults"}
    table = found.table(labels=labels)
    assert "'site' is missing in 122 rows" in table
    assert "Where 'Centre' is Tiny: The effect of 'Laser'" in table
    ax = found.plot(Figure((9, 4), layout="constrained").subplots(), labels=labels)
    lines, points = read(ax)
    names = ["adult", "0", "Adults", "Centre", "$large$", "Tiny *", "Overall"]
    assert [line[0].replace("\\", "") for line in lines] == names
    assert lines[0][1] == f"{found.interaction.at['adult', 'p']:.4f}"
    assert lines[-1][1:3] == ["197", "155"]
    assert_allclose(points[6], found.overall.ratios(0.9).loc["trt"])
    assert_allclose(np.log([*points.values()]), found.to_frame()[["coef", "lower", "upper"]])
    assert all(cell in table for line in lines for cell in line[1:])
    assert {"$large$", "← Lower hazard"} <= set(words(ax))
    assert not touching([ax])


def test_a_history_is_not_cut_unless_its_rows_stand_alone():
    data = histories().assign(first=lambda d: d["start"] == 0)
    options = {"term": "group", "by": "first", "id": "id"}
    for model, response in (js.gap_aft, "start, stop"), (js.cox, "stop"):
        with pytest.raises(js.DataError, match="'first' changes within a subject"):
            js.subgroups(model, f"Surv({response}, event) ~ group", data, **options)
    formula = MODELS["cox"].formula()
    found = js.subgroups(js.cox, formula, data, **options)
    alone = js.cox(formula, data[data["first"]], cluster="id")
    assert_allclose(found.to_frame().loc["first", "True"]["se"], alone.se.iloc[0])


def test_frailties_that_two_subgroups_share_leave_no_test():
    fit = MODELS["cox_frailty"].fit(histories())
    test, doubt = interaction_test([fit, fit], ["dose"])
    assert np.isnan(test.p)
    assert "no influences" in doubt


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"right": "trt + trt:adult"}, "'trt' is part of 'trt:adult'"),
        ({"term": "treat"}, "has no 'treat'"),
        ({"term": ["trt"]}, "one term"),
        ({"by": "age"}, "looks like a measurement"),
        ({"by": "sex"}, "no column 'sex'"),
        ({"by": []}, "at least one"),
    ],
)
def test_a_wrong_call_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        of_eyes(**options)


def test_only_a_regression_has_effects():
    with pytest.raises(ValueError, match="function of a regression"):
        js.subgroups(js.kaplan_meier, "Surv(time, event) ~ trt", EYES, term="trt", by="adult")
