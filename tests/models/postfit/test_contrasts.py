"""Terms as users write them, contrasts, and the tests of each term."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from jaxsurv.data import views
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.postfit.contrasts import matrix_of
from jaxsurv.postfit.terms import Terms
from tests.models.every import MODELS
from tests.models.storage.samples import HERE

REGRESSIONS = {name: model for name, model in MODELS.items() if model.is_regression}
EYES = js.datasets.load("retinopathy")


@pytest.fixture(scope="module")
def terms():
    """The names of a formula with awkward columns and levels. It needs no fit."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.uniform(1, 2, (200, 6)), columns=["t", "age", "a", "b", "a-b", "x"])
    data = data.assign(
        sex=random.choice([1, 2], 200),
        band=pd.cut(random.random(200), [0, 0.5, 1]),
        arm=random.choice(["0", "A + B", "Crohn's: 5-FU"], 200),
        event=1,
    )
    right = "C(sex) * bs(age, df=3) + a + b + `a-b` + band + arm + a:arm + np.log(x) + I(x**2)"
    design = views.times(read_follow_up(f"Surv(t, event) ~ {right}", data)).design
    return Terms(design.terms, design.names)


@pytest.mark.parametrize(
    ("written", "found"),
    [
        ("sex", "C(sex)"),
        ("sex[2]", "C(sex)[T.2]"),
        ("bs( age,df = 3 )", "bs(age, df=3)"),
        ("age", "bs(age, df=3)"),
        ("age : sex", "C(sex):bs(age, df=3)"),
        ("bs(age,df=3)[2]:C(sex)[T.2]", "C(sex)[T.2]:bs(age, df=3)[2]"),
        ("arm[Crohn's: 5-FU]:a", "a:arm[T.Crohn's: 5-FU]"),
        ("`a-b`", "a-b"),
        ("I(x**2)", "I(x ** 2)"),
    ],
)
def test_a_term_is_found_as_a_user_writes_it(terms, written, found):
    assert terms.find(written) == found


@pytest.mark.parametrize(
    ("text", "multipliers"),
    [
        ("a - b", {"a": 1, "b": -1}),
        ("a-b", {"a-b": 1}),
        ("2*a-b", {"a": 2, "b": -1}),
        ("-`a-b`/4 + 1e-1*a", {"a-b": -0.25, "a": 0.1}),
        ("3 * (sex - (a - b)) * 2", {"C(sex)[T.2]": 6, "a": -6, "b": 6}),
        ("arm[A + B]-arm[T.Crohn's: 5-FU]", {"arm[T.A + B]": 1, "arm[T.Crohn's: 5-FU]": -1}),
        ("(band[T.(0.5, 1.0]] + I(x**2))", {"band[T.(0.5, 1.0]]": 1, "I(x ** 2)": 1}),
    ],
)
def test_text_is_read_as_a_sum(terms, text, multipliers):
    row = matrix_of(text, terms).set_axis(terms.coefficients, axis=1).loc[text]
    assert row[row != 0].to_dict() == multipliers


def test_the_name_of_any_row_of_a_matrix_reads_back_as_that_row(terms):
    random, shape = np.random.default_rng(1), (20, len(terms.coefficients))
    matrix = random.integers(-8, 9, shape) / 4 * (random.random(shape) < 0.4)
    assert_allclose(matrix_of(matrix_of(matrix, terms).index, terms), matrix)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("x", r"could mean any of 'np.log\(x\)', 'I"),
        ("a + arm", "'arm' has 2 coefficients"),
        ("10 * age", "enters as 'bs"),
        ("a * b", "not linear"),
        ("a - 1", "not be added"),
        ("a = b", "write a - b"),
        ("(a + b", "not closed"),
        ("a +", "name is missing"),
        ("a - a", "not all 0"),
        ("a / 0", "finite"),
        ("(" * 500 + "a", "too deeply"),
        ([1, -1], "17 columns"),
        (["a", 1], "a list of such"),
        ([], "at least one"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_contrast_that_cannot_be_read_says_why(terms, spec, message):
    with pytest.raises(ValueError, match=message):
        matrix_of(spec, terms)


def test_text_is_not_run(terms, tmp_path):
    with pytest.raises(ValueError, match="has no"):
        matrix_of(f"a + open({str(tmp_path / 'ran')!r}, 'w').write('1')", terms)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_contrast_and_its_tests_are_those_of_the_refitted_model(name, tmp_path):
    model = REGRESSIONS[name]
    data = model.data()
    model.fit(data).save(tmp_path / "fit.json")
    # In this coding the coefficient of the group is -3 (group + 2 dose) of the first.
    is_b = data.group == "b"
    refit = model.fit(data.assign(group=is_b / -3, dose=data.dose - 2 * is_b))
    pairs, text = [(js.load(tmp_path / "fit.json"), refit)], "-3*group - 6*dose"
    if hasattr(refit, "terminal"):
        pairs.append((pairs[0][0].terminal, refit.terminal))
    for fit, expected in pairs:
        if name == "recurrent_aft":  # its allowance for a small sample depends on the coding
            fit, expected = (
                replace(f, cov=f.influence().T @ f.influence()) for f in (fit, expected)
            )
        assert_allclose(fit.contrast(text, 0.9), expected.to_frame(0.9).iloc[:1], rtol=1e-4)
        assert_allclose(fit.wald_test(text), expected.wald_test("group"), rtol=1e-4)
        assert_allclose(fit.score_test([1, 2]), expected.score_test("group"), rtol=1e-4)
        assert_allclose(fit.contrast(np.eye(2)), fit.to_frame())
        assert_allclose(fit.anova().to_frame().loc["dose"], fit.score_test("dose"))
        # The two linear predictors are one function, and it is not centred.
        assert_allclose(fit.predict(), expected.predict(), atol=1e-5 * fit.predict().abs().max())
        assert_allclose(fit.predict(), fit.predict(data.loc[fit.predict().index]), atol=1e-12)


def test_a_contrast_takes_the_fits_degrees_of_freedom(pairs, fit):
    found = replace(fit(pairs), df=7.0)
    spec = pd.DataFrame([{"dose": 2, "group": -1}, {"dose": -1}], ["both", "one"])
    table, row = found.contrast(spec), np.array([-1, 2])
    coef, se = row @ found.coef, np.sqrt(row @ found.cov @ row)
    p, limits = 2 * stats.t.sf(abs(coef / se), 7), stats.t.interval(0.95, 7, coef, se)
    assert_allclose(table.loc["both"], [coef, se, coef / se, p, *limits])
    assert_allclose(table.loc["one", ["upper", "lower"]], -found.conf_int().loc["dose"])
    assert found.wald_test(row).p == pytest.approx(p)


def test_a_hypothesis_counts_each_restriction_once_in_any_units(pairs, fit):
    found = fit(pairs.assign(dose=1e9 * pairs.dose))
    assert found.wald_test(["group + 1e9*dose", "-2*group - 2e9*dose"]).df == 1
    assert found.wald_test(["group + 1e9*dose", "group", "dose"]) == found.wald_test()


def test_a_fixed_smoothing_matrix_goes_with_the_coding(pairs, fit):
    to_new, is_b = np.array([[1, 2], [0, 1]]), pairs.group == "b"
    found = fit(pairs, smoothing=np.eye(2) / 10)
    refit = fit(pairs.assign(dose=pairs.dose - 2 * is_b), smoothing=to_new @ to_new.T / 10)
    assert_allclose(found.score_test("group + 2*dose"), refit.score_test("group"), rtol=1e-5)


def test_the_non_linear_part_of_a_spline_is_rs_score_test_at_the_linear_fit():
    # z <- bs(age, df=3)[, 2:3]; f <- coxph(Surv(time, event) ~ age)
    # coxph(Surv(time, event) ~ age + z, init=c(coef(f), 0, 0), iter.max=0)$score
    for right in "bs(age, df=3)", "bs(np.log(older), df=3)":
        fit = js.cox(f"Surv(time, event) ~ {right}", EYES.assign(older=np.exp(EYES.age)))
        found = fit.anova().to_frame()
        assert list(found.index) == [right, f"{right}, non-linear part"]
        assert_allclose(found.iloc[1, :2], [0.7567170284899, 2], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The effect of .* rests on")
@pytest.mark.filterwarnings("ignore:.*too small for a Wald test")
def test_the_non_linear_part_of_a_polynomial_is_its_square(pairs, fit):
    expected = fit(pairs, "Surv(time, event) ~ dose + I(dose**2)")
    for right in "poly(dose, 2)", "bs(dose, df=2, degree=2)":
        found = fit(pairs, f"Surv(time, event) ~ {right}")
        for test in "score", "wald":
            own = getattr(expected, f"{test}_test")("I(dose**2)")
            assert_allclose(found.anova(test=test).to_frame().iloc[1], own, rtol=1e-4)


def test_anova_tests_a_term_with_its_interactions_whatever_the_coding(tmp_path):
    formula = "Surv(time, event) ~ trt * adult"
    one, other = (js.cox(formula, d, cluster="id") for d in (EYES, EYES.eval("adult = 1 - adult")))
    found, row = one.anova(), "trt, with its interactions"
    assert found.p[row] == pytest.approx(other.anova().p[row], rel=1e-5)
    assert found.p["trt"] > 100 * other.anova().p["trt"]
    assert (found.test[row], found.df[row]) == ("score", 2)
    assert "reference level" in found.table("latex")
    found.save(tmp_path / "anova.json")
    assert js.load(tmp_path / "anova.json").summary() == found.summary()

    # Under the jackknife, a single coefficient keeps the test of the table.
    jackknife = replace(one, options=one.options | {"variance": "jackknife"}, df=12.0)
    found = jackknife.anova()
    assert found.p["trt"] == pytest.approx(jackknife.to_frame().p["trt"])
    assert found.p[row] == pytest.approx(one.anova().p[row])


def test_a_random_effects_mean_keeps_its_own_test_and_enters_no_sum():
    fit = js.load(HERE / "format3" / "additive_hazards.json")
    random = replace(fit, _rows=replace(fit._rows, n_second=1))
    with pytest.raises(ValueError, match="random effect's mean"):
        random.contrast([1, 1])
    with pytest.raises(ValueError, match="changes over time"):
        random.concordance()
    with pytest.raises(ValueError, match="random effect's mean"):
        js.pool([random, random])
    with pytest.raises(ValueError, match="no ratio"):
        fit.ratios()


@pytest.mark.filterwarnings("ignore:.*too small for a Wald test")
def test_a_file_too_old_for_a_tool_says_so():
    fit = js.load(HERE / "format1" / "aft.json")
    assert_allclose(fit.ratios(), fit.time_ratios())
    assert fit.contrast("2 * group").coef.item() == 2 * fit.coef.iloc[0]
    trend = js.load(HERE / "format1" / "gap_trend.json")
    tools = (
        lambda: fit.anova(test="wald"),
        lambda: fit.effect("dose"),
        lambda: fit.concordance(EYES),
    )
    for tool in *tools, trend.predict:
        with pytest.raises(ValueError, match=r"earlier release.*fit it again"):
            tool()


def test_a_fit_that_failed_gives_no_numbers(pairs, fit):
    with pytest.warns(js.ConvergenceWarning):
        found = fit(pairs.assign(event=pairs.event * (pairs.group == "a")))
    assert found.contrast("group + dose").isna().all(axis=None)
    assert np.isnan(found.wald_test("group + dose").p)
    for tool in found.anova, found.predict, found.concordance, lambda: found.effect("dose"):
        with pytest.raises(ValueError, match="did not converge"):
            tool()
    with pytest.raises(ValueError, match="fit 2: it did not converge"):
        js.pool([fit(pairs), found])
