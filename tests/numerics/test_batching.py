import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsurv.numerics.batching import chunk_size, map_in_chunks
from jaxsurv.numerics.tuning import CPU

pytestmark = pytest.mark.usefixtures("x64")


def hungry(value, side=500):
    """Its large array is hidden in a branch in a loop."""

    def large(v):
        return jnp.sort(jnp.sin(v * jnp.arange(side**2)))[side]

    return lax.fori_loop(0, 2, lambda _, v: lax.cond(v > 0, large, jnp.cos, v), value)


@pytest.mark.parametrize(("size", "most"), [(1, 5), (7, 1), (7, 3), (7, 100)])
def test_any_chunks_give_each_result_in_its_place(size, most):
    values = np.arange(size) + 2.0
    found = map_in_chunks(lambda v: jnp.stack([v, v**2]), values, most)
    np.testing.assert_array_equal(found, np.column_stack([values, values**2]))


def test_the_size_is_at_least_1_and_at_most_what_was_asked():
    assert chunk_size(jnp.sin, 1.0, most=7) == 7
    assert chunk_size(lambda v: hungry(v, side=20_000), 1.0, most=7) == 1


def test_chunks_keep_within_the_memory_where_vmap_does_not():
    def memory(function):
        return jax.jit(function).lower(np.ones(1000)).compile().memory_analysis().temp_size_in_bytes

    assert memory(lambda values: map_in_chunks(hungry, values, 1000)) < CPU.memory
    assert memory(jax.vmap(hungry)) > CPU.memory
