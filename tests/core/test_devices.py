"""Precision, and several devices."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxsurv import core
from tests.core.samples import censored_pairs, normal_equations, stacked

SAMPLE = censored_pairs(0)


def own_equation(sample, **options):
    data = sample.x, sample.log_time
    return core.estimate(np.zeros(2), data, equation=normal_equations, **options)


def bootstrap(sample):
    return core.fit_aft(sample, variance="bootstrap", n_resamples=6, key=jax.random.key(0))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize(
    "call",
    [
        core.fit_gehan,
        core.fit_aft,
        own_equation,
        lambda sample: core.gehan_loss(np.zeros(2), sample, np.eye(2)),
    ],
)
def test_the_core_refuses_to_compute_in_float32_unasked(call, wrap):
    with pytest.raises(RuntimeError, match="64-bit mode is off"):
        wrap(call)(SAMPLE)


def test_float32_is_as_accurate_as_the_manual_says():
    samples = [censored_pairs(seed) for seed in range(30)]
    single = stacked([core.fit_gehan(sample, dtype="float32") for sample in samples])
    with jax.enable_x64(True):
        double = stacked([core.fit_gehan(sample) for sample in samples])
    assert single.converged.all()
    assert single.coef.dtype == single.cov.dtype == np.float32
    se_single, se = (np.sqrt(np.einsum("nkk->nk", fit.cov)) for fit in (single, double))
    assert np.abs((single.coef - double.coef) / se).max() < 1e-3
    assert np.abs(se_single / se - 1).max() < 1e-3


def spread_over_four_devices():
    mesh, spec = jax.sharding.Mesh(np.array(jax.devices()), ("rep",)), jax.P("rep")
    spread = jax.shard_map(
        jax.vmap(bootstrap), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
    )
    fits = jax.jit(spread)(stacked([censored_pairs(seed) for seed in range(8)]))
    print(json.dumps([len(fits.draws.devices()), fits.coef.tolist(), fits.draws.tolist()]))


@pytest.mark.usefixtures("x64")
def test_four_devices_give_the_fits_and_draws_of_one():
    code = "from tests.core.test_devices import *; spread_over_four_devices()"
    output = subprocess.check_output(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        env=os.environ
        | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"},
        timeout=600,
    )
    devices, coef, draws = json.loads(output)
    wanted = stacked([bootstrap(censored_pairs(seed)) for seed in range(8)])
    assert devices == 4
    np.testing.assert_allclose(coef, wanted.coef, atol=1e-9, equal_nan=False)
    np.testing.assert_allclose(draws, wanted.draws, atol=1e-9, equal_nan=False)
