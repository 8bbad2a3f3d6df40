import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsurv as js
from tests.core.trend.literal import Literal, histories, pairs_of

TREND = "Surv(start, stop, event) ~ episode"
BLADDER, CGD = js.datasets.load("bladder"), js.datasets.load("cgd")
SIMULATED = histories(2, 60, beta=0.1, end=16.0)  # as many pairs as the bladder data, once padded


def fit(data, formula=TREND, **options):
    return js.gap_trend(formula, data, id="id", **options)


@pytest.fixture(scope="module")
def bladder():
    return fit(BLADDER)


@pytest.fixture(scope="module")
def cgd():
    with pytest.warns(js.DataWarning, match=r"another minimum, at episode = -0\.066"):
        return fit(CGD)


def test_the_fit_is_that_of_the_literal_pairs_with_t_limits(bladder):
    literal, coef = Literal(pairs_of(BLADDER)), bladder.coef.to_numpy()
    assert literal.terms(coef).sum() == pytest.approx(0, abs=1e-9)
    se = np.sqrt(literal.cov(coef)[0, 0])
    limits = coef[0] + np.array([0, -1, 1]) * stats.t.ppf(0.975, literal.n - 1) * se
    np.testing.assert_allclose(bladder.gap_ratios(kind="wald").iloc[0], np.exp(limits), rtol=1e-8)
    shift = literal.z @ coef
    comparable = (literal.lo <= shift) & (shift <= literal.hi)
    assert (bladder.n_pairs, bladder.n_comparable) == (len(shift), comparable.sum())
    assert bladder.n_subjects_used == len(set(literal.subject[comparable]))
    assert (bladder.n_subjects, bladder.n_dropped) == (literal.n, 0)


def test_the_test_for_trend_is_equation_3(bladder):
    x, y, _, _, _, subject = pairs_of(BLADDER)
    terms = np.bincount(subject, np.sign(y - x))
    z = terms.sum() / np.linalg.norm(terms)
    test = bladder.trend_test()
    assert test[:3] == ("episode", pytest.approx(z), pytest.approx(2 * stats.norm.sf(abs(z))))
    assert test[3:] == (len(x), len(x), len(terms))
    assert f"{z:.4f}" in str(bladder)
    with pytest.raises(ValueError, match="term must be one of 'episode'"):
        bladder.trend_test("size")


def test_the_strong_test_counts_only_pairs_in_which_either_gap_fits_twice():
    x, y, remaining, _, _, subject = pairs_of(BLADDER)
    comparable = 2 * np.maximum(x, y) <= x + y + remaining
    terms = np.bincount(subject, np.sign(y - x) * comparable)
    test = fit(BLADDER, comparability="strong").trend_test()
    assert test.z == pytest.approx(terms.sum() / np.linalg.norm(terms))
    assert test[3:] == (len(x), comparable.sum(), len(set(subject[comparable])))


def test_on_cgd_the_fit_is_at_the_lowest_minimum_and_names_the_dominant_patient(cgd):
    grid = np.linspace([-4], [4], 801)
    lowest = grid[Literal(pairs_of(CGD)).smooth(grid).argmin(), 0]
    assert cgd.coef["episode"] == pytest.approx(lowest, abs=0.01)
    assert cgd.largest_share == 21 / 61
    assert "One subject, 2, has 34% of the pairs" in str(cgd)


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
def test_exact_fits_give_the_reference_values(shared):
    cases = json.loads((shared / "reference" / "cases.json").read_text())
    cases = [case for case in cases if case["function"] == "gap_trend"]
    assert cases
    for case in cases:
        data = pd.read_csv(shared / "reference" / "data" / f"{case['data']}.csv")
        found, expected = js.gap_trend(case["formula"], data, **case["options"]), case["expect"]
        assert found.coef.tolist() == pytest.approx(expected["coef"], abs=1e-9)
        assert found.details["loss"] == pytest.approx(expected["loss"], rel=1e-9)
        assert found.trend_test().z == pytest.approx(expected["test_z"], rel=1e-9)
        assert found.n_pairs == expected["total_pairs"]
        assert found.n_comparable == expected["comparable_pairs"]


def test_both_estimates_are_consistent_under_heavy_censoring_and_the_weak_is_more_precise():
    data = histories(0, 20_000)
    weak, strong = (fit(data, comparability=kind).to_frame().iloc[0] for kind in ("weak", "strong"))
    assert abs(weak.coef - 0.2) < 3 * weak.se < 3 * strong.se < 0.01
    assert abs(strong.coef - 0.2) < 3 * strong.se


def test_the_three_responses_and_any_order_of_rows_agree(bladder):
    shuffled = BLADDER.sample(frac=1, random_state=0).assign(id=lambda f: "p" + f.id.astype(str))
    for other in (
        fit(shuffled),
        fit(shuffled, "Surv(stop, event) ~ episode"),
        fit(BLADDER.sort_values("stop"), "Gap(stop - start, event) ~ episode"),
        fit(BLADDER, "Surv(start / 12, stop / 12, event) ~ episode"),
    ):
        pd.testing.assert_frame_equal(other.to_frame(), bladder.to_frame(), rtol=1e-7)
        assert other.trend_test() == pytest.approx(bladder.trend_test())


def test_planned_ends_stand_in_for_the_censored_rows():
    events = SIMULATED[SIMULATED.event].assign(planned=16)
    pd.testing.assert_frame_equal(fit(events, end="planned").to_frame(), fit(SIMULATED).to_frame())
    with pytest.warns(js.DataWarning, match="follow-up is taken to end just then"):
        fit(events)


def test_after_a_fixed_number_of_events_every_pair_is_comparable():
    data = histories(3, 60, end=np.inf).groupby("id").head(4)
    counted = fit(data, follow_up="events", comparability="strong")
    assert counted.n_comparable == counted.n_pairs == 360
    endless = fit(data.assign(planned=np.inf), end="planned")
    pd.testing.assert_frame_equal(counted.to_frame(), endless.to_frame())


def test_weights_count_in_the_estimate_the_loss_and_the_test():
    data = BLADDER.assign(w=10.0 * (1 + BLADDER.id % 3))
    pairs = pairs_of(data, lambda episode, row: [episode * row.w])
    plain = pairs_of(data)
    literal = Literal(plain._replace(weight=(pairs.change / plain.change)[:, 0]))
    found = fit(data, weights="w")
    assert literal.terms(found.coef.to_numpy()).sum() == pytest.approx(0, abs=1e-7)
    assert found.details["loss"] == pytest.approx(literal.exact(found.coef.to_numpy()))
    terms = np.bincount(literal.subject, literal.w * np.sign(literal.r))
    assert found.trend_test().z == pytest.approx(terms.sum() / np.linalg.norm(terms))


def test_the_papers_resampling_agrees_with_the_sandwich_and_follows_its_seed():
    first, again, other = (fit(SIMULATED, variance="binomial", seed=seed) for seed in (1, 1, 2))
    assert first.draws.equals(again.draws)
    assert not first.draws.equals(other.draws)
    assert first.n_failed == 0
    assert 0.7 < first.se["episode"] / fit(SIMULATED).se["episode"] < 1.3


@pytest.mark.parametrize("method", ["smooth", "exact"])
def test_several_terms_are_resampled_about_their_estimate(method):
    options = {"method": method, "variance": "bootstrap", "n_resamples": 30}
    found = fit(SIMULATED, "Surv(start, stop, event) ~ dose + episode", **options)
    assert found.n_failed == 0
    assert ((found.draws.mean() - found.coef).abs() < found.se).all()
    assert ((found.coef - [0, 0.1]).abs() < 3 * found.se).all()
    assert found.trend_test().term == "episode"
    assert ("a local one" in str(found)) == (method == "exact")


def test_fewer_than_twenty_subjects_for_each_term_warn_that_the_sandwich_is_too_large():
    def varying_in(subjects):
        varies = SIMULATED.id < subjects
        data = SIMULATED.assign(dose=SIMULATED.dose * varies, time=SIMULATED.start * varies)
        return fit(data, "Surv(start, stop, event) ~ dose + time")

    assert not any("tend to be too large" in note for note in varying_in(40).notes)
    with pytest.warns(js.DataWarning, match="2 coefficients .* only 39 subjects.* too large"):
        varying_in(39)


def test_coarse_times_draw_the_estimate_to_zero_and_are_warned_of_with_a_remedy_that_works():
    random = np.random.default_rng(0)
    data = histories(4, 2000, beta=0.02, end=np.inf, sd=0.5).groupby("id").head(4)
    rounded = np.maximum(np.round(2 * (data.stop - data.start)), 1)

    def fit_to(length):
        found = fit(data.assign(gap=length), "Gap(gap, event) ~ episode", follow_up="events")
        return found.to_frame().iloc[0]

    with pytest.warns(js.DataWarning, match="too coarse"):
        assert fit_to(rounded).upper < 0.02
    cured = fit_to(rounded + random.uniform(-0.5, 0.5, len(data)))
    assert abs(cured.coef - 0.02) < 3 * cured.se


def test_gaps_of_one_length_give_a_warning_and_no_numbers():
    data = pd.DataFrame({"id": np.arange(300) // 5, "length": 7, "event": np.arange(300) % 5 < 4})
    with pytest.warns(js.ConvergenceWarning, match="explain every subject's gaps exactly"):
        found = fit(data, "Gap(length, event) ~ episode")
    assert not found.converged
    assert found.to_frame().isna().all(axis=None)
    assert np.isnan(found.trend_test().p)
    assert "NOT CONVERGED" in str(found)


def test_a_term_that_varies_in_one_subject_has_no_variance():
    data = SIMULATED.assign(dose=SIMULATED.dose * (SIMULATED.id == 3))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(data, TREND + " + dose")
        assert not fit(data, "Surv(start, stop, event) ~ dose").converged
    assert "one subject" in str(caught[0].message)
    assert "only 1 subject" in str(caught[-1].message)


def test_a_fit_is_saved_and_pickled(cgd, tmp_path):
    cgd.save(tmp_path / "fit.json")
    for copy in (js.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(cgd))):
        assert str(copy) == str(cgd)
        assert copy.trend_test() == cgd.trend_test()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"comparability": "medium"}, "comparability must be"),
        ({"variance": "perturbation"}, "variance must be"),
        ({"follow_up": "planned"}, "follow_up must be"),
        ({"follow_up": "events", "end": "stop"}, "not both"),
        ({"variance": "bootstrap", "n_resamples": 1}, "n_resamples"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(BLADDER, **options)
