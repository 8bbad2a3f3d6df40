from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsurv.models.aft.arrays import paths_to_try
from jaxsurv.numerics import tuning as module
from jaxsurv.numerics.tuning import CPU, VARIABLE, for_gpu, memory_shared_by, tuned_for, tuning


def tuning_of(platform, memory=None):
    stats = {"bytes_limit": memory} if memory else None
    return module._of_device.__wrapped__(
        SimpleNamespace(platform=platform, memory_stats=lambda: stats)
    )


def test_the_device_decides_unless_the_variable_does(monkeypatch):
    monkeypatch.delenv(VARIABLE, raising=False)
    assert tuning_of("cpu") == CPU
    assert tuning_of("gpu", 64 * 2**30) == for_gpu(64 * 2**30) != for_gpu()
    monkeypatch.setenv(VARIABLE, "cpu")
    assert tuning_of("gpu", 2**30) == CPU
    monkeypatch.setenv(VARIABLE, "gpu")
    assert tuning_of("cpu") == for_gpu()
    monkeypatch.setenv(VARIABLE, "cuda")
    with pytest.raises(ValueError, match="JAXSURV_TUNING must be 'cpu' or 'gpu', not 'cuda'"):
        tuning_of("cpu")


def test_a_program_traced_under_one_tuning_is_not_used_under_another():
    memory = jax.jit(lambda: tuning().memory)
    with tuned_for(CPU), memory_shared_by(4):
        assert memory() == CPU.memory
    with tuned_for(for_gpu(8000)):
        assert memory() == 1000
        with memory_shared_by(4):
            assert memory() == 250


@given(rows=st.integers(1, 2_000_000), gigabytes=st.integers(4, 140))
def test_a_strip_keeps_within_its_memory(rows, gigabytes):
    device = for_gpu(gigabytes * 2**30)
    if (tile := device.symmetric_tile(rows)) > 64:
        assert (tile - 8) * rows <= device.strip(arrays=8)
    assert np.prod(device.plain_tile(rows, width=2)) <= device.strip(arrays=8)


def test_auto_keeps_to_the_pairs_for_longer_on_a_gpu():
    with tuned_for(CPU):
        assert paths_to_try("auto", "adaptive", 30_000) == ["sorted"]
    with tuned_for(for_gpu()):
        assert paths_to_try("auto", "adaptive", 30_000) == ["pairs"]
        assert paths_to_try("auto", "adaptive", 100_000) == ["sorted", "pairs"]
        assert paths_to_try("pairs", "adaptive", 1_000_000) == ["pairs"]
