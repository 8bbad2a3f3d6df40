import jax
import pytest


@pytest.fixture
def unoptimised():
    """For tests of many tiny programs, whose time all goes to compiling."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
