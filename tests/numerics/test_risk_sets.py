import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxsurv.numerics.risk_sets import rank, risk_sets

pytestmark = pytest.mark.usefixtures("x64", "either_tuning")


@jax.jit
def sums(sets, addend, increment):
    by_place = sets.at_risk(addend), sets.stopping(addend)
    return *by_place, sets.while_at_risk(increment), sets.at_stop(increment)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("build", [risk_sets, jax.jit(risk_sets)], ids=["host", "traced"])
def test_sums_equal_those_over_a_table_of_rows_by_places(build, plain):
    random = np.random.default_rng(0)
    start, stratum = random.integers(0, 5, 30) * 1.0, random.integers(0, 3, 30)
    stop = start + random.integers(1, 5, 30)
    sets = build(stop) if plain else build(stop, start, stratum)
    time = np.array(sets.time)[:, None]
    same = True if plain else np.array(sets.stratum)[:, None] == stratum
    at_risk, stops = same & (plain | (start < time)) & (time <= stop), same & (time == stop)
    addend, increment = random.random((30, 2)), random.random((len(time), 2))
    wanted = at_risk @ addend, stops @ addend, at_risk.T @ increment, stops.T @ increment
    for found, value in zip(sums(sets, addend, increment), wanted, strict=True):
        assert_allclose(found, value, atol=1e-12)


def test_a_large_stratum_leaves_a_small_one_its_digits():
    sets = risk_sets(np.array([1.0, 2.0, 1.0, 2.0, 3.0]), stratum=np.array([0, 0, 1, 1, 1]))
    with jax.disable_jit():
        found = sets.at_risk(np.array([1e-20, 2e-20, 1e20, 1e20, 1e20]))
    assert_allclose(found, [3e-20, 2e-20, 3e20, 2e20, 1e20], rtol=1e-15)


SIZE = 40


@jax.jit
def ranked_sums(values, addend):
    ranking = rank(values)
    ordered = addend[ranking.order]
    return ranking.unsort(ranking.sum_from(ordered)), ranking.unsort(ranking.sum_through(ordered))


def assert_sums_follow(values, true_values):
    addend = np.random.default_rng(0).integers(-9, 10, (SIZE, 2))
    at_least = true_values[None, :] >= true_values[:, None]
    np.testing.assert_array_equal(
        ranked_sums(values, addend), (at_least @ addend, at_least.T @ addend)
    )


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


def test_more_rows_than_the_least_index_bits_hold():
    values = np.random.default_rng(0).permutation(2**22 + 5)
    order = jax.jit(lambda values: rank(values).order)(1.0 * values)
    np.testing.assert_array_equal(values[order], np.arange(len(values)))
