import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsurv.numerics.inverse import inverse

pytestmark = pytest.mark.usefixtures("x64", "either_tuning")


@given(seed=st.integers(0, 1000))
def test_the_inverse_is_accurate_in_any_units_of_the_rows(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.permutation(rng.normal(size=(4, 4)) + 5 * np.eye(4))
    rows, columns = 10.0 ** rng.integers(-30, 30, (4, 1)), 10.0 ** rng.integers(-2, 3, (1, 4))
    found = columns.T * np.array(inverse(rows * matrix * columns)) * rows.T
    np.testing.assert_allclose(found, np.linalg.inv(matrix), atol=1e-11)


def test_second_derivatives_match_those_of_jax():
    matrix = np.array([[0.0, 2.0], [-1.0, 3.0]])
    found, wanted = (jax.jit(jax.hessian(f))(matrix) for f in (inverse, jnp.linalg.inv))
    np.testing.assert_allclose(found, wanted, atol=1e-13)
