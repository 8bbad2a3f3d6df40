import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

from jaxsurv import core
from tests import literal

H = np.array([[0.04, -0.01], [-0.01, 0.02]])
ROWS = 300  # five tiles, the last one partly filled


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.3]), st.booleans())
def test_the_loss_equals_the_dense_sum(seed, bandwidth, discrete):
    sample = literal.simulate(seed, ROWS)
    if discrete:  # many pairs are then equal in covariates, and some in time too
        sample = sample._replace(x=sample.x.round(), log_time=sample.log_time.round(1))
    beta = np.random.default_rng(seed).normal(size=2)
    with jax.enable_x64(True):
        loss = core.gehan_loss(beta, sample, H, bandwidth=bandwidth)
    assert_allclose(loss, literal.gehan_loss(beta, sample, H, bandwidth), rtol=1e-12)


def test_the_derivative_rules_equal_plain_autodiff(x64):
    def dense(beta, sample, smoothing):
        e, w = sample.log_time - sample.x @ beta, sample.weight / sample.weight.sum()
        d = sample.x[:, None] - sample.x[None, :]
        squared = jnp.einsum("abi,ij,abj->ab", d, smoothing, d)
        r, gap = jnp.sqrt(jnp.where(squared > 0, squared, 1)), e[None, :] - e[:, None]
        hinge = jnp.where(squared > 0, gap * norm.cdf(gap / r) + r * norm.pdf(gap / r), 0)
        return (w * sample.event) @ hinge @ w

    def derivatives(loss):
        in_beta = jax.grad(loss)(*arguments), jax.hessian(loss)(*arguments)
        return in_beta, jax.grad(loss, (1, 2))(*arguments)

    sample = literal.simulate(0, ROWS)
    # The loss passes over whole tiles of padding, but it does change with their weights.
    sample = sample._replace(weight=sample.weight * (np.arange(ROWS) < 190), cluster=None)
    arguments = jnp.array([0.3, 0.6]), sample, H
    found, expected = (jax.jit(derivatives, static_argnums=0)(f) for f in (core.gehan_loss, dense))
    for ours, plain in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, plain, rtol=1e-8, atol=1e-13)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": np.zeros(10)}, r"x must have shape \(rows, covariates\)"),
        ({"event": np.ones(9)}, "one entry for each row"),
        ({"cluster": np.zeros(10)}, "must be integers"),
    ],
)
def test_a_wrong_shape_is_refused(x64, change, message):
    with pytest.raises(ValueError, match=message):
        core.gehan_loss(np.zeros(2), literal.simulate(0, 10)._replace(**change), H)
