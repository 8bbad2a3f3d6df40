import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv import core

pytestmark = pytest.mark.usefixtures("x64")
Y = np.random.default_rng(0).exponential(size=(2, 20))


def squares(mean, y, weights):
    return weights @ (y - mean[0]) ** 2


def variance(y, **options):
    return core.estimate([0.0], y, loss=squares, variance="jackknife", **options).cov[0, 0]


def test_the_jackknife_of_a_mean_is_the_usual_variance_under_vmap_and_padding():
    y, weights = np.pad(Y, ((0, 0), (3, 0))), np.append(np.zeros(3), np.ones(20))
    found = jax.jit(jax.vmap(lambda y: variance(y, weights=weights)))(y)
    assert_allclose(found, Y.var(axis=1, ddof=1) / 20)


def test_only_the_heaviest_clusters_are_left_out_if_there_are_too_many():
    weights = np.append(np.ones(18), [10.0, 20.0])
    residual = Y[0] - np.average(Y[0], weights=weights)
    terms = weights * residual / (weights.sum() - np.where(weights > 1, weights, 0))
    assert_allclose(variance(Y[0], weights=weights, n_resamples=2), 19 / 20 * terms @ terms)


def test_its_derivatives_are_refused():
    assert jnp.isnan(jax.grad(variance)(Y[0])).all()
