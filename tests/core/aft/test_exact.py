import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from jaxsurv.core.aft.exact import solve_exact
from jaxsurv.core.sample import Sample


def simulate(seed, size=60, n_coef=2, *, coarse=False, discrete=False, weighted=True, effect=0.5):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 3, (size, n_coef)) - 1.0 if discrete else rng.normal(size=(size, n_coef))
    failure = np.exp(effect * x.sum(axis=1) + rng.normal(size=size))
    censoring = rng.uniform(0, 6, size)
    time = np.minimum(failure, censoring)
    weight = rng.exponential(size=size) if weighted else np.ones(size)
    return Sample(np.log(np.ceil(2 * time) if coarse else time), failure <= censoring, x, weight)


def gehan_lead(sample):
    return sample.weight * sample.event / sample.weight.sum() ** 2


def pair_loss(sample, lead, coef):
    residual = sample.log_time - sample.x @ coef
    return lead @ np.maximum(residual[None, :] - residual[:, None], 0) @ sample.weight


def full_minimum(sample, lead, target):
    """The dual with a column for every pair."""
    a, b = np.nonzero(np.outer(lead, sample.weight))
    upper = lead[a] * sample.weight[b]
    program = linprog(
        sample.log_time[a] - sample.log_time[b],
        A_eq=(sample.x[a] - sample.x[b]).T,
        b_eq=target / upper.mean(),
        bounds=np.column_stack([0 * upper, upper / upper.mean()]),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return -program.fun * upper.mean()


def literal_score(sample, coef, rho):
    """The score and the frozen weights, row by row."""
    y, event, x, weight, _ = sample
    e = y - x @ coef
    times = [t for t in np.unique(e) if not ((e < t) & (e > t - 1e-9)).any()]
    hazard = {t: (weight * event)[abs(e - t) < 1e-9].sum() / weight[e >= t].sum() for t in times}
    score, lead = np.zeros(len(coef)), np.zeros(len(e))
    for a in np.flatnonzero(event):
        at_risk = weight * (e > e[a] - 1e-9)
        survival = np.prod([1 - hazard[t] for t in times if t < e[a] - 1e-9])
        psi = at_risk.sum() / weight.sum() if rho is None else survival**rho
        score += weight[a] * psi * (x[a] - at_risk @ x / at_risk.sum()) / weight.sum()
        lead[a] = weight[a] * psi / at_risk.sum() / weight.sum()
    return score, lead


def assert_failed(solution):
    assert not solution.converged
    assert np.isnan([*solution.coef, *solution.score, solution.loss]).all()


def test_the_reference_losses(shared):
    cases = json.loads((shared / "reference/cases.json").read_text())
    cases = [case for case in cases if case["source"] == "full LP"]
    assert cases
    for case in cases:
        terms = case["formula"].split(" ~ ")[1].split(" + ")
        frame = pd.read_csv(shared / f"reference/data/{case['data']}.csv").dropna(subset=terms)
        weight = frame[case["options"]["weights"]] if "weights" in case["options"] else None
        sample = Sample(np.log(frame["time"]), frame["event"], frame[terms], weight)
        solution = solve_exact(sample, np.zeros(len(terms)))
        assert solution.loss == pytest.approx(case["expect"]["loss"], rel=1e-9)


@settings(max_examples=80)
@given(
    seed=st.integers(0, 10**6),
    size=st.integers(30, 70),
    n_coef=st.integers(1, 4),
    coarse=st.booleans(),
    discrete=st.booleans(),
    weighted=st.booleans(),
    effect=st.sampled_from([0.0, 0.5]),
    push=st.sampled_from([0.0, 0.01]),
    start=st.sampled_from([0.0, 0.5, -30.0]),
)
def test_gehan_equals_the_full_program(push, start, **design):
    sample = simulate(**design)
    target, lead = np.full(design["n_coef"], push), gehan_lead(sample)
    solution = solve_exact(sample, np.full_like(target, start), target=target)
    assert solution.converged
    assert solution.loss == pytest.approx(full_minimum(sample, lead, target), rel=1e-9)
    attained = pair_loss(sample, lead, solution.coef) - target @ solution.coef
    assert solution.loss == pytest.approx(attained, rel=1e-11)
    score, _ = literal_score(sample, solution.coef, None)
    np.testing.assert_allclose(solution.score, score - target, atol=1e-12)


@pytest.mark.parametrize("rho", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("push", [0.0, 0.03])
def test_a_fixed_point_solves_its_own_frozen_problem(rho, tied, push):
    sample, target = simulate(0, coarse=tied, discrete=tied), np.array([push, -push])
    solution = solve_exact(sample, np.full(2, 0.5), rho=rho, target=target)
    score, lead = literal_score(sample, solution.coef, rho)
    np.testing.assert_allclose(solution.score, score - target, atol=1e-12)
    assert not solution.cycled
    attained = pair_loss(sample, lead, solution.coef) - target @ solution.coef
    assert attained == pytest.approx(full_minimum(sample, lead, target), rel=1e-9)


def test_prentice_wilcoxon_is_gehan_without_censoring():
    sample = simulate(1)._replace(event=np.ones(60))
    gehan, wilcoxon = (solve_exact(sample, np.zeros(2), rho=rho).coef for rho in (None, 1.0))
    np.testing.assert_allclose(wilcoxon, gehan, atol=1e-10)


def test_a_cycle_is_reported_with_its_best_member():
    fits = ((s, solve_exact(s, np.zeros(2), rho=0.0)) for s in map(simulate, range(500)))
    sample, solution = next(fit for fit in fits if fit[1].cycled)
    members = [solution.coef]
    for _ in range(12):
        lead = literal_score(sample, members[-1], 0.0)[1]
        frozen = sample._replace(event=lead / sample.weight)
        members.append(solve_exact(frozen, np.zeros(2)).coef)
    assert np.abs(members[1:] - solution.coef).max(axis=1).min() < 1e-9
    np.testing.assert_allclose(solution.spread, np.ptp(members, axis=0), atol=1e-9)
    sd = np.sqrt(np.cov(sample.x.T, aweights=sample.weight).diagonal())
    sizes = [np.linalg.norm(literal_score(sample, coef, 0.0)[0] / sd) for coef in members]
    assert sizes[0] == pytest.approx(min(sizes))


@pytest.mark.parametrize("rho", [None, 0.0, 1.0])
def test_weights_are_repeats_and_zero_is_absence(rho):
    sample = simulate(2)
    counts = np.random.default_rng(2).integers(0, 4, 60)
    repeated = Sample(*(np.repeat(part, counts, axis=0) for part in sample[:3]))
    sample = sample._replace(weight=counts, log_time=np.where(counts, sample.log_time, 1e300))
    weighted, plain = (solve_exact(rows, np.zeros(2), rho=rho) for rows in (sample, repeated))
    np.testing.assert_allclose(weighted.coef, plain.coef, atol=1e-12)


def test_units_change_nothing():
    sample, unit = simulate(3), np.array([1e-8, 1e6])
    scaled = sample._replace(log_time=1e3 * sample.log_time, x=(sample.x + 100) * unit)
    coef = solve_exact(scaled, np.zeros(2)).coef * unit / 1e3
    np.testing.assert_allclose(coef, solve_exact(sample, np.zeros(2)).coef, rtol=1e-9)


def test_a_hundred_thousand_tied_rows():
    sample = simulate(4, 100_000, coarse=True, discrete=True, weighted=False)
    table, counts = np.unique(np.column_stack(sample[:3]), axis=0, return_counts=True)
    merged = Sample(table[:, 0], table[:, 1], table[:, 2:], counts)
    expected = full_minimum(merged, gehan_lead(merged), np.zeros(2))
    assert solve_exact(sample, np.zeros(2)).loss == pytest.approx(expected, rel=1e-9)


def test_millions_of_kinks_at_the_minimum():
    # With no effect, all rows with one time tie at 0, and no two of them are equal.
    sample = simulate(5, 20_000, 3, coarse=True, effect=0.0)
    np.testing.assert_allclose(solve_exact(sample, np.full(3, 0.01)).coef, 0, atol=1e-11)


@pytest.mark.parametrize("rho", [None, 0.0])
def test_data_without_an_estimate_are_a_failure(rho):
    sample = simulate(6, discrete=True)
    x = sample.x[:, 0]
    for broken in (
        sample._replace(event=np.zeros(60)),
        sample._replace(weight=np.zeros(60)),
        sample._replace(weight=np.append(-1.0, np.ones(59))),
        sample._replace(event=sample.event & (x == 1)),
        sample._replace(x=np.column_stack([x, 0.3 * x])),
        sample._replace(x=np.column_stack([x, np.full(60, 0.1)])),
        sample._replace(log_time=np.append(np.nan, sample.log_time[1:])),
    ):
        assert_failed(solve_exact(broken, np.zeros(2), rho=rho))
    assert_failed(solve_exact(sample, np.full(2, np.nan), rho=rho))
    assert_failed(solve_exact(sample, np.zeros(2), rho=rho, target=np.full(2, 50.0)))


def test_events_at_a_middle_value_alone_still_bound_the_estimate():
    sample = simulate(6, discrete=True)
    sample = sample._replace(event=sample.event & (sample.x[:, 0] == 0))
    assert solve_exact(sample, np.zeros(2)).converged


def test_the_iteration_cap_is_a_failure():
    assert_failed(solve_exact(simulate(7), np.zeros(2), rho=0.0, max_iterations=1))
