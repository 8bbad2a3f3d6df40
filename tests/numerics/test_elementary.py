import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxsurv.numerics.elementary import exp_of_negative, rsqrt


def test_the_exponential_is_numpys_out_to_infinity(x64):
    x = -np.concatenate(
        [np.linspace(0, 40, 100_001), np.logspace(-300, 300, 601), [np.inf, np.nan]]
    )
    assert_allclose(jax.jit(exp_of_negative)(x), np.exp(x), rtol=0, atol=5e-16)
    x = np.linspace(-700, 0, 10_001)
    assert_allclose(jax.jit(exp_of_negative)(x), np.exp(x), rtol=2e-13)


def test_the_inverse_root_is_numpys_at_every_scale(x64):
    x = np.logspace(-300, 300, 100_001)
    assert_allclose(jax.jit(rsqrt)(x), 1 / np.sqrt(x), rtol=5e-16)
