"""Expected values are from R's survival 3.5-3, by the calls beside them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

KIDNEY = "Surv(time, event) ~ age + female"
CGD = "Surv(start, stop, event) ~ treat + age"


# summary(survfit(fit, newdata), times = c(8, 30, 200))
def test_survival_and_the_baseline_equal_r(kidney):
    fit, new = js.cox(KIDNEY, kidney), pd.DataFrame({"age": [30, 60], "female": [0, 1]}, ["m", "f"])
    survival = fit.predict_survival(new, [0, 8, 30, 200])
    assert_allclose(survival.loc["m"], [1, 0.8876414132, 0.4545074321, 0.05370075595], rtol=1e-7)
    assert_allclose(survival.loc["f"], [1, 0.9462238941, 0.6937073949, 0.2576306882], rtol=1e-7)
    baseline = fit.baseline([8 - 1e-12, 30, 200])
    assert_allclose(baseline["cumulative_hazard"], [0.1121391846, 0.7419099916, 2.751395646], 1e-7)
    assert_allclose(baseline["se"], [0.07154546667, 0.3855648922, 1.419030621], rtol=1e-7)
    assert fit.baseline().index.tolist() == sorted(set(kidney.loc[kidney["event"] == 1, "time"]))


def test_each_stratum_has_its_own_curve_and_its_own_end(cgd):
    fit = js.cox(CGD, cgd, id="id", strata="sex", weights="w", ties="breslow")
    new = pd.DataFrame({"treat": "placebo", "age": 10, "sex": ["male", "female"]})
    wanted = [[0.7703272317, 0.3683005795], [0.8592685838, 0.4484457871]]
    assert_allclose(np.exp(-fit.predict_mean(new, [100, 300])), wanted, rtol=1e-7)
    with pytest.warns(js.DataWarning, match="beyond the end of follow-up"):
        assert fit.predict_mean(new, 420)[420].isna().tolist() == [False, True]
    assert fit.baseline().index.names == ["sex", "time"]


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.filterwarnings("ignore:.*limits tend to be too narrow")
def test_the_robust_baseline_error_is_that_of_refits_with_changed_weights(cgd, kidney, late):
    data, formula, strata = (cgd, CGD, "sex") if late else (kidney, KIDNEY, None)
    data = data.assign(w=1 + data["age"] / 50, site=data["id"] % 6)

    def baseline(weight):
        fit = js.cox(formula, data.assign(w=weight), cluster="site", strata=strata, weights="w")
        return fit.baseline([8, 100, 300])

    changes = [
        baseline(data["w"] * (1 + 1e-4 * own)) - baseline(data["w"] * (1 - 1e-4 * own))
        for own in (data["site"] == site for site in range(6))
    ]
    wanted = np.linalg.norm([change["cumulative_hazard"] / 2e-4 for change in changes], axis=0)
    assert_allclose(baseline(data["w"])["se"], wanted, rtol=1e-6)


def test_a_baseline_far_from_the_data_is_refused_and_the_centred_one_is_not(kidney):
    fit = js.cox(KIDNEY, kidney.assign(age=kidney["age"] + 1e6))
    with pytest.raises(ValueError, match="centered=True"):
        fit.baseline()
    wanted = js.cox(KIDNEY, kidney).baseline(centered=True)
    assert_allclose(fit.baseline(centered=True), wanted, rtol=1e-7)


# residuals(fit, type)
def test_residuals_equal_r_in_the_callers_order(kidney):
    shuffled = kidney.sample(frac=1, random_state=0)
    fit = js.cox(KIDNEY, shuffled)
    assert fit.residuals().index.equals(shuffled.index)
    assert_allclose(fit.residuals()[[0, 1, 2]], [0.893736273, 0.6811531344, 0.8093793933])
    assert_allclose(fit.residuals("deviance")[[0, 1, 2]], [1.642007924, 0.9611359968, 1.302375357])
    assert_allclose(fit.residuals("score").loc[1], [-10.58327169, -0.4580711183])
    assert_allclose(fit.influence().loc[0], [-0.001340575073, -0.05069972057])
    schoenfeld = fit.residuals("schoenfeld")
    first = kidney.loc[schoenfeld.index, "time"].idxmin()
    assert_allclose(schoenfeld.loc[first], [8.916315147, -0.5500367529])


def test_the_check_finds_crossing_hazards_and_its_paths_are_sums_of_residuals():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"crosses": np.arange(128) % 2, "idle": random.normal(size=128)})
    data = data.assign(time=random.weibull(1 + 2 * data["crosses"]), event=1)
    fit = js.cox("Surv(time, event) ~ crosses + idle", data)
    check = fit.check()
    assert check.p["crosses"] < 0.005
    assert check.p["idle"] > 0.05
    paths = check.paths("crosses")
    wanted = fit.residuals("schoenfeld")["crosses"].groupby(data["time"]).sum().cumsum()
    assert_allclose(paths["observed"], wanted, atol=1e-10)
    assert_allclose(paths.iloc[-1], 0, atol=1e-9)  # every path ends at a root of the score
