"""``check(kind="model")``, as a user calls it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.models.score_processes import aft_process
from jaxsurv.postfit import model_check
from tests.models.every import MODELS, TIMES
from tests.models.storage.samples import HERE

REFUSED = {"gap_trend": "add a term such as", "cox_frailty": "the clusters for its strata"}
CHECKED = [name for name, model in MODELS.items() if model.is_regression and name not in REFUSED]


def checks(fit, **options):
    parts = [fit, fit.terminal] if isinstance(fit, js.JointResult) else [fit]
    return [part.check("model", **options) for part in parts]


@pytest.mark.parametrize("name", CHECKED)
def test_a_loaded_fit_has_a_check_that_no_unit_changes(name, tmp_path):
    model, path = MODELS[name], tmp_path / "saved.json"
    data = model.data()
    model.fit(data).save(path)
    rescaled = data.assign(dose=1e4 * data.dose + 5e4, w=data.w / 7)
    rescaled[["start", "stop", "time"]] *= 8
    for check, other in zip(checks(js.load(path)), checks(model.fit(rescaled)), strict=True):
        assert list(check.p.index) == ["group[T.b]", "dose", "overall"]
        assert_allclose(check.statistic, other.statistic, rtol=1e-3)
        assert_allclose(check.p, other.p, atol=0.003)
        for term, p in check.p.items():
            largest = check.paths(term).abs().max()
            assert largest["observed"] == check.statistic[term]
            assert p == (largest >= largest["observed"]).mean()
    check = checks(js.load(path), n_resamples=9)[-1]
    check.save(path)
    assert str(js.load(path)) == str(check)


def test_aft_rejects_arms_whose_log_times_differ_in_spread(pairs, fit):
    error = np.random.default_rng(0).normal(size=len(pairs))
    data = pairs.assign(time=np.exp(error * np.where(pairs.group == "b", 2.0, 0.3)), event=1)
    found = fit(data)
    assert np.isnan(found.check().p["group[T.b]"])
    assert found.check().to_frame().equals(found.check("form").to_frame())
    p = found.check("model").p
    assert p["group[T.b]"] < 0.005
    assert p["overall"] < 0.005
    assert p["dose"] > 0.05


def test_cox_has_its_schoenfeld_paths_in_units_of_their_spread():
    model = MODELS["cox"]
    found = model.fit(model.data())
    paths = found.check("model", n_resamples=4000).paths("dose")
    sums = found.check().paths("dose")["observed"]
    ratio = (paths["observed"] / sums).dropna().iloc[:-1]
    assert len(ratio) > 10
    assert ratio.min() > 0
    assert_allclose(ratio, ratio.iloc[0], rtol=1e-5)
    assert_allclose(paths.iloc[:, 1:].std(axis=1).max(), 1, atol=0.05)


def regression_process(x, y, influence=False):
    """The score of least squares, summed along the rows."""
    bread, ends = np.linalg.inv(x.T @ x), np.linspace(0, len(x), 11)[1:]
    terms = x * (y - x @ bread @ x.T @ y)[:, None]
    so_far = (np.arange(len(x))[:, None] < end for end in ends)
    steps = [(terms * counted, -(x * counted).T @ x) for counted in so_far]
    rest = np.arange(len(x)), terms @ bread if influence else None
    return model_check.ScoreProcess("", "row", ends, steps, *rest, over_pairs=True)


def check_for(process, n_resamples=999):
    return model_check.model_check(process, ["u", "overall"], n_resamples, 0)


def test_projecting_is_adding_the_influence_and_no_recoding_changes_the_overall_test():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(100, 2)), random.normal(size=100)
    check = check_for(regression_process(x, y))
    assert_allclose(check_for(regression_process(x, y, True)).to_frame(), check.to_frame())
    recoded = check_for(regression_process(x @ [[1, 1], [0, 1e-2]], y))
    assert_allclose(recoded.paths("(overall)"), check.paths("(overall)"), atol=1e-6)


def test_groups_of_clusters_leave_the_p_values_as_they_are(monkeypatch):
    random = np.random.default_rng(0)
    process = regression_process(random.normal(size=(4000, 2)), random.normal(size=4000))
    grouped = check_for(process, 2500)
    assert grouped.paths("u").shape == (10, 2501)
    monkeypatch.setattr(model_check, "GROUPS", 4000)
    assert_allclose(grouped.p, check_for(process, 2500).p, atol=0.06)


def test_a_term_that_bears_on_one_time_has_no_test():
    random = np.random.default_rng(0)
    x = random.normal(size=(100, 2))
    x[10:, 0] = x[:10, 1] = 0
    check = check_for(regression_process(x, random.normal(size=100)))
    assert check.p.isna().tolist() == [True, False, False]
    assert "has no test" in str(check)


def test_a_note_names_the_term_that_one_cluster_dominates():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(100, 2)), random.normal(size=100)
    assert "little power" not in str(check_for(regression_process(x, y)))
    x[50], y[50] = [1, 0], 30
    assert "path of 'u' comes from one subject" in str(check_for(regression_process(x, y)))


def test_rounded_times_do_not_fail_the_aft_model():
    random, arm, p = np.random.default_rng(0), np.arange(500) % 2, []
    for _ in range(20):
        time = np.ceil(10 * np.exp(0.4 * arm + random.normal(size=500)))
        data = pd.DataFrame({"time": time, "event": 1, "arm": arm})
        rows = js.aft.description().read(f"{TIMES} ~ arm", data)
        p.append(model_check.model_check(aft_process(rows, np.array([0.4])), ["arm"], 99, 0).p.arm)
    assert np.median(p) > 0.25


@pytest.mark.parametrize("name", REFUSED)
def test_a_model_without_a_check_says_what_to_do(name):
    with pytest.raises(ValueError, match=REFUSED[name]):
        js.load(HERE / "format3" / f"{name}.json").check("model")


def test_recurrences_under_a_shift_are_sent_to_the_check_that_keeps_its_level():
    fit = js.load(HERE / "format3" / "recurrent_aft.json")
    with pytest.raises(ValueError, match="check\\('parts'\\)"):
        replace(fit, options=fit.options | {"event_model": "shift"}).check("model")


def test_wrong_options_and_old_files_are_refused():
    fit = js.load(HERE / "format3" / "negative_binomial.json")
    for option in {"kind": "form"}, {"n_resamples": 0}, {"seed": -1}:
        with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
            fit.check(**option)
    old = js.load(HERE / "format1" / "huang_wang.json")
    for part in old, old.terminal:
        with pytest.raises(ValueError, match="fit it again"):
            part.check()
