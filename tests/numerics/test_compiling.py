import jax
import jax.numpy as jnp

from jaxsurv.numerics import compiling


def test_it_works_alone_and_under_every_transformation():
    double = compiling.quick_jit(lambda x: 2 * x)
    assert double(1.0) == jax.jit(lambda: double(1.0))() == jax.grad(double)(5.0) == 2
    assert jax.vmap(double)(jnp.arange(2)).tolist() == [0, 2]


def test_an_option_that_xla_has_retired_is_left_out(monkeypatch, request):
    monkeypatch.setattr(compiling, "_OPTIONS", {"xla_no_such_option": True})
    compiling._has_options.cache_clear()
    request.addfinalizer(compiling._has_options.cache_clear)
    assert compiling.quick_jit(lambda x: 2 * x)(1.0) == 2
