from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

FORMULA = "Surv(start, stop, event) ~ treatment + number + size"
COLUMNS = {"id": "id", "terminal": "terminal"}


@pytest.fixture(scope="module")
def bladder():
    return js.datasets.load("bladder").query("stop > 0 and treatment != 'pyridoxine'")


@pytest.fixture(scope="module")
def fit(bladder):
    return js.recurrent_aft(FORMULA, bladder, **COLUMNS)


# From a dense NumPy version of the unsmoothed equations. They have steps, and so several roots.
@pytest.mark.parametrize(
    ("model", "beta", "eta"),
    [
        ("aft", [0.69830, -0.21478, -0.00594], [-0.16044, -0.06077, 0.18339]),
        ("ph", [0.74875, -0.18820, 0.02917], [-0.32044, -0.10728, 0.29202]),
        ("po", [0.74630, -0.19197, 0.03207], [-0.37298, -0.12592, 0.33384]),
    ],
)
def test_the_bladder_trial(bladder, model, beta, eta):
    exact, smooth = (
        js.recurrent_aft(FORMULA, bladder, terminal_model=model, method=method, **COLUMNS)
        for method in ("exact", "smooth")
    )
    for ours, near, wanted in (exact, smooth, beta), (exact.terminal, smooth.terminal, eta):
        assert_allclose((ours.coef - wanted) / ours.se, 0, atol=0.05)
        assert_allclose((near.coef - wanted) / ours.se, 0, atol=0.5)


@pytest.mark.filterwarnings("ignore:.*limits tend to be too narrow")
def test_the_sandwich_agrees_with_central_differences_and_with_resampling(bladder, fit):
    assert_allclose(fit.se, [0.32530, 0.09348, 0.11225], rtol=0.25)  # of the same NumPy version
    # With 21 deaths, a few perturbed equations have no root, and a few have one far away.
    with (
        pytest.warns(js.ConvergenceWarning, match=r"^\d of 200 resamples failed"),
        pytest.warns(js.DataWarning, match="roots far from the others"),
    ):
        drawn = js.recurrent_aft(FORMULA, bladder, variance="perturbation", **COLUMNS)
    middle = drawn.conf_int(0.5, kind="percentile")
    assert_allclose((middle.upper - middle.lower) / 1.349, fit.se, rtol=0.25)
    for result in fit, drawn:
        assert_allclose(result.joint_cov.loc["recurrences", "recurrences"], result.cov)
        assert_allclose(result.joint_cov.loc["terminal", "terminal"], result.terminal.cov)


@pytest.mark.filterwarnings("ignore:.*limits tend to be too narrow")
def test_huang_wang_on_the_bladder_trial(bladder):
    fit = js.huang_wang(FORMULA, bladder, **COLUMNS)
    assert_allclose(fit.coef, [-0.3653188518, 0.2019406727, 0.02190341142], rtol=1e-8)
    sandwich = js.huang_wang(FORMULA, bladder, variance="sandwich", **COLUMNS)
    assert_allclose(fit.se, sandwich.se, rtol=0.25)


def test_the_result_shows_both_models(fit):
    assert (fit.n_rows, fit.n_subjects, fit.n_events, fit.terminal.n_events) == (208, 85, 132, 21)
    assert "Terminal event: accelerated failure time" in str(fit)
    assert f"Artificial censoring: {fit.artificial_censoring:.1%}" in str(fit)


def test_predicted_means_stretch_with_the_time_ratio(fit):
    new = pd.DataFrame({"treatment": ["placebo", "thiotepa"], "number": 1, "size": 1})
    mean = fit.predict_mean(new, [0, 10, 10 * fit.time_ratios()["ratio"].iloc[0]])
    assert (mean[0] == 0).all()
    assert 0 < mean.iloc[1, 1] < mean.iloc[0, 1] == mean.iloc[1, 2]
    with pytest.warns(js.DataWarning, match="beyond the end of follow-up"):
        assert fit.predict_mean(new, 1000).isna().all(axis=None)


def test_a_shift_to_before_entry_warns(fit):
    shifted = replace(fit, options=fit.options | {"event_model": "shift"}, coef=10 * fit.coef)
    new = pd.DataFrame({"treatment": ["placebo"], "number": 8, "size": 1})
    with pytest.warns(js.DataWarning, match="For 1 new row, .* before time 0"):
        assert shifted.predict_mean(new, [0, 5]).loc[0, 0] > 0


def test_selection_takes_the_largest_p_values_of_the_checks(bladder):
    options = {"terminal_models": ["aft", "ph"], "event_models": "aft"}
    selection = js.select_recurrent_model(FORMULA, bladder, **options, **COLUMNS)
    table, check = selection.to_frame(), selection.fit.check()
    assert selection.fit.options["terminal_model"] == table.loc["terminal", "p"].idxmax()
    assert_allclose(table.query("chosen")["p"], check.p)
    paths = check.paths("recurrences").abs().max()
    assert check.p["recurrences"] == (paths >= paths["observed"]).mean()


def test_the_check_rejects_a_covariate_in_the_wrong_model():
    # Recurrences cease by time 4, and one group has more: no stretching of time explains that.
    random, n = np.random.default_rng(0), 250
    subjects = pd.DataFrame({"id": range(n), "exit": 4 + random.exponential(6, n)})
    subjects = subjects.assign(group=subjects.id % 2)
    events = subjects.loc[subjects.index.repeat(1 + 2 * subjects.group)].assign(event=1, terminal=0)
    events["stop"] = random.uniform(0, 4, len(events))
    data = pd.concat([events, subjects.assign(stop=subjects.exit, event=0, terminal=1)])
    check = js.recurrent_aft("Surv(stop, event) ~ group", data, **COLUMNS).check()
    assert check.p["recurrences"] < 0.01
    assert check.p["terminal"] > 0.05


def test_a_death_on_the_day_of_a_recurrence_may_have_a_row_of_its_own(bladder, fit):
    dying = (bladder.terminal == 1) & (bladder.id % 2 == 0)
    one_row = bladder.assign(event=bladder.event.mask(dying, 1))
    closing = bladder[dying].assign(start=lambda rows: rows.stop)
    two_rows = pd.concat([closing, one_row.assign(terminal=one_row.terminal.mask(dying, 0))])
    first, second = (js.recurrent_aft(FORMULA, data, **COLUMNS) for data in (one_row, two_rows))
    assert first.n_events == second.n_events == fit.n_events + dying.sum()
    assert_allclose(first.coef, second.coef)
    with pytest.warns(js.DataWarning, match="Every terminal event falls on the day"):
        js.recurrent_aft(FORMULA, bladder.eval("event = event + terminal"), **COLUMNS)


def test_split_rows_and_gaps_give_the_same_fit(bladder, fit):
    middle = (bladder.start + bladder.stop) / 2
    halves = [bladder.assign(start=middle), bladder.assign(stop=middle, event=0, terminal=0)]
    gaps = FORMULA.replace("Surv(start, stop,", "Gap(stop - start,")
    for formula, data in (FORMULA, pd.concat(halves)), (gaps, bladder):
        assert_allclose(js.recurrent_aft(formula, data, **COLUMNS).coef, fit.coef)


@pytest.mark.parametrize("model", [js.recurrent_aft, js.huang_wang])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"terminal": 0}, "no terminal events"),
        ({"terminal": lambda d: d.terminal.mask(d.id.duplicated("last"))}, "only one row of each"),
        (
            {"terminal": lambda d: d.groupby("id").terminal.transform("max")},
            "not its subject's last",
        ),
        ({"terminal": lambda d: d.terminal + 1}, "must be 0/1"),
        ({"size": lambda d: d["size"] + d.start}, "'size' changes within a subject"),
        ({"start": lambda d: d.start + 0.5}, "starts after 0 or has a hole"),
    ],
)
def test_histories_that_do_not_fit_the_model(bladder, model, change, message):
    with pytest.raises(js.DataError, match=message):
        model(FORMULA, bladder.assign(**change), **COLUMNS)


@pytest.mark.parametrize("model", [js.recurrent_aft, js.huang_wang])
@pytest.mark.parametrize(
    ("column", "part"), [("terminal", "terminal event"), ("event", "recurrences")]
)
def test_a_group_without_events_is_named(bladder, model, column, part):
    none = bladder.groupby("id")[column].transform("max") == 0
    data = bladder.assign(size=1 * (none & (bladder.id % 2 == 0)))
    with pytest.warns(js.ConvergenceWarning, match=f"model of the {part}.*size"):
        fit = model(FORMULA, data, variance="sandwich", **COLUMNS)
    assert not fit.converged
    assert fit.coef.isna().all()
    assert fit.terminal.coef.isna().all()


def test_too_many_comparisons_are_refused_before_any_is_made():
    data = pd.DataFrame({"id": range(8000), "stop": 1, "event": 1, "terminal": 1}).eval("x = id")
    with pytest.raises(js.DataError, match="the limit is 100,000,000"):
        js.recurrent_aft("Surv(stop, event) ~ x", data, method="exact", **COLUMNS)


@pytest.mark.filterwarnings("ignore:.*limits tend to be too narrow")
def test_a_death_at_time_0_says_nothing_of_the_rate(bladder):
    early = bladder.head(1).assign(id=-1, start=0, stop=0, event=0, terminal=1, number=8)
    both = bladder, pd.concat([bladder, early])
    fits = [js.huang_wang(FORMULA, data, variance="sandwich", **COLUMNS) for data in both]
    assert_allclose(fits[1].coef, fits[0].coef)
    assert fits[1].terminal.n_events == 22


def test_recurrences_at_a_few_visits_warn():
    random, subject = np.random.default_rng(0), np.arange(120)
    x = np.column_stack([subject % 2, random.random((120, 2))])
    data = pd.DataFrame(x, columns=[*"abc"]).assign(id=subject)
    # Most recur at every visit, and one group tends to leave after the first.
    later = data[random.random(120) < 0.9 - 0.8 * data.a]
    data = pd.concat([data.assign(stop=1), later.assign(stop=2)])
    data["event"] = random.random(len(data)) < 0.95
    data["terminal"] = ~data.id.duplicated(keep="last") & (data.id % 5 == 0)
    with pytest.warns(js.DataWarning) as caught:
        js.huang_wang("Surv(stop, event) ~ a + b + c", data, variance="sandwich", **COLUMNS)
    assert any("ties='efron'" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore:.*limits tend to be too narrow")
def test_the_warning_about_ties_costs_no_second_fit(bladder, monkeypatch):
    spy = Mock(wraps=js.core.fit_huang_wang)
    monkeypatch.setattr(js.core, "fit_huang_wang", spy)
    js.huang_wang(FORMULA, bladder, variance="sandwich", **COLUMNS)
    assert spy.call_count == 1


def test_recurrences_without_an_id_are_remarked_on(bladder):
    formula = "Surv(start, stop, event) ~ treatment"
    assert "need id" in str(js.logrank_test(formula, bladder))
    assert "need id" not in str(js.logrank_test(formula, bladder, id="id"))
