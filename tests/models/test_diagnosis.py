"""A fit that cannot be trusted says so."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.models.aft import AFT
from jaxsurv.models.diagnosis import wild_draws
from jaxsurv.models.recurrent import RecurrentAFT


@pytest.mark.parametrize("level", ["a", "b"])
@pytest.mark.parametrize("method", ["smooth", "exact", "least-squares"])
def test_a_group_without_events_is_named(pairs, fit, level, method):
    data = pairs.assign(event=pairs.event * (pairs.group != level))
    with pytest.warns(js.ConvergenceWarning, match=r"for 'group\[T.b\]' is infinite"):
        found = fit(data, method=method, variance="sandwich")
    assert not found.converged
    assert found.to_frame().isna().all(axis=None)
    assert "NOT CONVERGED" in str(found)
    with pytest.raises(ValueError, match="did not converge"):
        found.predict_median(data)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"rank_weight": "g-rho", "rho": 0.5}, "rank_weight='gehan' without rho"),
        (
            {"method": "least-squares", "working_correlation": "exchangeable"},
            "method='smooth' without working_correlation",
        ),
    ],
)
def test_the_advice_after_a_failure_names_what_must_be_left_out(options, advice):
    rows = SimpleNamespace(event=np.ones(9, int), x=np.ones((9, 2)))
    found = SimpleNamespace(converged=False, details={"estimable": True})
    assert AFT(**options).why_not_converged(rows, found).endswith(f"try {advice}.")


@pytest.mark.parametrize("weight", ["logrank", "gehan", None])
def test_gehans_weight_is_advised_for_deaths_only_where_it_is_a_choice(weight):
    rows = SimpleNamespace(terminal=np.ones(9, int), x=np.ones((9, 2)), recurrence_time=[1.0])
    details = {"estimable": True, "terminal_estimable": True, "terminal_converged": False}
    options = {"terminal_rank_weight": weight} if weight else {"terminal_model": "ph"}
    found = SimpleNamespace(converged=False, details=details)
    reason = RecurrentAFT(id="id", terminal="died", **options).why_not_converged(rows, found)
    assert ("terminal_rank_weight='gehan'" in reason) == (weight == "logrank")


def test_a_search_cut_short_leaves_no_number(pairs, fit):
    with pytest.warns(js.ConvergenceWarning, match="did not converge"):
        found = fit(pairs, smoothing="identity", solver=js.core.Newton(max_steps=2))
    assert not found.converged
    assert found.coef.isna().all()


def test_failed_draws_are_counted_and_left_out(pairs, fit):
    events = pairs[(pairs.group == "b") & (pairs.event == 1)].drop_duplicates("id").index[:2]
    data = pairs.assign(event=pairs.event * ((pairs.group == "a") | pairs.index.isin(events)))
    with (
        pytest.warns(js.ConvergenceWarning, match="of 200 resamples failed"),
        pytest.warns(js.DataWarning, match="fewer than 5 events"),
    ):
        found = fit(data, variance="bootstrap")
    # Both of the clusters with those events are missed with probability (58/60)^60 = 0.13.
    assert 10 < found.n_failed < 45
    assert_allclose(found.cov, found.draws.dropna().cov())
    assert np.isfinite(found.conf_int(kind="percentile")).all(axis=None)


@pytest.mark.parametrize("scale", [1 / 500, 500])
def test_identity_smoothing_warns_of_unsuitable_units(pairs, fit, scale):
    assert fit(pairs, smoothing="identity").notes == ()
    with pytest.warns(js.DataWarning, match=r"far from the covariance for .*'dose'"):
        fit(pairs.assign(dose=pairs.dose * scale), smoothing="identity")


@pytest.mark.parametrize("levels", [("a", "b"), ("b", "a")])
def test_an_effect_that_rests_on_one_cluster_is_named(pairs, fit, levels):
    lone = pairs.id[pairs.event == 1].iloc[0]
    with pytest.warns(js.DataWarning, match=rf"'group\[T.b\]' rests on one .* {lone},"):
        fit(pairs.assign(group=np.where(pairs.id == lone, *levels)))


@pytest.mark.parametrize("rank_weight", ["gehan", "logrank", "prentice-wilcoxon"])
def test_ties_show_no_effect_between_groups_that_differ_only_in_size(rank_weight):
    time = np.ceil(-6 * np.log1p(-(np.arange(2000) + 0.5) / 2000))
    one = pd.DataFrame({"time": np.minimum(time, 12), "event": time <= 12})
    data = pd.concat([one.assign(x=0)] * 9 + [one.assign(x=1)])
    with pytest.warns(js.DataWarning, match="heavily tied"):
        found = js.aft("Surv(time, event) ~ x", data, rank_weight=rank_weight)
    # With tied rows of a group fully at risk, the log-rank z is −3.2.
    assert abs(found.to_frame().z["x"]) < 0.3


def in_quarters(rows, seed=0):
    random = np.random.default_rng(seed)
    x = pd.DataFrame(random.integers(0, [2, 3], (rows, 2)), columns=["a", "b"])
    time = np.ceil(4 * np.exp(0.5 * x.a + random.normal(size=rows))) / 4
    return x.assign(time=np.minimum(time, 5), event=time <= 5)


@pytest.mark.parametrize(
    ("rows", "algorithm"), [(1000, "auto"), (12_000, "auto"), (3000, "sorted")]
)
def test_under_heavy_ties_the_standard_errors_match_the_spread(rows, algorithm):
    samples = (in_quarters(rows, seed) for seed in range(200))
    with pytest.warns(js.DataWarning, match="heavily tied"):
        fits = [js.aft("Surv(time, event) ~ a + b", data, algorithm=algorithm) for data in samples]
    assert {fit.options["algorithm"] for fit in fits} == {algorithm.replace("auto", "pairs")}
    ratio = np.array([fit.se for fit in fits]) / np.std([fit.coef for fit in fits], axis=0)
    assert_allclose(ratio.mean(axis=0), 1, atol=0.15)  # three Monte Carlo errors of that SD
    assert ratio.min() > 0.7


@pytest.mark.parametrize(("decimals", "algorithm"), [(9, "sorted"), (0, "pairs")])
def test_auto_sorts_many_rows_unless_their_times_are_coarse(decimals, algorithm):
    random = np.random.default_rng(0)
    x = random.normal(size=2500)
    time = (1 + 2 * np.exp(0.1 * x + random.normal(size=2500))).round(decimals)
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        found = js.aft("Surv(t, d) ~ x", pd.DataFrame({"t": time, "d": 1, "x": x}))
    assert found.options["algorithm"] == algorithm


@pytest.mark.parametrize(
    ("options", "advice"),
    [({"smoothing": "identity"}, "smoothing='adaptive'"), ({"method": "exact"}, "method='smooth'")],
)
def test_fits_that_heavy_ties_mislead_name_the_one_to_use(options, advice):
    with pytest.warns(js.DataWarning, match=f"heavily tied.*use {advice}") as caught:
        js.aft("Surv(time, event) ~ a + b", in_quarters(1000), **options)
    assert caught[0].filename == __file__


def test_spreading_ties_does_not_depend_on_the_order_of_the_rows():
    with pytest.warns(js.DataWarning, match="heavily tied"):
        one, other = (
            js.aft("Surv(time, event) ~ a + b", in_quarters(3000)[::step], algorithm="sorted")
            for step in (1, -1)
        )
    assert_allclose(one.to_frame(), other.to_frame(), rtol=1e-9)


@pytest.mark.parametrize("n_draws", [50, 200])
def test_far_off_resamples_are_noticed_and_normal_ones_are_not(pairs, n_draws):
    rows = AFT().read("Surv(time, event) ~ group + dose", pairs)
    many = np.random.default_rng(0).normal(size=(500, n_draws, 2))
    assert not [concern for draws in many for concern in wild_draws(rows, draws)]
    many[0, :2] = [[0, 40], [np.nan, np.nan]]
    (concern,) = wild_draws(rows, np.vstack(many[:2]))
    assert "standard error of 'dose'." in str(concern)


def test_draws_that_stick_to_tied_times_are_not_far_off():
    rows = AFT().read("Surv(time, event) ~ age", js.datasets.load("kidney"))
    draws = np.repeat([0.0, 0.2, 0.35, 0.49], [16, 30, 124, 30])[:, None]
    assert not list(wild_draws(rows, draws))
    draws[:3] = 5
    (concern,) = wild_draws(rows, draws, "terminal")
    assert "'age'. Percentile intervals are less affected: use terminal.conf_int" in str(concern)
