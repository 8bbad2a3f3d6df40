import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxsurv.numerics.bisection import bisect


def test_it_finds_where_a_step_function_crosses_zero(x64):
    points = np.random.default_rng(0).normal(size=(101, 2))
    found = bisect(lambda x: jnp.sign(x[None] - points).sum(axis=0), jnp.ones(2), jnp.ones(2), 1e-9)
    assert_allclose(found, np.median(points, axis=0), atol=1e-8)


def test_a_tail_that_fades_to_zero_is_no_root(x64):
    assert np.isnan(bisect(lambda x: jnp.maximum(x, 0), jnp.ones(1), jnp.ones(1), 1e-9)).all()
