"""Predicted and standardised curves, and the comparison of curves at a time."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.models import additive_curve
from jaxsurv.models.residual_curves import mean_count, shifted_survival
from jaxsurv.postfit import fitted_curves
from jaxsurv.postfit.model_curve import Profiles, Proportional, Shifted, Uncertainty
from tests.models.every import MODELS, histories, predict

KIDNEY = js.datasets.load("kidney").assign(start=lambda d: d["time"] // 3 * (d["id"] % 2))
EYES = js.datasets.load("retinopathy")
PATIENTS = pd.DataFrame({"age": [30, 60], "sex": ["female", "male"]})
DATA, NEW = histories(), pd.DataFrame({"group": ["b", "a"], "dose": [1.0, 2.5]})
REGRESSIONS = [n for n, model in MODELS.items() if model.is_regression and n != "gap_trend"]


@cache
def fitted(name):
    return MODELS[name].fit(DATA)


# summary(survfit(coxph(...), patients), times = c(30, 100, 300), rmean = 200), in R's survival.
SURVFIT = {
    "efron": (
        ("Surv(time, event) ~ sex + age", {}),
        [0.70887309, 0.54050648, 0.20917423, 0.43253029, 0.22343935, 0.022125953],
        [0.063024262, 0.076990511, 0.071821182, 0.11385716, 0.10082786, 0.02653204],
        [[111.75172546, 130, 53, 196], [57.25688429, 30, 23, 130]],
    ),
    "breslow": (
        ("Surv(time, event) ~ sex + age", {"ties": "breslow"}),
        [0.71147802, 0.54253238, 0.21064243, 0.43779732, 0.22677215, 0.02283489],
        [0.062516663, 0.076846135, 0.072130596, 0.11364851, 0.1015377, 0.027216337],
        [[112.13748263, 130, 53, 196], [57.83712886, 30, 23, 130]],
    ),
    "strata": (
        ("Surv(time, event) ~ age", {"strata": "sex"}),
        [0.79939125, 0.61245362, 0.21975183, 0.25321794, 0.15590618, 0.062778697],
        [0.060282264, 0.080641329, 0.078984396, 0.11516573, 0.091496726, 0.057113001],
        [[124.44451815, 141, 78, 245], [43.30404078, 17, 12, 63]],
    ),
    "late entry": (
        ("Surv(start, time, event) ~ age", {"strata": "sex"}),
        [0.71591193, 0.50836183, 0.17256978, 0.15514836, 0.077545045, 0.016123835],
        [0.080770458, 0.091756192, 0.06945701, 0.09622486, 0.062853746, 0.023543865],
        None,
    ),
}


@pytest.mark.parametrize("case", SURVFIT)
def test_cox_gives_the_curves_of_survfit(case):
    (formula, options), survival, se, means_and_medians = SURVFIT[case]
    curves = js.cox(formula, KIDNEY, **options).curves(PATIENTS)
    table = curves.to_frame([30, 100, 300])
    assert_allclose(table[["survival", "se"]].T, [survival, se], rtol=1e-6)
    if means_and_medians:
        found = np.column_stack([curves.at(200, "area")["estimate"], curves.quantile()])
        assert_allclose(found, means_and_medians, rtol=1e-7)


@pytest.mark.parametrize(
    ("response", "means", "se"),
    [  # summary(survfit(response ~ sex, kidney), rmean = 200)
        ("Surv(time, event)", [45.64722222, 117.34230027], [13.67467886, 10.86711426]),
        ("Surv(start, time, event)", [26.32585596, 101.70386389], [9.00021477, 12.12417350]),
    ],
)
@pytest.mark.filterwarnings("ignore:In 'male', everyone at risk fails")
def test_restricted_means_equal_those_of_survfit(response, means, se):
    curves = js.kaplan_meier(f"{response} ~ sex", KIDNEY)
    assert_allclose(curves.at(200, "area")[["estimate", "se"]].T, [means, se], rtol=1e-8)
    difference, ratio = (
        curves.contrast(200, "area", kind).iloc[0] for kind in ("difference", "ratio")
    )
    assert_allclose(difference[["estimate", "se"]], [means[1] - means[0], np.hypot(*se)])
    limits = means[1] / means[0] * np.exp(np.hypot(*np.divide(se, means)) * np.array([-1.96, 1.96]))
    assert_allclose(ratio[["lower", "upper"]], limits, rtol=1e-4)
    assert_allclose(curves.at(100), curves.to_frame(100).iloc[:, -4:])


def numerical_se(estimate, data, cluster):
    """The infinitesimal jackknife, by a finite change in each cluster's weights."""

    def changed(which, step):
        return estimate(data.assign(w=data["w"] * np.exp(step * (data[cluster] == which))))

    base = estimate(data)
    return np.linalg.norm(
        [(changed(i, 1e-6) - base) / 1e-6 for i in data[cluster].unique()], axis=0
    )


@pytest.mark.parametrize("measure", ["value", "area", "while-alive"])
def test_mean_functions_are_compared_by_the_subjects_effects(measure):
    data = DATA.query("id < 24")
    rows = [
        [own[c].to_numpy() for c in ("start", "stop", "event", "terminal")]
        for _, own in data.groupby("group")
    ]

    def literal(data):
        found = []
        for (start, stop, event, died), (_, w) in zip(
            rows, data.groupby("group")["w"], strict=True
        ):
            alive, mean, area, time_alive, before, w = 1.0, 0.0, 0.0, 0.0, 0, w.to_numpy()
            for time in np.union1d(stop[stop < 800], 800):
                area, time_alive = (
                    area + mean * (time - before),
                    time_alive + alive * (time - before),
                )
                share, before = w * (stop == time) / (w @ ((start < time) & (stop >= time))), time
                mean, alive = mean + alive * share @ event, alive * (1 - share @ died)
            found.append({"value": mean, "area": area, "while-alive": mean / time_alive}[measure])
        return np.array([found[1] - found[0], found[1] / found[0]])

    curves = MODELS["mean_function"].fit(data)
    found = pd.concat([curves.contrast(800, measure, kind) for kind in ("difference", "ratio")])
    assert_allclose(found["estimate"], literal(data))
    assert_allclose(found["se"], numerical_se(literal, data, "id"), rtol=1e-4)


def test_curves_that_share_clusters_are_compared_as_pairs():
    twins = pd.concat([EYES.assign(trt=0), EYES.assign(trt=1)])
    curves = js.kaplan_meier("Surv(time, event) ~ trt", twins, cluster="id")
    assert (curves.at(40, "area")["se"] > 0.5).all()
    assert curves.contrast(40, "area")["se"].item() < 1e-12


def test_a_standardised_cox_curve_has_the_error_of_its_derivative_in_the_weights():
    """There are strata, holes in follow-up, and one subject of tenfold weight."""
    data = DATA.assign(site=DATA["id"] % 3 == 0, part=DATA["id"] % 7).drop(index=[3, 40, 41])
    data["w"] *= np.where(data["id"] == 7, 10, 1)

    def measures(data):
        fit = MODELS["cox"].fit(data, strata="site", cluster="part", ties="breslow")
        ratio = fit.standardise("dose", [1, 3]).contrast(700, "area", "ratio")
        return pd.concat([ratio, fit.standardise("group").at(700), fit.standardise("site").at(700)])

    expected = numerical_se(lambda data: measures(data)["estimate"].to_numpy(), data, "part")
    assert_allclose(measures(data)["se"], expected, rtol=1e-4)


@pytest.mark.parametrize("name", ["cox", "additive_hazards"])
def test_a_curve_has_the_error_of_the_baseline_of_covariates_measured_from_its_row(name):
    data = DATA.drop(index=[3, 40, 41]).assign(dose=lambda d: d["dose"] - 2.5)
    baseline = MODELS[name].fit(data).baseline([100, 700])
    curve = MODELS[name].fit(data.eval("dose = dose + 2.5")).curves(NEW[1:]).to_frame([100, 700])
    assert_allclose(curve["se"], baseline["se"], rtol=1e-7)


def parts_of(name):
    fit = fitted(name)
    return [fit, fit.terminal] if hasattr(fit, "terminal") else [fit]


@pytest.mark.parametrize("name", REGRESSIONS)
def test_curves_are_the_predictions_and_standardised_ones_their_mean(name, tmp_path):
    fit, times = fitted(name), [100, 300]
    fit.save(tmp_path / "fit.json")
    curves = js.load(tmp_path / "fit.json").curves(NEW)
    quantity = curves.to_frame().columns[0]
    method = getattr(fit, f"predict_{quantity}", None)
    expected = method or (lambda new, times: -np.log(predict(fit, new, times)))
    assert isinstance(curves, js.Curves)
    assert_allclose(curves.to_frame(times)[quantity], expected(NEW, times).to_numpy().ravel())

    subjects = DATA.drop_duplicates("id") if MODELS[name].has_subjects else DATA
    weight = subjects["w"] if "weights" in MODELS[name].options else None
    means = [np.average(expected(subjects.assign(group=g), times), 0, weight) for g in "ab"]
    assert_allclose(fit.standardise("group").to_frame(times)[quantity], np.ravel(means))

    for part in parts_of(name):
        standardised = part.standardise("group")
        standardised.save(tmp_path / "curves.json")
        loaded = js.load(tmp_path / "curves.json")
        assert loaded.summary() == pickle.loads(pickle.dumps(standardised)).summary()
        table = loaded.to_frame().query("se > 0")
        assert ((table["lower"] <= table.iloc[:, 0]) & (table.iloc[:, 0] < table["upper"])).all()


@pytest.mark.parametrize(
    "name", [n for n in REGRESSIONS if n not in ("additive_hazards", "cox_frailty")]
)
def test_the_direct_effects_are_derivatives_in_the_weights(name):
    """With the coefficients held. The mean count of `recurrent_aft` has no weights to change."""
    for fit in parts_of(name)[name == "recurrent_aft" :]:
        if not isinstance(fit._curve, Proportional | Shifted):
            continue
        rows, rng = fit._rows, np.random.default_rng(0)
        who, times = (
            Profiles(rows.x[:3], np.zeros(3, int), np.array([0.2, 0.3, 0.5])),
            np.array([200.0, 500]),
        )
        change = rng.normal(size=fit.n_subjects)
        moved = replace(
            fit, _rows=replace(rows, weight=rows.weight * np.exp(1e-6 * change[rows.cluster]))
        )
        before, after = (own._curve.values(who, times).value for own in (fit, moved))
        slope, direct = fit._curve.derivatives(who, times, before)
        expected = direct @ change
        if slope.shape[1] > len(fit.coef):  # the other part of the model is fitted again
            expected += slope[:, 2:] @ (change @ fit._curve.errors.effects[:, 2:])
        assert_allclose((after - before) @ who.share / 1e-6, expected, rtol=1e-3)


@pytest.mark.parametrize("assume", ["frailty", "independence"])
def test_the_effects_on_a_mean_count_are_its_derivatives_in_the_weights(assume):
    rng = np.random.default_rng(3)
    exit, subject = np.append(0.5, rng.integers(5, 20, 11)), rng.integers(1, 12, 30)
    time = np.ceil(rng.random(30) * exit[subject])
    time, subject = np.sort(time), subject[np.argsort(time)]

    def literal(w):
        if assume == "independence":
            return np.array(
                [
                    sum(
                        w[i] / (w @ (exit >= s))
                        for s, i in zip(time, subject, strict=True)
                        if s <= t
                    )
                    for t in time
                ]
            )
        steps = [
            w[subject[k]] / (w[subject] @ ((exit[subject] >= time[k]) & (np.arange(30) <= k)))
            for k in range(30)
        ]
        shape = np.exp((time <= np.append(time, exit)[:, None]) @ steps)
        totals, seen = np.bincount(subject, minlength=12) / shape[30:], exit >= time[0]
        return shape[:30] * np.average(totals[seen], weights=w[seen])

    mean, effects = mean_count(time, subject, exit, assume)
    assert_allclose(mean, literal(np.ones(12)))
    expected = [(literal(1 + 1e-7 * unit) - mean) / 1e-7 for unit in np.eye(12)]
    assert_allclose(effects(np.eye(30)).T, expected, atol=1e-5)


def test_the_slope_of_a_rank_curve_is_that_of_the_true_one():
    """Under a Weibull model with full follow-up, it is S log S times minus the row's covariates."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 2))
    x -= x.mean(axis=0)
    fit = fitted("aft")
    rows = replace(fit._rows, x=x, time=np.exp(x @ fit.coef) * rng.exponential(size=len(x)))
    rows = replace(
        rows, event=rows.time > 0, weight=np.ones(len(x)), cluster=np.arange(len(x)) % 100
    )
    curve = replace(
        shifted_survival(fit, rows), uncertainty=lambda: Uncertainty.by_model(np.eye(2) / len(x))
    )
    who, times = Profiles(np.array([[1.0, -2]]), np.zeros(1, int), np.ones(1)), np.array([1.0, 3])
    hazard = times[:, None] * np.exp(-who.x @ fit.coef)
    slope = curve.derivatives(who, times, curve.values(who, times).value).slope
    assert_allclose(slope, hazard * np.exp(-hazard) * who.x, rtol=0.08)


def test_curves_follow_the_covariance_and_the_degrees_of_freedom_of_their_fit():
    fit = fitted("cox")
    plain, wide = (
        own.curves(NEW.assign(group="a")).contrast(300, kind="ratio")
        for own in (fit, replace(fit, cov=4 * fit.cov, df=5.0))
    )
    assert_allclose(plain["se"] / plain["estimate"], 1.5 * fit.se["dose"])
    assert_allclose(
        np.log(wide["upper"] / wide["estimate"]), 2.570582 * 3 * fit.se["dose"], rtol=1e-6
    )


@pytest.mark.parametrize("name", ["aft", "cox_frailty"])
def test_a_thinned_table_changes_no_quantile(name, monkeypatch):
    curves = fitted(name).curves(NEW, limits="log-log")
    medians, area = curves.quantile(0.4), curves.at(600, "area")
    monkeypatch.setattr(fitted_curves.FittedCurves, "_affordable", lambda _, least: least // 5)
    thinned = replace(curves)
    assert len(thinned.to_frame()) < 45 < len(curves.to_frame()) / 4
    assert_allclose(thinned.quantile(0.4), medians, rtol=1e-12)
    assert_allclose(thinned.at(600, "area"), area, rtol=5e-3)


def test_a_standardised_median_is_where_the_curve_passes_a_half():
    curves = fitted("aft").standardise("group", "b")
    for column, time in zip(["survival", "lower", "upper"], curves.quantile().iloc[0], strict=True):
        before, after = curves.to_frame([time * (1 - 1e-5), time])[column]
        assert before > 0.5 >= after


def test_halving_the_rows_changes_no_additive_prediction(monkeypatch):
    """Some of these rows have a negative hazard, and follow-up has a break."""
    data = DATA.query("stop < 300 or start > 450")
    fit, new = (
        MODELS["additive_hazards"].fit(data),
        pd.DataFrame({"group": "b", "dose": np.linspace(-60, 20, 40)}),
    )
    grid = np.union1d(data["start"], data["stop"])
    observed = np.array([((data["start"] < t) & (data["stop"] >= t)).any() for t in grid])
    elapsed = np.cumsum(observed * np.diff(grid, prepend=0))
    raw = fit.baseline(grid)["cumulative_hazard"].to_numpy() + np.outer(
        fit.coef.iloc[0] + fit.coef["dose"] * new["dose"], elapsed
    )
    expected = np.exp(-np.maximum.accumulate(np.maximum(raw, 0), axis=1))[:, 20::40]
    assert not observed[1:].all()
    assert (raw[:, -1] < 0).any()
    monkeypatch.setattr(additive_curve, "_BLOCK", 200)
    assert_allclose(predict(fit, new, grid[20::40]), expected, rtol=1e-9)


def test_beyond_the_data_a_curve_is_nan_and_says_so():
    for curves in fitted("cox").standardise("group"), fitted("kaplan_meier"):
        with pytest.warns(js.DataWarning, match="beyond the end of follow-up"):
            assert curves.contrast(5000, "area").isna().all(axis=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitted("cox").standardise("age"), "variable must be .*'group'"),
        (lambda: fitted("cox").standardise("group", ["a", "c"]), "'c', which is not a level"),
        (lambda: fitted("cox").standardise("dose", [1, 1]), "distinct values"),
        (lambda: fitted("cox").curves(NEW, limits="log-log"), "limits must be"),
        (lambda: fitted("cox").curves(NEW, 95), "level"),
        (lambda: fitted("cox").curves(NEW.loc[[0] * 1001]), "use predict_survival"),
        (lambda: fitted("cox").curves(NEW[:1]).contrast(100), "two or more curves"),
        (lambda: fitted("cox").curves(NEW).at(100, "while-alive"), "of mean_function"),
        (lambda: js.pool([fitted("cox")] * 2).curves(NEW), "a pooled fit has no curves"),
        (lambda: fitted("kaplan_meier").contrast([1, 2]), "one positive number"),
        (lambda: replace(fitted("kaplan_meier"), _spells=None).at(1), "earlier release"),
        (lambda: MODELS["gap_trend"].fit(histories(varying=True)).curves(NEW), "no baseline"),
    ],
)
def test_what_has_no_answer_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_variable_that_the_strata_absorb_cannot_be_standardised():
    fit = js.cox("Surv(time, event) ~ age * sex", KIDNEY.assign(s=KIDNEY["sex"]), strata="s")
    with pytest.raises(ValueError, match="'sex' cannot be estimated"):
        fit.standardise("sex")


def test_split_rows_count_once_or_warn():
    data = KIDNEY.assign(who=range(76), start=0, time=KIDNEY["time"] + 0.0)
    long = data.query("time > 100")
    first = data.assign(
        time=data["time"].clip(upper=100), event=data["event"] * (data["time"] <= 100)
    )
    split, formula = (
        pd.concat([first, long.assign(start=100)]),
        "Surv(start, time, event) ~ sex + age",
    )
    whole = js.cox(formula, data).standardise("sex").at(150)["estimate"]
    for subjects in {"id": "who"}, {"cluster": "who"}:
        fit = MODELS["cox"]._replace(options=subjects).fit(split, formula)
        assert_allclose(fit.standardise("sex").at(150)["estimate"], whole)
    with pytest.warns(js.DataWarning, match="count many times: fit with id"):
        js.cox(formula, split).standardise("sex")


@pytest.mark.parametrize("name", ["time", "self"])
def test_any_name_of_a_column_serves(name):
    data = KIDNEY.rename(columns={"time": "days", "age": name})
    fit = js.cox(f"Surv(days, event) ~ sex + {name}", data)
    assert len(fit.standardise(name).to_frame([30])) == len(
        fit.effect(name, at=[20, 40, 60]).to_frame()
    )


def test_every_curve_of_a_shift_model_warns_of_events_before_time_0():
    fit = fitted("recurrent_aft")
    options = fit.options | {"event_model": "shift", "terminal_model": "shift"}
    for part in fit, fit.terminal:
        shifted = replace(part, options=options, coef=part.coef * 0 + [900, 0])
        for call in (
            (lambda f: f.curves(NEW)),
            (lambda f: f.standardise("group")),
            (lambda f: f._curve.predict(NEW, 1)),
        ):
            with pytest.warns(js.DataWarning, match="before time 0"):
                call(shifted)
