"""The p-values and limits of a trend, which come from the score test."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxsurv as js
from tests.core.trend.literal import Literal, histories, pairs_of
from tests.literal import derivative

TREND = "Surv(start, stop, event) ~ episode"
BLADDER = js.datasets.load("bladder")


def fit(data, formula=TREND, **options):
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        return js.gap_trend(formula, data, id="id", **options)


@pytest.mark.parametrize("level", [0.5, 0.95])
@pytest.mark.parametrize("method", ["smooth", "exact"])
def test_the_table_has_the_literal_score_test_and_the_values_that_it_just_rejects(level, method):
    literal, row = Literal(pairs_of(BLADDER)), fit(BLADDER, method=method).to_frame(level).iloc[0]
    terms = np.array([literal.terms(np.array([at]))[:, 0] for at in (0, row.lower, row.upper)])
    z, t = terms.sum(axis=1) / np.linalg.norm(terms, axis=1), stats.t(literal.n - 1)
    assert_allclose([row.z, row.p], [z[0], 2 * t.sf(abs(z[0]))], rtol=1e-7)
    assert_allclose(z[1:], np.array([1, -1]) * t.ppf((1 + level) / 2), rtol=1e-7)


def test_another_term_is_solved_for_and_projected_out():
    data = histories(2, 60, beta=0.1, end=16.0).assign(dose=lambda f: f.dose + f.start / 4)
    literal = Literal(pairs_of(data, lambda episode, row: [row.dose, episode]))

    def u(coef):
        return literal.terms(coef).sum(axis=0)

    def z(dose):
        coef = np.array([dose, optimize.brentq(lambda b: u(np.array([dose, b]))[1], -0.1, 0.3)])
        e = np.linalg.solve(derivative(lambda h: u(coef + h), 2), literal.terms(coef).T)[0]
        return abs(e.sum()) / np.linalg.norm(e)

    found = fit(data, "Surv(start, stop, event) ~ dose + episode")
    row, critical = found.to_frame().loc["dose"], stats.t.ppf(0.975, literal.n - 2)
    assert_allclose([z(0), z(row.lower), z(row.upper)], [abs(row.z), critical, critical], rtol=1e-5)
    assert found.score_test("dose") == pytest.approx((row.z**2, 1, row.p))


def test_a_limit_that_the_data_leave_open_is_infinite():
    cgd = js.datasets.load("cgd")
    literal = Literal(pairs_of(cgd))
    terms = [literal.terms(np.array([at])) for at in np.linspace(-6, 6, 61)]
    found = fit(cgd)
    assert max(abs(t.sum()) / np.linalg.norm(t) for t in terms) < stats.t.ppf(0.975, found.df)
    assert found.gap_ratios().iloc[0, 1:].tolist() == [0, np.inf]
    assert "(0.00, inf)" in str(js.compare([found], ratios=True))


def test_a_variance_that_is_asked_for_gives_the_limits():
    found = fit(BLADDER, variance="bootstrap", n_resamples=20)
    assert_allclose(found.conf_int().T, stats.t.interval(0.95, found.df, found.coef, found.se))
    assert_allclose(found.conf_int(kind="score"), fit(BLADDER).conf_int())


def test_a_subject_that_decides_the_conclusion_is_named():
    own = pd.DataFrame({"id": "x", "stop": (0.8 ** np.arange(30)).cumsum(), "event": True})
    own["start"] = own.stop.shift(fill_value=0)
    others = histories(2, 60, beta=0.1, end=16.0).astype({"id": str})
    data = pd.concat([others, own])
    with pytest.warns(js.DataWarning) as caught:
        js.gap_trend(TREND, data, id="id")
    (message,) = [str(w.message) for w in caught if "depends on subject 'x'" in str(w.message)]
    ratios = [fit(rows).gap_ratios().ratio.item() for rows in (data, others)]
    assert f"from {ratios[0]:.2g} (" in message
    assert f"to {ratios[1]:.2g} (" in message


@pytest.fixture(scope="module")
def readmission(shared):
    return pd.read_csv(shared / "reference" / "data" / "readmission.csv")


def test_readmission_depends_on_one_patient(readmission):
    (note,) = [note for note in fit(readmission).notes if "conclusion depends" in note]
    assert "subject 350" in note
    assert "from 0.97 (p = 0.12) to 0.32 (p = 0.14)" in note


def test_with_readmissions_gaps_shuffled_the_p_values_are_uniform(readmission):
    data = readmission.assign(gap=readmission.stop - readmission.start)
    p = []
    for seed in range(100):
        place = np.where(data.event, np.random.default_rng(seed).random(len(data)), 2)
        shuffled = data.iloc[np.lexsort([place, data.id])]
        p.append(fit(shuffled, "Gap(gap, event) ~ episode").score_test().p)
    assert 0.3 < np.median(p) < 0.7
    assert np.mean(np.less(p, 0.05)) <= 0.07


def test_a_wald_test_that_misses_what_the_score_test_finds_warns():
    found = fit(histories(2, 60, beta=0.1, end=16.0))
    assert found.wald_test().p < 0.05
    with pytest.warns(js.DataWarning, match="disagrees with the score test"):
        replace(found, cov=100 * found.cov).wald_test()
