from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxsurv.numerics.tuning import CPU, for_gpu, tuned_for

# 64-bit mode stays off here: switching it on for all tests would hide a missing context.
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """A compiled program takes hundreds of memory maps, and Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of reference material beside the checkout, which is no part of the project."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference material is not beside this checkout")
    return folder


@pytest.fixture
def compilations():
    """A list that grows with each program compiled, or fetched from disk, in any thread."""
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda x: x)(0)
    assert seen, "JAX no longer reports compilations under this name"
    seen.clear()
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(params=[CPU, for_gpu(2**22)], ids=["cpu", "gpu"])
def either_tuning(request):
    """The GPU has so little memory that a few hundred rows take several strips."""
    with tuned_for(request.param):
        yield
