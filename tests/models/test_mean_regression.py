"""`mean_regression`, against R's mets and against its equation in NumPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.postfit.model_curve import Profiles
from tests import literal
from tests.models.every import histories

FORMULA = "Surv(start, stop, event) ~ group + dose"
pytestmark = pytest.mark.filterwarnings("ignore:.*limits tend to be too narrow")


def fit(data, formula=FORMULA, **options):
    return js.mean_regression(formula, data, id="id", terminal="terminal", **options)


# recreg(Event(start, stop, event + 2 * terminal) ~ group + dose + cluster(id), data, cause = 1,
#        death.code = 2, cens.model = ~1 or ~strata(group)), and Cpred of its cumhaz; mets 1.3.2
@pytest.mark.parametrize(
    ("strata", "coef", "se", "mean"),
    [
        (None, [-0.63147083831, 0.10612103824], [0.16334553, 0.05844747], 1.4236706762),
        ("group", [-0.59895155567, 0.10293423034], [0.16174532, 0.05880349], 1.4198627012),
    ],
)
def test_on_untied_data_it_equals_recreg(strata, coef, se, mean):
    data = histories()
    data[["start", "stop"]] = data[["start", "stop"]].mul(1 + np.sqrt(data.id + 2) / 1000, axis=0)
    found = fit(data, censoring_strata=strata)
    assert_allclose(found.coef, coef, rtol=1e-9)
    assert_allclose(found.se, se, rtol=2e-4)
    with pytest.warns(js.DataWarning, match="1 of the values lie beyond"):
        predicted = found.predict_mean(data.head(1).assign(dose=0), [0, 1000, 5000])
    assert_allclose(predicted, [[0, mean, np.nan]], rtol=1e-9)


def test_the_readmissions_give_the_values_of_the_reference_material(shared):
    data = pd.read_csv(shared / "reference" / "data" / "readmission.csv")
    found = fit(data, "Surv(start, stop, event) ~ chemo + female + dukes_c + dukes_d")
    assert_allclose(found.coef, [-0.5202, -0.4920, 0.2082, 0.7549], atol=5e-5)
    assert_allclose(found.se, [0.1738, 0.1681, 0.1812, 0.2163], atol=5e-5)


def coarse():
    """The histories on a grid of 100 days, so that recurrences, deaths and censoring are tied."""
    data = histories().assign(stop=lambda d: np.ceil(d.stop / 100))
    data["event"] = data.groupby(["id", "stop"]).event.transform("max")
    data = data.drop_duplicates(["id", "stop"], keep="last")
    return data.assign(start=data.groupby("id").stop.shift(fill_value=0))


def literal_score(data):
    """U as a function of the coefficients and the subjects' weights, with G by `site`."""
    each, events = data.groupby("id").last(), data[data.event == 1]
    exit, died, site = each.stop.to_numpy(), each.terminal.to_numpy() == 1, each.site.to_numpy()
    x, t = np.column_stack([each.group == "b", each.dose]), events.stop.to_numpy()[:, None]
    grid = np.unique(exit)
    censored = (exit == grid[:, None]) & ~died
    exposed = (exit > grid[:, None]) | censored  # a death comes before censoring at its time
    same = site[:, None] == site

    def score(coef, w):
        lost, among = (censored * w) @ same, (exposed * w) @ same
        g = np.cumprod(np.vstack([0 * w + 1, 1 - lost / np.where(among > 0, among, 1)]), axis=0)
        ratio = g[np.searchsorted(grid, t[:, 0])] / g[np.searchsorted(grid, exit), range(len(w))]
        risk = np.where(exit >= t, 1, died * ratio) * w * np.exp(x @ coef)
        return w[events.id] @ (x[events.id] - risk @ x / risk.sum(axis=1, keepdims=True))

    return score


@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_with_ties_weights_clusters_and_strata_it_solves_its_equation_with_its_sandwich(seed):
    random, data = np.random.default_rng(seed), coarse()
    w, site = random.lognormal(0, 1, 100), random.integers(3, size=100)
    w[0] = 50
    data = data.assign(w=w[data.id], site=site[data.id], family=data.id // 2)
    options = {"weights": "w", "cluster": "family", "censoring_strata": "site"}
    found, score = fit(data.sample(frac=1, random_state=random), **options), literal_score(data)
    coef, family = found.coef.to_numpy(), np.arange(100) // 2
    assert_allclose(score(coef, w), 0, atol=1e-7)
    slope = literal.derivative(lambda h: score(coef + h, w), 2)
    terms = literal.derivative(lambda h: score(coef, w * (1 + h[family])), 50).T
    assert_allclose(found.influence(), -np.linalg.solve(slope, terms.T).T, atol=1e-7)


def test_its_score_test_is_that_of_the_equation_at_0():
    data = coarse().assign(site=lambda d: d.id % 3)
    score, w = literal_score(data), np.ones(100)
    terms = literal.derivative(lambda h: score(np.zeros(2), w + h), 100).T
    value, terms = terms.sum(axis=0), terms - terms.mean(axis=0)
    expected = value @ np.linalg.solve(terms.T @ terms, value)
    assert fit(data, censoring_strata="site").score_test().statistic == pytest.approx(expected)


def test_where_nobody_dies_it_is_the_rate_model_with_breslows_ties():
    data = coarse().assign(terminal=0)
    found = fit(data, weights="w")
    expected = js.cox(FORMULA, data, id="id", weights="w", ties="breslow")
    assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-8)
    assert_allclose(found.predict_mean(data.head(2)), expected.predict_mean(data.head(2)))
    assert found.terminal is None
    assert "There are no terminal events" in str(found)


def test_the_deaths_are_shown_beside_the_mean_count(tmp_path):
    data = histories()
    fit(data).save(tmp_path / "fit.json")
    found = js.load(tmp_path / "fit.json")
    expected = js.cox("Surv(stop, terminal) ~ group + dose", data.groupby("id").last())
    assert_allclose(found.terminal.to_frame(), expected.to_frame())
    assert f"{expected.n_events} events" in str(found).partition("Terminal event")[2]


def test_a_group_without_deaths_leaves_the_mean_ratios_as_they_are():
    data = histories().assign(terminal=lambda d: d.terminal * (d.group == "a"))
    with pytest.warns(js.ConvergenceWarning, match="their hazard ratios have no finite estimate"):
        found = fit(data)
    assert found.converged
    assert not found.terminal.converged
    assert_allclose(literal_score(data.assign(site=0))(found.coef, np.ones(100)), 0, atol=1e-7)


def test_an_infinite_estimate_is_no_answer():
    data = histories()
    with pytest.warns(js.ConvergenceWarning, match=r"for 'group\[T.b\]' is infinite"):
        fit(data.assign(group=np.where(data.groupby("id").event.transform("max"), "a", "b")))
    # Group b has all the events for as long as it is followed.
    unit = np.where(data.group == "b", 1e-4, 1)
    early = data.assign(start=data.start * unit, stop=data.stop * unit, terminal=0)
    with pytest.warns(js.ConvergenceWarning, match="An estimate may be infinite"):
        assert fit(early).coef.isna().all()


@pytest.mark.parametrize("option", ["cluster", "censoring_strata"])
def test_a_group_that_changes_within_a_subject_is_refused(option):
    with pytest.raises(js.DataError, match="'late' changes within a subject"):
        fit(histories().assign(late=lambda d: d.start > 0), **{option: "late"})


def test_censoring_strata_of_a_few_subjects_warn():
    with pytest.warns(js.DataWarning, match="Use coarser censoring_strata"):
        fit(histories(), censoring_strata="dose")


def test_its_curve_has_the_derivatives_of_refits_with_other_weights():
    data, random = coarse(), np.random.default_rng(0)
    found, change = fit(data, censoring_strata="group"), random.normal(size=100)

    def predicted(step):
        moved = data.assign(w=1 + step * change[data.id])
        return fit(moved, censoring_strata="group", weights="w").predict_mean(data.head(1), 12)

    curve, times = found._curve, np.array([12.0])
    who = Profiles(curve.coded(data.head(1)), np.zeros(1, int), np.ones(1))
    slope, direct = curve.derivatives(who, times, curve.values(who, times).value)
    effects = direct + slope @ found.influence().to_numpy().T
    assert_allclose(effects @ change, (predicted(1e-4) - predicted(-1e-4)).iloc[0] / 2e-4, 1e-5)
    se = found.curves(data.head(1)).to_frame(12).se
    assert_allclose(se, np.linalg.norm(effects))


def test_its_check_follows_the_equation_over_time():
    data = coarse().assign(site=lambda d: d.id % 3)
    found, w = fit(data, censoring_strata="site"), np.ones(100)
    process, coef = found._score_process(), found.coef.to_numpy()
    time, (terms, slope) = list(zip(process.times, process.steps, strict=True))[4]
    score = literal_score(data.assign(event=data.event * (data.stop <= time)))
    assert_allclose(terms.T, literal.derivative(lambda h: score(coef, w + h), 100), atol=1e-6)
    assert_allclose(slope, literal.derivative(lambda h: score(coef + h, w), 2), rtol=1e-6)
