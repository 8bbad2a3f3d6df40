"""Derivatives of a Gehan fit against finite differences of fits."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsurv import core
from tests.core.samples import assert_close, censored_pairs, padded, stacked

pytestmark = pytest.mark.usefixtures("x64")
both_smoothings = pytest.mark.parametrize("smoothing", ["fixed", "adaptive"])

ROWS = 140  # three tiles
FIXED = np.array([[0.05, 0.004], [0.004, 0.015]])
ORIGIN, OUTPUTS = np.zeros(3), np.eye(6)
STEP, OFFSETS = 5e-4, np.arange(-2, 3)
FIRST = np.array([1, -8, 0, 8, -1]) / (12 * STEP)
SECOND = np.array([-1, 16, -30, 16, -1]) / (12 * STEP**2)


def case(seed, tied=False):
    """A padded sample, and a direction in which to move its times, covariates and weights."""
    sample, rng = censored_pairs(seed, 130), np.random.default_rng(seed)
    # Nearly equal covariates bend the fit on a scale below STEP; equal ones have no bandwidth.
    x = np.round(4 * sample.x) / 4
    # Whole numbers bring the floor under the adaptive bandwidth into force. Ties move together.
    log_time = np.round(sample.log_time) if tied else sample.log_time
    direction = np.sin(9 * log_time), np.sin(3 * x[:, ::-1]), sample.weight * rng.normal(size=130)
    return padded((sample._replace(log_time=log_time, x=x), direction), ROWS)


@cache
def programs(smoothing):
    """Functions of a shift along the three directions. Outputs: `coef`, then `cov` flattened."""

    def outputs(shift, sample, direction, solver="newton"):
        moved = sample._replace(
            log_time=sample.log_time + shift[0] * direction[0],
            x=sample.x + shift[1] * direction[1],
            weight=sample.weight + shift[2] * direction[2],
        )
        fit = core.fit_gehan(moved, FIXED if smoothing == "fixed" else None, solver=solver)
        return jnp.concatenate([fit.coef, fit.cov.ravel()])

    def one(shift, pick, *data):
        return pick @ jax.jit(outputs)(shift, *data)

    return {
        # Differences magnify the little that the stopping rule leaves.
        "outputs": jax.jit(partial(outputs, solver=core.Newton(tolerance=1e-12))),
        "grad": jax.jit(jax.vmap(jax.grad(one), (None, None, 0, 0))),
        "jacfwd": jax.jit(jax.jacfwd(outputs)),
        "hessian": jax.jit(jax.hessian(one)),
    }


def differences(smoothing, data, line, stencil):
    outputs = programs(smoothing)["outputs"]
    return stencil @ np.array([outputs(k * STEP * line, *data) for k in OFFSETS])


def jacobian(smoothing, data):
    return np.column_stack([differences(smoothing, data, axis, FIRST) for axis in np.eye(3)])


def assert_blocks_close(found, wanted):
    """Coefficients and covariance in each direction, each on its own scale."""
    for block in (slice(0, 2), slice(2, 6)):
        for column in range(wanted.shape[1]):
            assert_close(found[block, column], wanted[block, column], 1e-5)


@both_smoothings
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), tied=st.booleans())
def test_jacfwd(smoothing, seed, tied):
    data = case(seed, tied)
    assert_blocks_close(programs(smoothing)["jacfwd"](ORIGIN, *data), jacobian(smoothing, data))


@both_smoothings
def test_vmap_of_grad_of_jit_with_a_member_that_fails(smoothing):
    sample, direction = case(2)
    cases = [case(0), case(1, tied=True), (sample._replace(event=0 * sample.event), direction)]
    found = np.array([programs(smoothing)["grad"](ORIGIN, e, *stacked(cases)) for e in OUTPUTS])
    for member in (0, 1):
        assert_blocks_close(found[:, member], jacobian(smoothing, cases[member]))
    assert np.isnan(found[:, 2]).all()


@both_smoothings
@pytest.mark.parametrize("tied", [False, True])
def test_hessian(smoothing, tied):
    data = case(3, tied)
    found = np.array([programs(smoothing)["hessian"](ORIGIN, e, *data) for e in OUTPUTS])
    np.testing.assert_allclose(found, found.transpose(0, 2, 1), atol=1e-9)
    lines = np.vstack([np.eye(3), 1 - np.eye(3)])  # six lines fix a symmetric matrix
    wanted = np.column_stack([differences(smoothing, data, line, SECOND) for line in lines])
    assert_blocks_close(np.einsum("oab,la,lb->ol", found, lines, lines), wanted)


@both_smoothings
def test_padding_has_no_derivative_in_its_times_or_covariates(smoothing):
    sample, direction = case(4)
    padding = 1.0 * (sample.weight == 0)
    direction = padding, np.column_stack([padding, -padding]), direction[2]
    found = programs(smoothing)["jacfwd"](ORIGIN, sample, direction)
    np.testing.assert_array_equal(found[:, :2], 0)


@both_smoothings
@pytest.mark.parametrize(
    ("field", "value"),
    [("event", 2), ("weight", -1), ("cluster", ROWS), ("log_time", -np.inf), ("x", np.nan)],
)
def test_one_invalid_entry_spoils_the_fit_and_its_derivatives(smoothing, field, value):
    sample, direction = case(5)
    getattr(sample, field)[0] = value
    for name in ("outputs", "jacfwd"):
        assert np.isnan(programs(smoothing)[name](ORIGIN, sample, direction)).all()


def test_the_sorted_path_refuses_a_derivative():
    def coefficient(x):
        return core.fit_gehan(case(0)[0]._replace(x=x), algorithm="sorted").coef[0]

    with pytest.raises(TypeError, match="step function"):
        jax.eval_shape(jax.grad(coefficient), np.ones((ROWS, 2)))


def test_a_fit_that_starts_from_gehans_keeps_its_derivatives(unoptimised):
    sample, change = censored_pairs(0, 40), np.cos(np.arange(40))

    def coef(step):
        moved = sample._replace(log_time=sample.log_time + step * change)
        return core.fit_aft(moved, rank_weight="logrank", smoothing=FIXED).coef

    both = jax.jit(lambda step: jax.jvp(coef, (step,), (1.0,)))
    assert_close(
        both(0.0)[1], FIRST @ np.array([both(k * STEP)[0] for k in OFFSETS.tolist()]), 1e-5
    )
