import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv.numerics.risk_sets import risk_sets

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


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_large_stratum_leaves_a_small_one_its_digits(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    sets = risk_sets(np.array([1.0, 2.0, 1.0, 2.0, 3.0]), stratum=np.array([0, 0, 1, 1, 1]))
    with jax.disable_jit():
        found = sets.at_risk(np.array([1e-20, 2e-20, 1e20, 1e20, 1e20]))
    assert_allclose(found, [3e-20, 2e-20, 3e20, 2e20, 1e20], rtol=1e-15)
