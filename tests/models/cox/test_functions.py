"""Expected values are from R's survival 3.5-3, by the calls beside them."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

KIDNEY = "Surv(time, event) ~ age + female"
CGD = "Surv(start, stop, event) ~ treat + age"


def numbers(fit):
    return [*fit.coef, *fit.se]


# coxph(Surv(time, event) ~ age + female, kidney, ties = ties)
@pytest.mark.parametrize(
    ("ties", "wanted"),
    [
        ("efron", [0.002031882957, -0.8293138325, 0.00924638901, 0.2989549024, -184.3445681]),
        ("breslow", [0.002181516453, -0.8209953146, 0.009224642517, 0.2987196548, -184.6570937]),
    ],
)
def test_a_plain_fit_equals_r(kidney, ties, wanted):
    fit = js.cox(KIDNEY, kidney, ties=ties)
    assert_allclose([*numbers(fit), fit.details["log_likelihood"]], wanted, rtol=1e-7)
    assert_allclose(fit.hazard_ratios()["ratio"], np.exp(wanted[:2]))


# coxph(Surv(start, stop, event) ~ treat + age + strata(sex), cgd, cluster = id, weights = w)
def test_intervals_strata_weights_and_clusters_equal_r(cgd):
    fit = js.cox(CGD, cgd, id="id", strata="sex", weights="w")
    assert_allclose(numbers(fit), [-1.076819198, -0.02942212302, 0.320126767, 0.01311883868], 1e-7)
    naive = js.cox(CGD, cgd, strata="sex", weights="w", variance="model")
    assert_allclose(naive.se, [0.2258176668, 0.01118210706], rtol=1e-7)
    assert js.cox(CGD, cgd, id="id", strata="sex").options["variance"] == "sandwich"


def test_every_case_of_the_reference_material(shared):
    cases = json.loads((shared / "reference" / "cases.json").read_text())
    cases = [case for case in cases if case["function"] == "cox"]
    assert len(cases) >= 6
    for case in cases:
        data = pd.read_csv(shared / "reference" / "data" / f"{case['data']}.csv")
        fit = js.cox(case["formula"], data, **case["options"])
        for name, value in case["expect"].items():
            tolerance = 0.03 if "frailty" in case["options"] else 1e-6
            assert_allclose(getattr(fit, name), value, rtol=tolerance, err_msg=case)


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
@pytest.mark.filterwarnings("ignore:.*limits tend to be too narrow")
def test_units_row_order_and_labels_change_nothing(kidney, scale, shift):
    changed = kidney.assign(
        age=kidney["age"] * scale + shift,
        time=kidney["time"] * scale,
        id="p" + kidney["id"].astype(str),
    ).sample(frac=1, random_state=0)
    first, second = (js.cox(KIDNEY, data, cluster="id") for data in (kidney, changed))
    assert_allclose(np.array(numbers(second)) * [scale, 1, scale, 1], numbers(first), rtol=1e-8)
    survival = second.predict_survival(changed.sort_index(), times=30 * scale)
    assert_allclose(survival, first.predict_survival(kidney, times=30), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*limits tend to be too narrow")
def test_whole_weights_are_repeated_rows_under_breslow_and_0_is_no_row(kidney):
    weighted = kidney.assign(w=np.arange(76) % 3)
    repeated = kidney.loc[kidney.index.repeat(weighted["w"])]
    found = js.cox(KIDNEY, weighted, weights="w", cluster="id", ties="breslow")
    assert_allclose(numbers(found), numbers(js.cox(KIDNEY, repeated, cluster="id", ties="breslow")))


def test_an_event_at_time_0_counts(kidney):
    shifted = kidney.assign(time=kidney["time"] - kidney.loc[kidney["event"] == 1, "time"].min())
    assert_allclose(numbers(js.cox(KIDNEY, shifted)), numbers(js.cox(KIDNEY, kidney)))


def test_the_bootstrap_repeats_and_is_near_the_sandwich():
    eyes, formula = js.datasets.load("retinopathy")[:128], "Surv(time, event) ~ trt + risk"
    first, again = (js.cox(formula, eyes, cluster="id", variance="bootstrap") for _ in range(2))
    assert first.draws.equals(again.draws)
    assert_allclose(first.se, js.cox(formula, eyes, cluster="id").se, rtol=0.25)


@pytest.mark.parametrize(
    "odd",
    [
        lambda data: data["event"],
        lambda data: (1 - data["event"]) * (data["id"] % 2),
        lambda data: data["time"] < 20,
        lambda data: -data["time"].rank(),
    ],
    ids=["all events", "no events", "the first to fail", "the order itself"],
)
def test_an_infinite_estimate_is_named_and_cannot_be_used(kidney, odd):
    with pytest.warns(js.ConvergenceWarning, match="for 'odd' is infinite"):
        fit = js.cox("Surv(time, event) ~ age + odd", kidney.assign(odd=1.0 * odd(kidney)))
    assert not fit.converged
    assert np.isnan([*numbers(fit), fit.details["log_likelihood"]]).all()
    with pytest.raises(ValueError, match="did not converge"):
        fit.baseline()


def test_a_term_that_the_strata_or_the_time_fix_is_refused(cgd):
    with pytest.raises(js.DataError, match="does not vary among the rows at risk"):
        js.cox("Surv(start, stop, event) ~ I(age + 5 * (sex == 'male')) + age", cgd, strata="sex")
    late = cgd["id"] % 2
    apart = cgd.assign(late=late, start=cgd["start"] + 500 * late, stop=cgd["stop"] + 500 * late)
    with pytest.raises(js.DataError, match="effect of 'late' cannot be estimated"):
        js.cox("Surv(start, stop, event) ~ late + age", apart, strata="sex")


def test_hazards_lost_to_rounding_give_no_number(cgd):
    # A shift of all who are at risk together changes no estimate, but swamps the earlier sums.
    late = cgd["id"] % 2
    apart = cgd.assign(start=cgd["start"] + 500 * late, stop=cgd["stop"] + 500 * late)
    near = js.cox(CGD, apart.assign(age=cgd["age"] - 300 * late), strata="sex")
    assert_allclose(numbers(near), numbers(js.cox(CGD, apart, strata="sex")), rtol=1e-7)
    with pytest.warns(js.ConvergenceWarning, match="lost to rounding"):
        assert not js.cox(CGD, apart.assign(age=cgd["age"] - 3000 * late), strata="sex").converged


# coxph(... + frailty(id, sparse = FALSE, eps = 1e-10), outer.max = 100)
def test_a_gamma_frailty_on_kidney_equals_r_and_predicts_for_a_new_cluster(kidney):
    fit = js.cox(KIDNEY, kidney, cluster="id", frailty="gamma")
    wanted = [0.005222386112, -1.583243017, 0.01165345786, 0.4483839201]
    assert_allclose([*numbers(fit), fit.frailty_variance], [*wanted, 0.4077696489], rtol=1e-4)
    assert_allclose(fit.details["log_likelihood"], -181.6386265, rtol=1e-9)
    assert_allclose(fit.frailties[[1, 2]], [1.445026161, 1.289385707], rtol=1e-4)
    # Given its data, a cluster's frailty is gamma, with this mean.
    totals = pd.DataFrame({"d": kidney["event"], "e": fit.residuals("cox-snell")})
    d, e = totals.groupby(kidney["id"]).sum().to_numpy().T
    shape = 1 / fit.frailty_variance
    assert_allclose(fit.frailties, (shape + d) / (shape + e / fit.frailties), rtol=1e-6)

    frailty = np.random.default_rng(0).gamma(shape, 1 / shape, 100_000)
    mean = np.exp(-frailty * fit.baseline(30)["cumulative_hazard"].item()).mean()
    new = pd.DataFrame({"age": [0], "female": 0})
    assert_allclose(fit.predict_survival(new, 30), mean, atol=0.003)


def test_a_gamma_frailty_on_retinopathy_equals_r():
    formula, eyes = (
        "Surv(time, event) ~ trt + adult + I(risk >= 10)",
        js.datasets.load("retinopathy"),
    )
    fit = js.cox(formula, eyes, cluster="id", frailty="gamma")
    wanted = [-0.931049627, 0.08207725288, 0.8571587243, 0.1766731784, 0.2165066787, 0.1987991874]
    assert_allclose([*numbers(fit), fit.frailty_variance], [*wanted, 0.7599153683], rtol=1e-5)


def test_clusters_that_are_too_alike_have_a_frailty_variance_of_0(kidney):
    rank = kidney["time"].rank(method="first")
    opposites = kidney.assign(id=np.minimum(rank, 77 - rank))
    fit = js.cox(KIDNEY, opposites, cluster="id", frailty="gamma")
    assert fit.converged
    assert fit.frailty_variance == 0
    assert_allclose(numbers(fit), numbers(js.cox(KIDNEY, kidney)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ties": "exact"}, "'efron', 'breslow'"),
        ({"frailty": "normal", "cluster": "id"}, "'gamma'"),
        ({"frailty": "gamma"}, "needs cluster"),
        ({"frailty": "gamma", "cluster": "id", "weights": "age"}, "no weights"),
        ({"frailty": "gamma", "cluster": "disease", "strata": "disease"}, "absorbs"),
        ({"cluster": "sex"}, "needs more than 2"),
    ],
)
def test_refused_options(kidney, options, message):
    with pytest.raises(ValueError, match=message):
        js.cox(KIDNEY, kidney, **options)
