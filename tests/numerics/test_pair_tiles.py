import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsurv.core import pair_sum
from jaxsurv.numerics.pair_tiles import row_sums
from jaxsurv.numerics.tuning import CPU, for_gpu, tuned_for

pytestmark = pytest.mark.usefixtures("x64")


def softplus(beta, x, weights):
    return pair_sum(lambda a, b: jnp.logaddexp(0, (a - 2 * b) @ beta), x, weights)


def dense_softplus(beta, x, weights):
    return weights @ jnp.logaddexp(0, (x[:, None] - 2 * x[None, :]) @ beta) @ weights


def sandwich_terms(loss):
    """A gradient of a gradient, as the sandwich of a pairwise loss needs."""
    return jax.jacrev(jax.grad(loss), argnums=2)


@pytest.mark.usefixtures("either_tuning")
@pytest.mark.parametrize("size", [1, 65, 128, 300, 700])
def test_row_sums_count_each_ordered_pair_once(size):
    def kernel(a, b):
        table = a[0][:, None] * b[1][None, :] ** 2 * (a[1][:, None] > b[0][None, :])
        mirror = b[0][:, None] * a[1][None, :] ** 2 * (b[1][:, None] > a[0][None, :])
        return table.sum(axis=1), mirror.sum(axis=1)

    u, v = np.random.default_rng(size).normal(size=(2, size))
    wanted = [u[a] * (v[v[a] > u] ** 2).sum() for a in range(size)]
    np.testing.assert_allclose(jax.jit(lambda *r: row_sums(kernel, r))(u, v), wanted, rtol=1e-12)


def test_row_sums_pass_over_the_blocks_after_the_used_rows():
    def kernel(a, b):
        return a * b.sum(), b * a.sum()

    sums = jax.jit(lambda used: row_sums(kernel, jnp.ones(256), used))
    for used, counted in (1, 64), (64, 64), (65, 128), (256, 256):
        wanted = counted * (np.arange(256) < counted)
        np.testing.assert_array_equal(sums(used), wanted)


@jax.jit
def log_ratios(rows, weights):
    """Of a pytree, with a matrix for a value, not symmetric, and undefined at zeros."""
    return pair_sum(
        lambda a, b: jnp.log(a["t"]) / b["t"] * jnp.outer(a["x"], b["x"]), rows, weights
    )


@pytest.mark.parametrize("device", [CPU, for_gpu(2**22)], ids=["cpu", "gpu"])
@given(size=st.sampled_from([1, 128, 257]), seed=st.integers(0, 1000))
def test_pair_sum_matches_the_dense_sum(device, size, seed):
    rng = np.random.default_rng(seed)
    t, x, w = rng.uniform(1, 3, size), rng.random((size, 2)), rng.integers(0, 4, size)
    wanted = np.einsum("a,b,ab,ak,bl->kl", w, w, np.log(t)[:, None] / t[None, :], x, x)
    with tuned_for(device):
        np.testing.assert_allclose(log_ratios({"t": t, "x": x}, w), wanted, rtol=1e-12)


@pytest.mark.parametrize("weights", [None, np.ones(7003, bool), np.ones(7003, np.float32)])
def test_a_count_of_pairs_is_exact_beyond_the_reach_of_float32(weights):
    count = jax.jit(lambda w: pair_sum(jnp.less, np.arange(7003), w))(weights)
    assert float(count) == 7003 * 7002 // 2


@pytest.mark.usefixtures("either_tuning")
def test_derivatives_under_vmap_match_those_of_the_dense_sum():
    def derivatives(loss):
        parts = jax.grad(loss, (0, 1, 2)), jax.hessian(loss), sandwich_terms(loss)
        return jax.jit(jax.vmap(lambda *values: [part(*values) for part in parts]))

    rng = np.random.default_rng(0)
    values = rng.normal(size=(2, 2)), rng.normal(size=(2, 131, 2)), rng.random((2, 131))
    found, wanted = (jax.tree.leaves(derivatives(f)(*values)) for f in (softplus, dense_softplus))
    for ours, dense in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, dense, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    "derivative", [lambda f: jax.grad(f, (0, 1, 2)), jax.hessian, sandwich_terms]
)
def test_the_memory_of_derivatives_is_a_few_numbers_for_each_row(derivative):
    size = 200_000  # a byte for each pair would be 40 GB, and a number for each tile 20 MB
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in [(2,), (size, 2), (size,)]]
    compiled = jax.jit(derivative(softplus)).lower(*shapes).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 20 * 8 * size


@pytest.mark.parametrize(
    ("rows", "weights"),
    [
        ((np.ones(3), np.ones(4)), None),
        ((np.ones(3), 1.0), None),
        (np.ones(3), np.ones(4)),
        (np.ones(3), np.ones((3, 1))),
        (np.ones(0), None),
    ],
)
def test_rows_of_unequal_or_no_length_are_refused(rows, weights):
    with pytest.raises(ValueError, match="same length"):
        pair_sum(jnp.subtract, rows, weights)
