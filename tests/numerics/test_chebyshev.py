import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv.numerics.chebyshev import log_rule


@pytest.mark.parametrize("distance", [1e-3, 1.0, 40.0])
def test_a_steep_function_is_interpolated_and_integrated(distance, x64):
    points = np.array([0, 2, 2.001, 2.5, 7, 12, 99.0])
    rule = jax.jit(log_rule, static_argnums=4)(points, 2.0, 12.0, distance, 40)
    pole = 2 - 3 * distance
    at_nodes, inside = 1 / (rule.nodes - pole), np.clip(points, 2, 12)
    assert_allclose(at_nodes @ rule.value, 1 / (inside - pole), rtol=1e-7)
    assert_allclose(at_nodes @ rule.integral, np.log((inside - pole) / (2 - pole)), atol=1e-10)
