"""The core of `mean_regression` under JAX's transformations."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxsurv.core import Histories, fit_mean_regression
from jaxsurv.core.mean_regression import baseline_mean, fitted_data


def test_under_vmap_a_weight_is_a_repeat_in_the_curves_of_censoring_too(x64):
    random, n = np.random.default_rng(0), 30
    exit, subject = random.integers(2, 12, n) * 1.0, random.integers(n, size=60)
    time = np.ceil(exit[subject] * random.random(60))
    columns = exit, random.integers(2, size=n), random.normal(size=(n, 1)), np.arange(n) % 2
    # The second half repeats the first.
    exit, died, x, stratum = (np.concatenate([column, column]) for column in columns)
    sample = Histories(exit, died, x, np.tile(time, 2), np.append(subject, subject + n))
    twice = random.integers(2, size=n)
    weights = np.array([np.append(1 + twice, 0 * twice), np.append(1 + 0 * twice, twice)]) * 1.0

    def fit(weight):
        return fit_mean_regression(sample._replace(weight=weight), censoring_stratum=stratum)

    found = jax.jit(jax.vmap(fit))(weights)
    assert found.converged.all()
    assert_allclose(found.coef[0], found.coef[1], rtol=1e-9)
    assert_allclose(found.influence[0, :n], found.influence[1].reshape(2, n, 1).sum(axis=0))


def test_the_baseline_of_six_subjects_is_that_worked_by_hand(x64, either_tuning):
    # In stratum 0 one dies at 1, and one of the other two is censored at 2, which halves G.
    # In stratum 1 the last dies at 3, and stays at risk. So 6, 3.5 and 3.5 are at risk.
    exit, died = np.array([1.0, 2, 5, 2, 3, 5]), np.array([1.0, 0, 0, 0, 1, 0])
    recurrences = np.array([4.0, 2.5, 2.0]), np.array([2, 4, 1])
    sample = Histories(exit, died, np.zeros((6, 1)), *recurrences, np.ones(6))
    data = fitted_data(sample, np.array([0, 0, 0, 1, 1, 2]))
    mean = jax.jit(lambda weight: baseline_mean(np.zeros(1), data, weight))(sample.weight)
    assert_allclose(mean, np.cumsum([1 / 6, 1 / 3.5, 1 / 3.5]))
