"""The joint frailty model, against its closed form, SciPy's quadrature and a literal likelihood.

All fits have two terms and the padded shapes of `every.histories`, so that they compile once.
"""

import warnings
from functools import cache
from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxsurv as js
from jaxsurv.core.frailty_integral import Seen, log_integral_in_blocks
from jaxsurv.models.calling import call_core
from jaxsurv.models.histories import padded_histories
from tests.literal import derivative
from tests.models.every import MODELS

MODEL = MODELS["joint_frailty"]
FORMULA = "Surv(stop, event) ~ group + dose"


def integral(subjects, theta, kappa):
    return call_core(log_integral_in_blocks, Seen(*np.transpose(subjects)), theta**0.5, kappa)


def closed_form(m, died, rate, hazard, theta):
    a, events = 1 / theta, m + died
    rising = special.gammaln(a + events) - special.gammaln(a) - events * np.log(a)
    return rising - (a + events) * np.log1p((rate + hazard) / a)


@pytest.mark.parametrize("theta", [1e-4, 0.05, 1, 5, 25])
def test_at_an_association_of_1_the_integral_has_its_closed_form(theta):
    subjects = list(product([0, 1, 5, 100, 1000], [0, 1], [0, 0.01, 2, 100], [0, 1e-3, 0.5, 10]))
    expected = closed_form(*np.transpose(subjects), theta)
    assert_allclose(integral(subjects, theta, 1).value, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("theta", "kappa"), list(product([0.3, 4, 10], [-1, 0.3, 2.5])))
def test_at_other_associations_it_is_scipys_integral(theta, kappa):
    def by_quad(m, died, rate, hazard):
        def log(u):
            prior = (u - np.exp(u) - np.log(theta)) / theta - special.gammaln(1 / theta)
            return (m + kappa * died) * u - rate * np.exp(u) - hazard * np.exp(kappa * u) + prior

        peak = log(np.linspace(-15, 10, 999)).max()
        points = np.linspace(-15, 10, 26)
        area, _ = integrate.quad(
            lambda u: np.exp(log(u) - peak), -400, 15, points=points, limit=200
        )
        return peak + np.log(area)

    subjects = [(0, 0, 0.01, 0.003), (0, 0, 3, 1), (0, 1, 0.2, 0.02), (100, 1, 2, 0.3)]
    expected = [by_quad(*subject) for subject in subjects]
    assert_allclose(integral(subjects, theta, kappa).value, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("theta", [0, 1e-3, 2])
def test_the_derivatives_of_the_integral_are_its_differences(theta):
    def at(h):
        subjects = [(m, m % 2, 1.5 * np.exp(h[2]), 0.4 * np.exp(h[3])) for m in (0, 1, 9)]
        return integral(subjects, (theta**0.5 + h[0]) ** 2, 1.7 + h[1])

    found = at(np.zeros(4))
    assert_allclose(found.first.T, derivative(lambda h: at(h).value, 4), atol=1e-6)
    second = derivative(lambda h: at(h).first[1:].ravel(), 4).reshape(3, 3, 4)
    assert_allclose(found.second[1:], second.transpose(0, 2, 1), atol=1e-5)
    twice = (at([2e-3, 0, 0, 0]).value + at([-2e-3, 0, 0, 0]).value - 2 * found.value) / 4e-6
    assert_allclose(found.second[0, 0], twice, rtol=1e-3)


def simulate(seed, theta=1.0, kappa=1.0, hazard=0.4, n=120, grid=0):
    """Subjects with exactly 180 recurrences in all, so that the padded shapes never change."""
    random = np.random.default_rng(seed)
    group, dose = np.arange(n) % 2, random.normal(size=n)
    frailty = random.gamma(1 / theta, theta, n) if theta else np.ones(n)
    death = random.exponential(size=n) / (hazard * frailty**kappa * np.exp(0.4 * dose))
    end = random.uniform(1, 3, n)
    exits = pd.DataFrame(
        {"id": range(n), "group": group, "dose": dose, "w": 1 + group * (dose > 0)}
    )
    exits = exits.assign(stop=np.minimum(death, end))
    mean = frailty * exits.stop * np.exp(-0.5 * group)
    events = exits.loc[random.choice(n, 180, p=mean / mean.sum())]
    events = events.assign(stop=events.stop * random.random(180), event=1, terminal=0)
    data = pd.concat([events, exits.assign(event=0, terminal=1 * (death < end))])
    if grid:
        data = data.assign(stop=np.ceil(data.stop / grid) * grid)
    return data.drop_duplicates(["id", "stop", "event"]).reset_index(drop=True)


def fit(data, **options):
    return MODEL.fit(data, FORMULA, **{"weights": None} | options)


@cache
def fitted(**options):
    return fit(simulate(0), **options)


class Literal:
    """The model, written out. Its parameters are θ, κ, the log baselines, γ and α."""

    def __init__(self, data, weight=None):
        exits, events = data[data.event == 0].sort_values("id"), data[data.event == 1]
        self.x = exits[["group", "dose"]].to_numpy() - exits[["group", "dose"]].mean().to_numpy()
        self.exit, self.weight = exits.stop.to_numpy(), exits.get(weight, np.ones(len(exits)))
        self.weight, self.events, self.edges = np.asarray(self.weight, float), [], []
        for rows in events, exits[exits.terminal == 1]:
            times = rows.stop.to_numpy().repeat(self.weight[rows.id].astype(int))
            ranks = -(-np.arange(1, 20) * len(times) // 20) - 1
            self.edges.append(np.r_[0, np.setdiff1d(np.sort(times)[ranks], times.max()), np.inf])
            self.events.append((rows.id.to_numpy(), rows.stop.to_numpy()))

    def parameters_of(self, found):
        kept = found._kept
        self.used = np.r_[True, True, np.isfinite(kept["starts"]).ravel(), [True] * 4]
        return np.r_[found.frailty_variance, kept["parameters"][self.used][1:]]

    def split(self, parameters):
        baselines = np.split(parameters[2:-4], [len(self.edges[0]) - 1])
        return zip(self.edges, baselines, np.split(parameters[-4:], 2), strict=True)

    def cumulative(self, parameters, times):
        return [
            np.clip(times[:, None] - edges[:-1], 0, np.diff(edges))
            @ np.exp(log)
            * np.exp(self.x @ b)
            for edges, log, b in self.split(parameters)
        ]

    def mean_over_frailty(self, parameters, m, died, rate, hazard):
        (theta, kappa), u = parameters[:2], np.arange(-30, 5, 0.25)[:, None]
        density = (u - np.exp(u) - np.log(theta)) / theta - special.gammaln(1 / theta)
        log = density + (m + kappa * died) * u
        return 0.25 * np.exp(log - rate * np.exp(u) - hazard * np.exp(kappa * u)).sum(axis=0)

    def log_likelihoods(self, parameters, until=0, change=np.zeros(4)):  # noqa: B008
        """Each subject's, with a `change` in the coefficients that lasts `until` some time."""
        n, total, extra = len(self.x), 0, self.x @ change.reshape(2, 2).T
        parts = zip(self.split(parameters), self.events, extra.T, strict=True)
        for (edges, log, b), (who, when), shift in parts:
            at_events = log[np.searchsorted(edges, when) - 1] + self.x[who] @ b
            total += np.bincount(who, at_events + shift[who] * (when <= until), n)
        early = self.cumulative(parameters, np.minimum(self.exit, until)) * np.expm1(extra.T)
        counts = (np.bincount(who, minlength=n) for who, _ in self.events)
        totals = self.cumulative(parameters, self.exit) + early
        return self.weight * (total + np.log(self.mean_over_frailty(parameters, *counts, *totals)))

    def scores(self, parameters):
        return derivative(lambda h: self.log_likelihoods(parameters + h), len(parameters))


@pytest.mark.parametrize(("weights", "grid"), [(None, 0), ("w", 0.05)])
def test_the_fit_maximises_the_literal_likelihood_and_has_its_variances(weights, grid):
    data = simulate(0, grid=grid)
    model, robust = (fit(data, weights=weights, variance=v) for v in ("model", "sandwich"))
    literal = Literal(data, weights)
    at = literal.parameters_of(model)
    assert_allclose(model.details["log_likelihood"], literal.log_likelihoods(at).sum(), atol=1e-8)
    assert_allclose(
        np.r_[model.association, model.coef, model.terminal.coef], at[[1, -4, -3, -2, -1]]
    )
    scores = literal.scores(at)
    assert_allclose(scores.sum(axis=0), 0, atol=1e-6)

    # A column of the inverse information is a step that changes only that parameter's score.
    cov = model._kept["parameter_cov"][np.ix_(literal.used, literal.used)]
    to_theta = np.r_[2 * model._kept["parameters"][0], np.ones(len(at) - 1)]
    reported = [0, 1, -4, -3, -2, -1]
    columns = (cov * np.outer(to_theta, to_theta))[:, reported]
    for column, k in zip(columns.T[[0, 1, 5]], [0, 1, -1], strict=True):
        change = (literal.scores(at - 0.01 * column) - literal.scores(at + 0.01 * column)) / 0.02
        assert_allclose(change.sum(axis=0), np.eye(len(at))[k], atol=1e-3)
    variances = columns[reported].diagonal(), ((scores @ columns) ** 2).sum(axis=0)
    for found, variance in zip([model, robust], variances, strict=True):
        assert_allclose(np.r_[found.frailty().se, found.se, found.terminal.se] ** 2, variance, 1e-5)


def test_held_at_1_the_likelihood_is_the_closed_form_also_with_100_events_in_one_subject():
    data = simulate(1)
    events = data.index[data.event == 1]
    longest = data.loc[data[data.event == 0].stop.idxmax()]
    data.loc[events[:100]] = longest.to_numpy()
    data.loc[events[:100], ["stop", "event", "terminal"]] = [
        (t, 1, 0) for t in np.linspace(0.01, 0.99, 100) * longest.stop
    ]
    data = data.astype({"id": int})
    found, literal = fit(data, association=1), Literal(data)
    literal.mean_over_frailty = lambda at, *seen: np.exp(closed_form(*seen, at[0]))
    at = literal.parameters_of(found)
    assert_allclose(found.details["log_likelihood"], literal.log_likelihoods(at).sum(), 0, 1e-8)
    assert_allclose(np.delete(literal.scores(at).sum(axis=0), 1), 0, atol=1e-6)
    assert found.association == 1
    assert found.frailty().se.isna().tolist() == [False, True]


@settings(max_examples=4)
@given(st.integers(0, 2**32 - 1), st.sampled_from([-1, 0, 1, 2]), st.floats(1, 3))
def test_no_association_that_is_held_has_a_higher_likelihood(seed, kappa, theta):
    data = simulate(seed, theta, kappa)
    found = fit(data)
    best = found.details["log_likelihood"]
    assert fit(data, association=found.association).details["log_likelihood"] == pytest.approx(best)
    for held in -1, 0, 1, 3:
        assert fit(data, association=held).details["log_likelihood"] <= best + 1e-8


def test_a_variance_that_tends_to_0_leaves_the_two_models_without_a_frailty():
    # With fewer distinct times than pieces, those are Cox's models with Breslow's ties.
    data = MODEL.data()
    data[["start", "stop"]] = np.ceil(data[["start", "stop"]] / 300)
    data = data.sort_values("event").drop_duplicates(["id", "stop", "event"])
    data = data.drop(data.index[(data.event == 1) & (data.stop > 4)]).assign(
        stop=lambda d: d.stop.clip(upper=4)
    )
    with pytest.warns(js.DataWarning, match="variance tends to 0.*not identified"):
        found = js.joint_frailty(FORMULA, data, id="id", terminal="terminal")
    assert found.frailty_variance == 0
    assert np.isnan(found.association)

    exits = data[data.event == 0]
    x = np.column_stack([exits.group == "b", exits.dose])
    for part, events in (
        (found, data[data.event == 1]),
        (found.terminal, exits[exits.terminal == 1]),
    ):
        at_risk = exits.stop.to_numpy() >= events.stop.to_numpy()[:, None]
        total = np.array([(events.group == "b").sum(), events.dose.sum()])

        def score(b, at_risk=at_risk, total=total):
            risk = at_risk * np.exp(x @ b)
            return total - (risk @ x / risk.sum(axis=1, keepdims=True)).sum(axis=0)

        coef = optimize.fsolve(score, [0, 0], xtol=1e-12)
        assert_allclose(part.coef, coef, rtol=1e-7)
        slope = derivative(lambda h, coef=coef: score(coef + h), 2)
        assert_allclose(part.cov, -np.linalg.inv(slope), rtol=1e-5)


def test_without_a_frailty_the_association_is_seldom_estimated_and_carries_no_hazard_ratio_away():
    fits = [fit(simulate(seed, theta=0)) for seed in range(10)]
    unclear = [f for f in fits if f.frailty_variance > 0 and np.isnan(f.association)]
    assert sum(np.isnan(f.association) and f.converged for f in fits) >= 8
    assert unclear
    for found in unclear:
        assert "does not differ significantly from 0" in found.notes[0]
        assert found.frailty().lower.iloc[0] < 0.05
        assert found.terminal.se["dose"] < 0.2


def test_an_association_that_runs_away_is_named_and_its_remedy_works():
    reasons = set()
    for seed in range(10):
        with np.errstate(divide="ignore", over="ignore"):
            data = simulate(seed, kappa=100)
        with warnings.catch_warnings(action="ignore", category=js.ConvergenceWarning):
            found = fit(data)
        if not abs(found.association) <= 10:
            assert "association=1" in found.notes[0]
            assert found.frailty().isna().all(axis=None) != found.converged
            assert fit(data, association=1).converged
            reasons.add("seems to be infinite" in found.notes[0])
    assert reasons == {True, False}


def test_a_death_at_time_0_is_the_limit_of_early_ones():
    data = simulate(0)
    lone = data[(data.terminal == 1) & ~data.id.isin(data.id[data.event == 1])].stop.idxmin()
    zero, early = (fit(data.assign(stop=data.stop.mask(data.index == lone, t))) for t in (0, 1e-9))
    assert_allclose(zero.frailty(), early.frailty(), rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{"pieces": 0}, {"pieces": 2.5}, {"association": "1"}, {"association": np.inf}]
)
def test_a_wrong_option_is_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        fit(simulate(0), **options)


def test_the_summary_has_the_limits_of_the_frailty():
    found = fitted()
    table = found.frailty(0.9)
    assert_allclose(table.iloc[1, 2:], stats.norm.interval(0.9, *table.iloc[1, :2]))
    theta, se = table.iloc[0, :2]
    assert_allclose(
        np.log1p(table.iloc[0, 2:]), stats.norm.interval(0.9, np.log1p(theta), se / (1 + theta))
    )
    assert all(f"{limit:#.4g}" in str(found) for limit in found.frailty().upper)


def test_the_jackknife_of_the_frailty_is_near_its_sandwich_although_pieces_are_empty():
    data = simulate(0, grid=0.25)
    sandwich, jackknife = fit(data, variance="sandwich"), fit(data, variance="jackknife")
    assert np.isinf(jackknife._kept["starts"]).any()
    assert not jackknife.details["failed_refits"]
    assert_allclose(jackknife.frailty().se, sandwich.frailty().se, rtol=0.25)


@pytest.mark.parametrize("variance", ["model", "sandwich"])
def test_standardised_curves_are_the_literal_ones_with_the_errors_of_the_delta_method(variance):
    found, literal = fitted(variance=variance), Literal(simulate(0))
    at, n = literal.parameters_of(found), found.n_subjects
    literal.x[:, 0] = 0.5  # all are in group 1

    def curves(parameters):
        rate, hazard = literal.cumulative(parameters, np.full(n, 1.5))
        return np.array([rate, literal.mean_over_frailty(parameters, 0, 0, 0, hazard)])

    slope = derivative(lambda h: curves(at + h).mean(axis=1), len(at))
    slope[:, 0] *= 2 * found._kept["parameters"][0]
    sampling = (curves(at).T - curves(at).mean(axis=1)) / n
    if variance == "model":
        cov = found._kept["parameter_cov"][np.ix_(literal.used, literal.used)]
        variances = np.diag(slope @ cov @ slope.T + sampling.T @ sampling)
    else:
        effects = found._kept["parameter_influence"][:, literal.used] @ slope.T + sampling
        variances = (effects**2).sum(axis=0)
    table = pd.concat([part.standardise("group", 1).at(1.5) for part in (found, found.terminal)])
    assert_allclose(table["estimate"], curves(at).mean(axis=1), rtol=1e-7)
    assert_allclose(table["se"] ** 2, variances, rtol=1e-5)


@pytest.mark.parametrize("part", [0, 1])
def test_the_score_process_is_the_literal_score_of_a_change_that_ends(part):
    found, literal = fitted(weights="w"), Literal(simulate(0), "w")
    process, at = [found, found.terminal][part]._score_process(), literal.parameters_of(found)
    terms, slope = list(process.steps)[20]

    def scores(parameters):
        change = np.eye(4)[2 * part : 2 * part + 2]
        return derivative(
            lambda h: literal.log_likelihoods(parameters, process.times[20], h @ change), 2, 1e-4
        )

    assert_allclose(terms, scores(at), atol=1e-6)
    # The process has its own coefficients first, and σ in the place of θ.
    places = np.arange(len(literal.used))
    own = places[-4:].reshape(2, 2)[part]
    slope = slope[:, np.argsort(np.append(own, np.delete(places, own)))][:, literal.used]
    slope[:, 0] /= 2 * found._kept["parameters"][0]
    step = 1e-4 * np.random.default_rng(0).normal(size=len(at))
    assert_allclose(slope @ step, (scores(at + step) - scores(at - step)).sum(axis=0) / 2, 1e-4)


@pytest.mark.usefixtures("x64")
def test_the_core_traces_under_vmap_and_refuses_derivatives_in_the_times():
    histories = padded_histories(fitted()._rows)
    stacked = jax.tree.map(lambda array: np.stack([array] * 3), histories)
    assert jax.eval_shape(jax.vmap(js.core.fit_joint_frailty), stacked).coef.shape == (3, 4)

    def first(exit):
        return js.core.fit_joint_frailty(histories._replace(exit=exit)).coef[0]

    with pytest.raises(TypeError, match="no derivative in the times"):
        jax.eval_shape(jax.grad(first), histories.exit)


@pytest.mark.filterwarnings("ignore:The sample is too small")
@pytest.mark.parametrize("name", ["recurrent_aft", "huang_wang", "joint_frailty"])
def test_the_joint_test_is_walds_of_both_parts(name):
    model = MODELS[name]
    found = model.fit(model.data())
    parts = found, found.terminal
    coef = np.array([part.coef["dose"] for part in parts])
    influence = np.column_stack([part.influence(corrected=True)["dose"] for part in parts])
    statistic = coef @ np.linalg.solve(influence.T @ influence, coef)
    assert_allclose(found.joint_test("dose"), (statistic, 2, stats.chi2.sf(statistic, 2)))
    with pytest.raises(ValueError, match="age"):
        found.joint_test("age")


def test_a_joint_test_of_too_many_terms_warns():
    data = simulate(0)
    found = fit(data.assign(w=np.where(data.id < 12, 30, 1)), weights="w", association=1)
    with pytest.warns(js.DataWarning, match="too small for a joint test of 4 coefficients"):
        found.joint_test()
