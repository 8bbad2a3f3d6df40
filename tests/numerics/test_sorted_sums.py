import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsurv.numerics.sorted_sums import rank

pytestmark = pytest.mark.usefixtures("either_tuning")

SIZE = 40


@jax.jit
def sums(values, addend):
    ranking = rank(values)
    ordered = addend[ranking.order]
    return ranking.unsort(ranking.sum_from(ordered)), ranking.unsort(ranking.sum_through(ordered))


def assert_sums_follow(values, true_values):
    addend = np.random.default_rng(0).integers(-9, 10, (SIZE, 2))
    at_least = true_values[None, :] >= true_values[:, None]
    np.testing.assert_array_equal(sums(values, addend), (at_least @ addend, at_least.T @ addend))


@pytest.mark.parametrize("x64", [True, False])
@given(
    levels=st.lists(st.integers(-8, 8), min_size=SIZE, max_size=SIZE).map(np.array),
    unit=st.sampled_from([1e-20, 0.1, 1e20]),
)
def test_sums_match_all_comparisons_with_any_ties_and_units(x64, levels, unit):
    with jax.enable_x64(x64):
        assert_sums_follow(levels * unit, levels)


@given(seed=st.integers(0, 1000))
def test_rounding_does_not_split_a_tie_but_a_small_difference_does(seed):
    rng = np.random.default_rng(seed)
    levels = rng.integers(0, 9, SIZE) + 1e-10 * rng.integers(0, 2, SIZE)
    with jax.enable_x64(True):
        assert_sums_follow(levels + 2e-15 * rng.integers(-1, 2, SIZE), levels)


@pytest.mark.usefixtures("x64")
def test_more_rows_than_the_least_index_bits_hold():
    values = np.random.default_rng(0).permutation(2**22 + 5)
    order = jax.jit(lambda values: rank(values).order)(1.0 * values)
    np.testing.assert_array_equal(values[order], np.arange(len(values)))
