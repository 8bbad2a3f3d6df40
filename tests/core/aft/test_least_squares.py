from functools import partial

import jax
import numpy as np
import pytest

from jaxsurv.core.aft.least_squares import solve_least_squares
from jaxsurv.core.sample import Sample

pytestmark = pytest.mark.usefixtures("x64")

SIZE = 80
START = np.array([0.5, 0.5])


def simulate(seed, follow_up=6.0):
    rng = np.random.default_rng(seed)
    cluster, x = rng.integers(0, 25, SIZE), rng.normal(size=(SIZE, 2))
    failure = np.exp(x @ START + 0.8 * rng.normal(size=25)[cluster] + 0.6 * rng.normal(size=SIZE))
    censoring = follow_up * rng.random(SIZE)
    log_time, event = np.log(np.minimum(failure, censoring)), 1.0 * (failure <= censoring)
    return Sample(log_time, event, x, rng.uniform(0.5, 2, SIZE), cluster)


def literal_gls(sample, response, correlation):
    design, root = np.column_stack([np.ones(SIZE), sample.x]), np.diag(np.sqrt(sample.weight))
    working = correlation * (sample.cluster[:, None] == sample.cluster[None, :])
    np.fill_diagonal(working, 1)
    metric = root @ np.linalg.inv(working) @ root
    return np.linalg.solve(design.T @ metric @ design, design.T @ metric @ response)[1:]


def literal_step(sample, coef, exchangeable):
    y, event, x, weight, cluster = sample
    e = y - x @ coef
    mass, left = np.zeros(SIZE), 1.0
    for a in np.argsort(e):
        hazard = 1.0 if e[a] == e.max() else event[a] * weight[a] / weight[e >= e[a]].sum()
        mass[a], left = left * hazard, left * (1 - hazard)
    filled = e.copy()
    for a in np.flatnonzero((event == 0) & (e < e.max())):
        filled[a] = np.average(e[e > e[a]], weights=mass[e > e[a]])
    centred = filled - np.average(filled, weights=weight)
    pairs = np.sqrt(np.outer(weight, weight)) * (cluster[:, None] == cluster[None, :])
    np.fill_diagonal(pairs, 0)
    moment = centred @ pairs @ centred / pairs.sum() / np.average(centred**2, weights=weight)
    correlation = moment if exchangeable else 0.0
    return literal_gls(sample, x @ coef + filled, correlation), correlation


@pytest.mark.parametrize("exchangeable", [False, True])
class TestEitherCorrelation:
    def test_without_censoring_it_is_generalised_least_squares(self, exchangeable):
        sample = simulate(0, follow_up=np.inf)
        fit = solve_least_squares(sample, START, exchangeable=exchangeable)
        assert fit.converged
        assert (fit.correlation > 0.3) == exchangeable
        expected = literal_gls(sample, sample.log_time, float(fit.correlation))
        np.testing.assert_allclose(fit.coef, expected, atol=1e-6)

    def test_fixed_points_and_cycles_are_those_of_a_literal_loop(self, exchangeable):
        lengths = []
        for sample in map(simulate, range(12)):
            fit = solve_least_squares(sample, START, exchangeable=exchangeable)
            path = [START]
            for _ in range(fit.iterations):
                path.append(literal_step(sample, path[-1], exchangeable)[0])
            length = int(fit.cycle_length)
            np.testing.assert_allclose(path[-1], path[-1 - length], atol=2e-6)
            np.testing.assert_allclose(fit.coef, np.mean(path[-length:], axis=0), atol=1e-10)
            np.testing.assert_allclose(fit.spread, np.ptp(path[-length:], axis=0), atol=1e-10)
            correlation = literal_step(sample, np.array(fit.coef), exchangeable)[1]
            assert fit.correlation == pytest.approx(correlation, abs=1e-10)
            lengths.append(length)
        assert min(lengths) == 1 < max(lengths)

    def test_a_cluster_multiplier_repeats_the_cluster(self, exchangeable):
        sample = simulate(1)
        counts = np.random.default_rng(1).integers(0, 4, (3, 25))[:, sample.cluster]
        solve = partial(solve_least_squares, start=START, exchangeable=exchangeable)
        fits = jax.vmap(lambda weight: solve(sample._replace(weight=weight)))(
            counts * sample.weight
        )
        rows = np.repeat(np.arange(SIZE), counts[0])
        copy = np.concatenate([np.arange(count) for count in counts[0]])
        cluster = np.unique(4 * sample.cluster[rows] + copy, return_inverse=True)[1]
        repeated = solve(Sample(*(part[rows] for part in sample[:4]), cluster))
        np.testing.assert_allclose(fits.coef[0], repeated.coef, atol=1e-10)
        assert fits.correlation[0] == pytest.approx(float(repeated.correlation), abs=1e-10)

    def test_rows_of_weight_zero_change_nothing(self, exchangeable):
        sample = simulate(2)
        sample.weight[::3] = 0
        other = Sample(*(part.copy() for part in sample))
        other.log_time[::3], other.x[::3], other.cluster[::3] = 1e12, -1e6, 0
        one, two = (
            solve_least_squares(rows, START, exchangeable=exchangeable) for rows in (sample, other)
        )
        np.testing.assert_allclose(one.coef, two.coef, atol=1e-12)

    def test_data_without_an_estimate_are_not_converged(self, exchangeable):
        sample = simulate(3)
        x = sample.x[:, 0]
        for broken in (
            sample._replace(event=np.zeros(SIZE)),
            sample._replace(x=np.column_stack([x, 0.3 * x])),
            sample._replace(x=np.column_stack([x, np.full(SIZE, 0.1)])),
        ):
            fit = solve_least_squares(broken, START, exchangeable=exchangeable)
            assert not fit.converged
            assert np.isnan(fit.coef).all()


def test_clusters_of_one_row_are_independent():
    sample = simulate(4)._replace(cluster=np.arange(SIZE))
    plain, shared = (solve_least_squares(sample, START, exchangeable=e) for e in (False, True))
    assert shared.correlation == 0
    np.testing.assert_allclose(shared.coef, plain.coef, atol=1e-12)


def test_the_iteration_cap_is_reported():
    fit = solve_least_squares(simulate(5), START, exchangeable=False, max_iterations=2)
    assert (fit.converged, fit.iterations, fit.cycle_length) == (False, 2, 0)
