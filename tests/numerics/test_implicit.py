import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsurv.numerics.implicit import (
    already_computed,
    differentiable_if,
    implicit_root,
    without_derivatives,
)

pytestmark = pytest.mark.usefixtures("x64")


def halving_search(a, power):
    """The root of x^power = a, by a loop with no derivative."""

    def halve(ends):
        middle = ends.mean()
        return ends.at[(middle**power > a).astype(int)].set(middle)

    return lax.while_loop(lambda ends: ends[1] - ends[0] > 1e-14, halve, jnp.array([0.0, 4.0]))[0]


def solution(a, power):
    """Two unknowns with a slope that is not symmetric; `power` is a traced integer."""
    root = without_derivatives(lambda: halving_search(a, power))
    both = jnp.stack([root, a * root])
    return implicit_root(lambda x: jnp.stack([x[0] ** power - a, x[1] - a * x[0]]), both)[1]


def test_three_derivatives_in_mixed_modes_match_the_closed_form():
    first = jax.grad(jax.jit(solution))
    second = jax.grad(first)
    a, power = np.array([2.0, 5.0]), np.array([2, 3])
    found = jax.jit(jax.vmap(lambda *v: (first(*v), second(*v), jax.jacfwd(second)(*v))))(a, power)
    k = 1 + 1 / power
    wanted = k * a ** (k - 1), k * (k - 1) * a ** (k - 2), k * (k - 1) * (k - 2) * a ** (k - 3)
    np.testing.assert_allclose(found, wanted, rtol=1e-12)


def test_an_equation_without_a_derivative_serves_until_one_is_asked_for():
    def root(a):
        return implicit_root(lambda x: jax.pure_callback(np.subtract, x, x, a), np.ones(1))

    assert root(np.ones(1)) == 1
    with pytest.raises(ValueError, match="do not support JVP"):
        jax.jacfwd(root)(np.ones(1))


def test_a_computed_value_is_kept_and_gets_the_derivatives_of_its_function():
    def cube(a):
        return already_computed(lambda: a**3, jnp.array(-1.0))

    assert (cube(2.0), jax.grad(cube)(2.0), jax.hessian(cube)(2.0)) == (-1, 12, 12)


@pytest.mark.parametrize(("valid", "wanted"), [(True, [8, 12, 12]), (False, [8, np.nan, np.nan])])
def test_an_invalid_value_is_kept_but_its_derivatives_are_nan(valid, wanted):
    def cube(a):
        return differentiable_if(valid, a**3)

    np.testing.assert_array_equal([cube(2.0), jax.grad(cube)(2.0), jax.hessian(cube)(2.0)], wanted)
