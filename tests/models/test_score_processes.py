"""Each model's score process, against the score written out in full and its derivatives."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.models import score_processes as processes
from jaxsurv.models.histories import padded_histories
from tests.literal import derivative
from tests.models.every import INTERVALS, JOINT, MODELS, SUBJECTS, histories

COEF = np.array([0.3, -0.2])


def rows_of(function, data, formula=f"{INTERVALS} ~ group + dose", **options):
    return function.description(**options).read(formula, data)


def by_cluster(process):
    """The (g, n, p) terms of the clusters, and the (g, p, q) slopes."""
    terms, slopes = zip(*process.steps, strict=True)
    return np.eye(process.cluster.max() + 1)[process.cluster].T @ np.array(terms), np.array(slopes)


def assert_derivatives(process, score, n):
    """`score(t, coef, multipliers)` gives the terms and the slope, by central differences."""
    terms, slopes = by_cluster(process)
    for k in len(terms) // 2, -1:
        time = process.times[k]
        assert_allclose(terms[k].sum(axis=0), score(time, COEF, np.ones(n)), atol=1e-9)
        in_weights = derivative(lambda h, t=time: score(t, COEF, 1 + h), n)
        assert_allclose(terms[k].T, in_weights, atol=1e-6)
        in_coef = derivative(lambda h, t=time: score(t, COEF + h, np.ones(n)), 2)
        assert_allclose(slopes[k], in_coef, atol=1e-6)


def coarse(n):
    """Histories in steps of 100 days, so that many times are tied."""
    data = histories(n).eval("start = ceil(start / 100)").eval("stop = ceil(stop / 100)")
    return data.query("stop > start").assign(site=lambda frame: frame.id % 3 == 0)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_cox_with_strata_intervals_weights_and_ties(ties):
    rows = rows_of(js.cox, coarse(20), strata="site", **SUBJECTS)

    def score(until, coef, multipliers):
        weight, total = rows.weight / 3 * multipliers[rows.cluster], 0
        counted = rows.event & (rows.time <= until)
        for time, stratum in set(zip(rows.time[counted], rows.stratum[counted], strict=True)):
            at_risk = (rows.stratum == stratum) & (rows.start < time) & (time <= rows.time)
            tied = at_risk & rows.event & (rows.time == time)
            total += weight[tied] @ rows.x[tied]
            for gone in np.arange(tied.sum()) / tied.sum() * (ties == "efron"):
                risk = weight * np.exp(rows.x @ coef) * (at_risk - gone * tied)
                total -= weight[tied].mean() * risk @ rows.x / risk.sum()
        return total

    assert_derivatives(processes.hazards_process(rows, COEF, ties), score, 20)


def shape_steps(rows, weight):
    """Each time of a recurrence, with the weight of those then, and of those that count so far."""
    own, exit = weight[rows.recurrence_subject], rows.time[rows.recurrence_subject]
    for time in np.unique(rows.recurrence_time):
        so_far = (rows.recurrence_time <= time) & (time <= exit)
        yield time, own[rows.recurrence_time == time], own[so_far].sum()


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_the_deaths_of_huang_wang_allow_for_the_estimated_shape(ties):
    rows = rows_of(js.huang_wang, coarse(20), **JOINT)

    def score(until, theta, weight):
        projected = 1.0 * np.bincount(rows.recurrence_subject, minlength=20)
        for time, tied, so_far in shape_steps(rows, weight):
            gone = (ties == "efron") * tied.mean() * np.arange(len(tied))
            projected[rows.time < time] *= np.exp((tied.mean() / (so_far - gone)).sum())
        risk = (rows.time >= rows.time[:, None]) * (weight * projected * np.exp(rows.x @ theta))
        residual = rows.x - risk @ rows.x / risk.sum(axis=1, keepdims=True)
        return weight * rows.terminal * (rows.time <= until) @ residual

    assert_derivatives(processes.frailty_hazards_process(rows, COEF, ties), score, 20)


def test_recurrences_are_compared_with_the_share_of_each_count_that_is_due():
    rows = rows_of(js.negative_binomial, coarse(100), **SUBJECTS)
    process = processes.rates_process(rows)
    time, subject = process.times[len(process.times) // 2], rows.recurrence_subject

    def score(multipliers):
        weight, due = rows.weight / 3 * multipliers, 1.0 * np.bincount(subject, minlength=100)
        for later, tied, so_far in shape_steps(rows, weight):
            due[(time < later) & (later <= rows.time)] *= 1 - tied.sum() / so_far
        return weight * (np.bincount(subject, rows.recurrence_time <= time, 100) - due) @ rows.x

    terms = by_cluster(process)[0][len(process.times) // 2]
    assert_allclose(terms.sum(axis=0), score(np.ones(100)))
    # The terms leave out the change of the log-rank weight, which is of a smaller order.
    exact = derivative(lambda h: score(1 + h), 100)[:, : len(terms)].T
    assert (np.linalg.norm(terms - exact, axis=0) < 0.1 * np.linalg.norm(exact, axis=0)).all()


def test_the_additive_model_is_lin_and_yings_score_of_the_follow_up_so_far():
    model = MODELS["additive_hazards"]
    fit = model.fit(model.data())
    rows, process = fit._rows, fit._score_process()
    (terms, slopes), time = by_cluster(process), process.times[20]
    edges = np.unique([0, *rows.time[rows.time <= time]])
    expected, slope = np.zeros_like(rows.x), 0
    for start, stop in pairwise(edges):
        weight = rows.weight / 3 * (rows.start < stop) * (stop <= rows.time)
        x = rows.x - weight @ rows.x / weight.sum()
        jump = rows.event * (rows.time == stop) - (stop - start) * x @ fit.coef.to_numpy()
        expected += (weight * (jump - weight @ jump / weight.sum()))[:, None] * x
        slope -= (stop - start) * (x.T * weight) @ x
    assert_allclose(terms[20], np.eye(100)[rows.cluster].T @ expected, atol=1e-10)
    assert_allclose(slopes[20], slope)


def test_a_rank_model_has_gehans_sum_over_pairs(pairs):
    rows = rows_of(js.aft, pairs, "Surv(time, event) ~ group + dose", cluster="id", weights="w")
    process, weight = processes.aft_process(rows, COEF), rows.weight / rows.weight.max()
    residual = np.log(rows.time) - rows.x @ COEF
    at_risk = (residual >= residual[:, None]) * weight
    differences = rows.x[:, None] - rows.x
    by_event = np.einsum("a,ab,abk->ak", weight * rows.event, at_risk, differences)
    expected = (residual <= process.times[:, None] + 1e-9) @ by_event
    assert_allclose(by_cluster(process)[0].sum(axis=1), expected, atol=1e-9)


def at_the_end(process):
    terms, slope = list(process.steps)[-1]
    return terms.sum(axis=0), slope


def test_the_slopes_of_the_rank_scores_are_their_secants_in_a_large_sample():
    random, n = np.random.default_rng(0), 8000
    x, frailty = random.uniform(-1, 1, n), random.gamma(1, 1, n)
    exit = np.exp(0.5 * x) * random.weibull(2, n) / frailty**0.5
    exit, died = np.minimum(exit, 3), exit < 3
    subject = np.arange(n).repeat(random.poisson(3 * frailty * exit))
    events = {"id": subject, "stop": exit[subject] * random.random(len(subject)), "event": 1}
    exits = {"id": range(n), "stop": exit, "event": 0, "terminal": 1 * died}
    data = pd.concat([pd.DataFrame(events).assign(terminal=0), pd.DataFrame(exits)])
    data = data.sort_values(["id", "stop"], ignore_index=True).assign(x=lambda frame: x[frame.id])
    rows = rows_of(js.recurrent_aft, data, "Surv(stop, event) ~ x", **JOINT)

    def deaths(eta):
        return at_the_end(processes.aft_process(rows.deaths(), np.array([eta])))

    assert_allclose(deaths(0.5)[1][0], (deaths(0.6)[0] - deaths(0.4)[0]) / 0.2, rtol=0.05)

    influence = 0.1 * np.linalg.qr(random.normal(size=(n, 2)))[0]

    def recurrences(move):
        coef, sample = np.array([0, 0.5]) + move, padded_histories(rows)
        return processes.recurrences_process(rows, sample, ("aft", "aft"), coef, influence)

    fitted = recurrences(0)
    slope = at_the_end(fitted)[1]
    slope = slope[:, :1] * [[1, 0]] + slope[:, 1:] @ fitted.influence.T @ influence / 0.1**2
    secants = [
        at_the_end(recurrences(h))[0] - at_the_end(recurrences(-h))[0] for h in 0.1 * np.eye(2)
    ]
    assert_allclose(slope, np.transpose(secants) / 0.2, rtol=0.2)
