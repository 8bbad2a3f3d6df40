"""Expected values are from R's survival 3.5-3, by the calls beside them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxsurv as js

BLADDER, CGD, KIDNEY, EYES = map(js.datasets.load, ["bladder", "cgd", "kidney", "retinopathy"])
COLUMNS = ["at_risk", "survival", "se", "lower", "upper"]
RECURRENT = "Surv(start, stop, event) ~ "


# summary(survfit(Surv(time, event) ~ sex, kidney), times = c(8, 100)), and quantile()
def test_kaplan_meier_and_its_quantiles_equal_r():
    curves = js.kaplan_meier("Surv(time, event) ~ sex", KIDNEY)
    wanted = [
        [17, 0.8444444444, 0.08263493351, 0.6970676351, 1],
        [3, 0.1688888889, 0.08876596439, 0.06028646332, 0.4731320303],
    ]
    assert_allclose(curves.to_frame([8, 100]).loc["male", COLUMNS], wanted)
    assert curves.quantile(0.25).to_numpy().tolist() == [[12, 8, 25], [38, 27, 96]]
    assert curves.to_frame()[["events", "censored"]].sum().tolist() == [58, 18]


@pytest.mark.parametrize(
    ("curves", "time", "wanted"),
    [
        (  # conf.type = "log-log", conf.int = 0.9
            lambda: js.kaplan_meier("Surv(time, event) ~ 1", KIDNEY, limits="log-log", level=0.9),
            100,
            [27, 0.4655598729, 0.06260204193, 0.3602318509, 0.5641378249],
        ),
        (  # cluster = id, weights = risk / 10, robust = TRUE
            lambda: js.kaplan_meier(
                "Surv(time, event) ~ 1", EYES.assign(w=EYES["risk"] / 10), cluster="id", weights="w"
            ),
            48,
            [122.3, 0.5813410188, 0.02913893669, 0.5269454209, 0.6413517734],
        ),
        (  # the same call; R's summary gives the number at risk at its next time
            lambda: js.kaplan_meier("Surv(age, age + time, event) ~ 1", EYES),
            60,
            [
                ((EYES["age"] < 60) & (EYES["age"] + EYES["time"] >= 60)).sum(),
                *(0.4512674155, 0.04258776736, 0.3750619026, 0.542956453),
            ],
        ),
        (  # complete gaps and first censored ones, weights = 1 / their number, cluster = id
            lambda: js.gap_survival(RECURRENT + "1", CGD, id="id"),
            100,
            [110.4261905, 0.8782591834, 0.02600116593, 0.8287481739, 0.9307280758],
        ),
    ],
    ids=["log-log", "robust", "delayed entry", "gaps"],
)
def test_other_survival_curves_equal_r(curves, time, wanted):
    assert_allclose(curves().to_frame(time).loc[time, COLUMNS], wanted)


def test_a_curve_by_hand_with_an_event_at_0_a_tie_by_rounding_and_a_level_median():
    data = pd.DataFrame({"t": [0, 0.3, 0.1 + 0.2, 1, 2, 4], "e": [1, 1, 1, 0, 1, 0]})
    curves = js.kaplan_meier("Surv(t, e) ~ 1", data)
    assert_allclose(curves.to_frame()["survival"], [5 / 6, 1 / 2, 1 / 2, 1 / 4, 1 / 4])
    assert curves.quantile()["time"].item() == pytest.approx((0.3 + 2) / 2)
    assert np.isnan(curves.to_frame(5)["survival"].item())
    assert js.kaplan_meier("Surv(t, e) ~ 1", data[:3]).to_frame(5)["survival"].item() == 0


def test_splitting_a_subjects_row_changes_nothing():
    whole = KIDNEY.assign(start=0, id=range(76))
    first, second = (
        whole.assign(time=whole["time"] / 2, event=0),
        whole.assign(start=whole["time"] / 2),
    )
    formula = "Surv(start, time, event) ~ sex + I(age > 40)"
    split = js.kaplan_meier(formula, pd.concat([second, first]), id="id")
    assert_frame_equal(split.to_frame(), js.kaplan_meier(formula, whole).to_frame())


# survfit(Surv(start, stop, event) ~ treat, cgd, id = id, robust = TRUE): cumhaz and std.chaz
@pytest.mark.parametrize(
    "left", ["Surv(start, stop, event)", "Surv(stop, event)", "Gap(stop - start, event)"]
)
def test_the_mean_function_equals_r(left):
    data = CGD if "Gap" in left else CGD.sample(frac=1, random_state=0)
    found = js.mean_function(f"{left} ~ treat", data, id="id").to_frame([100, 300])
    assert_allclose(found["mean"], [0.2466422466, 0.8929715592, 0.03174603175, 0.2794802066])
    assert_allclose(found["se"], [0.06544297297, 0.168189179, 0.0220886458, 0.07302112744])


def literal_mean(data, weight, until):
    start, stop, event, died = data[["start", "stop", "event", "terminal"]].to_numpy().T
    mean, alive = 0, 1
    for time in np.unique(stop[stop <= until]):
        at_risk = weight @ (((start < time) | (start == 0)) & (stop >= time))
        mean += alive * (weight @ (event * (stop == time))) / at_risk
        alive *= 1 - weight @ (died * (stop == time)) / at_risk
    return mean


def test_with_deaths_the_mean_is_the_literal_one_and_its_error_the_jackknifes():
    # A death on the day of a recurrence, as a row of length 0; bladder has one at time 0.
    extra = {"id": 999, "start": [0, 9], "stop": 9, "event": [1, 0], "terminal": [0, 1]}
    data = pd.concat([BLADDER[BLADDER["treatment"] == "placebo"], pd.DataFrame(extra)])
    w = (1 + data["id"] % 3).to_numpy(float)
    found = js.mean_function(
        RECURRENT + "1", data.assign(w=w), id="id", terminal="terminal", weights="w"
    )
    for time, row in found.to_frame([9, 40]).iterrows():
        assert row["mean"] == pytest.approx(literal_mean(data, w, time))
        steps = [w * (1 + 1e-20j * (data["id"] == i).to_numpy()) for i in data["id"].unique()]
        effects = [literal_mean(data, step, time).imag / 1e-20 for step in steps]
        assert row["se"] == pytest.approx(np.linalg.norm(effects))


def test_without_censoring_the_mean_allowing_for_death_is_the_plain_average():
    dead = BLADDER[BLADDER.groupby("id")["terminal"].transform("any")]
    counts = dead.groupby("id")["event"].sum()
    end = js.mean_function(RECURRENT + "1", dead, id="id", terminal="terminal").to_frame([1000])
    assert_allclose(end[["mean", "se"]], [[counts.mean(), counts.std(ddof=0) / len(counts) ** 0.5]])


# survdiff(Surv(time, event) ~ disease + strata(sex), kidney, rho = rho)
@pytest.mark.parametrize(
    ("rho", "wanted"),
    [(0, [4.291174515, 18, 12.97403473]), (1, [4.012596939, 11.57485517, 8.767563524])],
)
def test_the_logrank_test_equals_r(rho, wanted):
    test = js.logrank_test("Surv(time, event) ~ disease", KIDNEY, strata="sex", rho=rho)
    assert_allclose([test.statistic, *test.to_frame().loc["AN", ["observed", "expected"]]], wanted)
    assert test.df == 3


def test_with_intervals_the_test_is_the_score_test_of_coxph():
    # coxph(Surv(age, age + time, event) ~ trt, eyes, ties = "exact")$score
    assert_allclose(
        js.logrank_test("Surv(age, age + time, event) ~ trt", EYES).statistic, 22.55512457
    )
    # coxph(... + strata(sex), cgd, cluster = id, weights = height / 100, ties = "breslow")$rscore
    test = js.logrank_test(RECURRENT + "hos_cat", CGD, id="id", strata="sex", weights="height")
    assert_allclose(test.statistic, 2.103159944)
    assert js.logrank_test(RECURRENT + "treat", CGD, id="id").options["variance"] == "robust"


@pytest.mark.parametrize("cluster", [None, "id"])
@pytest.mark.filterwarnings("ignore:.*fewer than 5 events")
def test_a_group_that_meets_no_other_adds_no_degree_of_freedom(cluster):
    early = KIDNEY.assign(sex=np.where(KIDNEY["id"] == 1, "x", KIDNEY["sex"]))
    early.loc[early["id"] == 1, ["time", "event"]] = [1, 0]
    test = js.logrank_test("Surv(time, event) ~ sex", early, cluster=cluster)
    wanted = js.logrank_test("Surv(time, event) ~ sex", KIDNEY[2:], cluster=cluster)
    assert (test.df, test.p) == (1, pytest.approx(wanted.p))
    with pytest.raises(js.DataError, match="cannot be compared"):
        js.logrank_test("Surv(time, event) ~ disease", KIDNEY, strata="disease", cluster=cluster)


def test_a_curve_that_ends_before_others_enter_warns():
    data = pd.DataFrame({"start": [0, 2, 2], "stop": [1, 3, 4], "event": [1, 1, 0]})
    with pytest.warns(js.DataWarning, match="before others have entered"):
        js.kaplan_meier(RECURRENT + "1", data)


def test_one_cluster_claims_no_precision():
    table = js.kaplan_meier("Surv(time, event) ~ sex", KIDNEY, cluster="sex").to_frame(50)
    assert table["se"].isna().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.kaplan_meier(RECURRENT + "treat", CGD, id="id"), "mean_function"),
        (lambda: js.kaplan_meier("Gap(stop, event) ~ 1", CGD, id="id"), "gap_survival"),
        (lambda: js.kaplan_meier("Surv(time, event) ~ time", EYES), "limit is 200"),
        (lambda: js.kaplan_meier("Surv(time, event) ~ np.log(age - 30)", EYES), "undefined"),
        (lambda: js.kaplan_meier("Surv(time, event) ~ 1", EYES, level=95), "between 0 and 1"),
        (lambda: js.logrank_test("Surv(time, event) ~ 1", EYES), "two or more groups"),
        (lambda: js.logrank_test("Surv(time, event) ~ trt", EYES, rho=-1), "rho"),
        (lambda: js.gap_survival(RECURRENT + "I(start > 0)", CGD, id="id"), "changes within"),
        (lambda: js.mean_function(RECURRENT + "1", CGD, id="id", terminal="event"), "last"),
        (lambda: js.mean_function(RECURRENT + "1", CGD, id="id").quantile(), "no quantiles"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
