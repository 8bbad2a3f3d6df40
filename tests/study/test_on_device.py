"""Studies under the tuning of a GPU."""

import os
import time
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv import study
from jaxsurv.core import Sample
from jaxsurv.numerics.tuning import CPU, for_gpu, tuned_for
from jaxsurv.study import batches, replicates
from jaxsurv.study.estimators import AdditiveHazards, GapTrend, RankAFT, RecurrentAFT
from jaxsurv.study.executors import look_at_devices
from tests.study import toys
from tests.study.toys import config, run

GPU = for_gpu()
LYU = {"name": "lyu", "n": 36, "cp": 0.25, "rho": 0.2}


def run_on(device, *arguments, **options):
    with tuned_for(device):
        return run(*arguments, **options)


def assert_same_on_both(keys, **options):
    ours, wanted = (run_on(device, keys, **options) for device in (GPU, CPU))
    pd.testing.assert_frame_equal(ours.estimates(), wanted.estimates(), rtol=1e-9, atol=0)
    pd.testing.assert_frame_equal(ours.summary(), wanted.summary(), rtol=1e-9, atol=1e-12)
    return ours


@pytest.fixture
def through_numpy(monkeypatch):
    """The replicates that leave the device, under the GPU's tuning."""
    seen, real = [], replicates._outcomes_by_numpy

    def spy(task, numbers):
        seen.extend(numbers if task.tuning.parallel and task.series.method != "data" else [])
        return real(task, numbers)

    monkeypatch.setattr(replicates, "_outcomes_by_numpy", spy)
    return seen


@pytest.fixture
def batch_sizes(monkeypatch):
    """The size of each batch that is fitted."""
    sizes, real = [], replicates._to_host

    def spy(outcomes, places):
        sizes.extend([len(outcomes.coef)] if outcomes.coef.size else [])
        return real(outcomes, places)

    monkeypatch.setattr(replicates, "_to_host", spy)
    return sizes


def test_lyus_study_stays_on_the_device_and_gives_the_estimates_of_the_cpu(through_numpy):
    method = {"estimator": "rank-aft", "rows": "gaps", "smoothing": "identity"}
    keys = config(design=LYU | {"n": 20}, grid={}, methods={"gehan": method}, replicates=16)
    assert assert_same_on_both(keys).estimates().estimate.nunique() == 32
    assert not through_numpy


class Labelled(study.Design):
    """Rows of a user's, with clusters in no order and with gaps in their numbers."""

    def truth(self):
        return {"beta": 0.0}

    def simulate(self, key):
        u = jax.random.uniform(key, (4, 50))
        return Sample(u[0], u[1] < 0.6, u[2, :, None], None, 7 * (u[3] * 20).astype(int) - 30)


@pytest.mark.parametrize(
    ("design", "kind", "options"),
    [
        *((LYU, RankAFT, {"rows": rows}) for rows in ("gaps", "first", "all")),
        ({"name": "labelled"}, RankAFT, {"rows": "gaps"}),
        ({"name": "johnson-strawderman", "n": 9, "theta": 0.5, "censored": 0.2}, RankAFT, {}),
        ({"name": "liu", "n": 20, "C": 12.0}, GapTrend, {}),
        ({"name": "hsieh", "case": 3, "z": "uniform", "eta": 1.0, "beta": 1.0}, RecurrentAFT, {}),
        (
            {"name": "pan", "n": 9, "K": 2, "frailty": "gamma", "variance": 1.0, "censored": 0.5},
            AdditiveHazards,
            {},
        ),
    ],
)
def test_each_estimator_gets_the_same_padded_data_and_key_on_the_device(design, kind, options):
    class Checksum(kind):
        def truth(self, design):
            return {"sum": 1.0}

        def fit(self, data, key):
            arrays = [jnp.ravel(array) for array in jax.tree.leaves(data)]
            total = sum(len(a) + jnp.sqrt(2.0 + jnp.arange(len(a))) @ a for a in arrays)
            return study.Outcome(total, jax.random.uniform(key))

    keys = config(design=design, grid={}, methods={"sum": {"estimator": "sum"} | options})
    found = assert_same_on_both(keys, designs={"labelled": Labelled}, estimators={"sum": Checksum})
    assert found.estimates().estimate.nunique() == 30


def test_only_data_sets_that_outgrow_their_capacity_leave_the_device(through_numpy):
    keys = {"design": {"name": "waits", "start": 16}, "grid": {}, "replicates": 100}
    found = assert_same_on_both(config(**keys, methods={"count": {"estimator": "count"}}))
    long = found.estimates().query("estimate >= 16").replicate
    assert through_numpy == long.tolist() != []


@pytest.mark.parametrize("device", [CPU, GPU], ids=["cpu", "gpu"])
def test_arrays_of_unequal_lengths_are_refused_only_if_they_need_padding(device):
    class Unequal(toys.Uniform):
        def simulate(self, key):
            return [super().simulate(key), jnp.zeros(3)]

        def describe(self, data):
            return {}

    class Plain(study.Estimator):
        def fit(self, data, key):
            return study.Outcome(len(data[0]) + len(data[1]))

    own = {"designs": {"uniform": Unequal}, "replicates": 2}
    found = run_on(device, config(), estimators={"mean": Plain}, **own)
    assert found.estimates().estimate.tolist() == [8, 8]
    with pytest.raises(ValueError, match="need the same number of rows"):
        run_on(device, config(), estimators={"mean": toys.Count}, **own)


def test_a_users_own_prepare_runs_in_numpy(through_numpy):
    class Trimmed(toys.Count):
        def prepare(self, data):
            return data[data < 2]

    assert_same_on_both(config(), estimators={"mean": Trimmed})
    assert len(through_numpy) == 30


def test_data_of_fixed_size_are_padded_on_the_device_too(through_numpy):
    class Rows(toys.Count):
        def fit(self, data, key):
            return study.Outcome(len(data) + data.sum())

    assert (
        assert_same_on_both(config(), estimators={"mean": Rows}).estimates().estimate > 32
    ).all()
    assert not through_numpy


@pytest.mark.parametrize("count", [100, 1001])
def test_batches_are_large_and_hold_few_copies(count, batch_sizes, tmp_path):
    run_on(for_gpu(2**36), config(replicates=count), tmp_path)
    assert len(batch_sizes) == 8
    assert count <= sum(batch_sizes) < count + 8
    assert len(list(tmp_path.glob("chunks/*mean*/*.npz"))) == 1


class Hungry(study.Estimator):
    """It needs a few arrays of 128 kB, or many, or XLA finds that it needs none."""

    arrays: int

    def fit(self, data, key):
        steps = [jnp.sin(data[0] * jnp.arange(2**14) + k) for k in range(max(self.arrays, 1))]
        return study.Outcome(sum(a[100] for a in (jax.lax.sort(steps) if self.arrays else steps)))


@pytest.mark.parametrize(("arrays", "count", "least", "most"), [(0, 160, 20, 20), (16, 32, 1, 2)])
def test_batches_follow_the_need_of_the_compiled_program(arrays, count, least, most, batch_sizes):
    """The guess before compiling would allow 8 replicates in either case."""
    keys = config(replicates=count, methods={"mean": {"estimator": "mean", "arrays": arrays}})
    run_on(replace(GPU, batch_memory=2**22), keys, estimators={"mean": Hungry})
    assert least <= max(batch_sizes) <= most


def exhausted(kind=jax.errors.JaxRuntimeError):
    return kind("RESOURCE_EXHAUSTED: Out of memory allocating 9 GiB")


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
@pytest.mark.parametrize("stage", ["fit", "data"])
def test_work_is_halved_when_the_memory_runs_out(stage, kind, monkeypatch, batch_sizes):
    wanted, name = run_on(CPU, config(replicates=200)), {"fit": "_take", "data": "select"}[stage]
    real, room = getattr(replicates, name), {"fit": 10, "data": 60}[stage]

    def small(*arguments):
        if len(arguments[-1] if stage == "fit" else arguments[1]) > room:
            raise exhausted(kind)
        return real(*arguments)

    monkeypatch.setattr(replicates, name, small)
    found = run_on(GPU, config(replicates=200))
    pd.testing.assert_frame_equal(found.estimates(), wanted.estimates(), rtol=1e-12)
    assert 3 < max(batch_sizes) <= 10


def test_batches_stay_large_if_the_data_of_the_chunk_fill_the_memory(monkeypatch, batch_sizes):
    real = replicates._take

    def small(selection, drawn, sizes, places):
        if len(drawn.number) > 200 and not isinstance(places, jax.core.Tracer):
            raise exhausted()
        return real(selection, drawn, sizes, places)

    monkeypatch.setattr(replicates, "_take", small)
    run_on(GPU, config(replicates=400))
    assert set(batch_sizes) == {25}


def test_a_real_failure_to_allocate_is_recognised_at_any_call():
    program = jax.jit(lambda x: jnp.sort(x * jnp.arange(2**46, dtype=jnp.float32))[0])
    for _ in range(2):
        with pytest.raises(Exception, match="memory") as caught:
            program(1.0).block_until_ready()
        assert batches.is_out_of_memory(caught.value)


def test_a_design_may_leave_all_the_drawing_to_the_estimator():
    class Nothing(toys.Uniform):
        def simulate(self, key):
            return None

        def describe(self, data):
            return {}

    class Draws(study.Estimator):
        def fit(self, data, key):
            return study.Outcome(jax.random.uniform(key))

    assert_same_on_both(config(), designs={"uniform": Nothing}, estimators={"mean": Draws})


@pytest.mark.parametrize("device", [CPU, GPU], ids=["cpu", "gpu"])
def test_a_fit_without_coefficients_counts_as_failed(device):
    class GivesUp(study.Estimator):
        def fit(self, data, key):
            return study.Outcome(None, converged=False)

    with pytest.warns(js.ConvergenceWarning, match="30 of 30"):
        run_on(device, config(), estimators={"mean": GivesUp})


def test_rank_aft_prepares_a_data_set_without_rows():
    empty = Sample(np.zeros(0), np.zeros(0), np.zeros((0, 1)), None, np.zeros(0, int))
    assert RankAFT(rows="gaps").prepare(empty).x.shape == (0, 1)


@pytest.mark.parametrize(
    ("error", "raised", "message"),
    [
        (exhausted(), MemoryError, "too little memory for one replicate"),
        (jax.errors.JaxRuntimeError("INTERNAL: a fault"), jax.errors.JaxRuntimeError, "a fault"),
    ],
)
def test_a_failure_that_halving_cannot_cure_is_raised(error, raised, message, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(batches.Programs, "_compile", fail)
    with pytest.raises(raised, match=message):
        run_on(GPU, config())


class Rendezvous(toys.Mean):
    """Each method leaves a mark, and goes on only when it has seen that of the other."""

    folder: str

    def fit(self, data, key):
        Path(self.folder, str(self.host)).touch()
        deadline = time.monotonic() + 120
        while not Path(self.folder, str(not self.host)).exists():
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return super().fit(data, key)


def test_fits_on_the_host_run_while_the_device_works(tmp_path):
    method = {"estimator": "meet", "folder": str(tmp_path)}
    keys = config(methods={"device": method, "host": method | {"host": True}})
    fits = run_on(GPU, keys, estimators={"meet": Rendezvous}).estimates()
    np.testing.assert_allclose(*fits.estimate.values.reshape(2, 30), rtol=1e-12)


def test_a_study_names_its_device(capsys):
    run_on(CPU, config(), progress=True)
    assert "On CPU: 100%" in capsys.readouterr().err
    run_on(GPU, config(), progress=True)
    assert "On CPU, tuned for a GPU: 100%" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="stands in for nvidia-smi with a shell script")
def test_a_study_warns_of_a_card_that_jax_cannot_use(tmp_path, monkeypatch):
    tool = tmp_path / "nvidia-smi"
    tool.write_text("#!/bin/sh\necho NVIDIA H100; echo NVIDIA A10\n")
    tool.chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    jax.devices()  # after which the next setting changes only what the study is told
    monkeypatch.setattr(type(jax.config), "jax_platforms", None)
    with pytest.warns(RuntimeWarning, match=r"a GPU \(NVIDIA H100\) that JAX cannot use"):
        run(config())
    monkeypatch.setattr(type(jax.config), "jax_platforms", "cpu")
    assert look_at_devices().unused_card is None
    monkeypatch.setattr(type(jax.config), "jax_platforms", None)
    tool.write_text("#!/bin/sh\necho No devices were found; exit 6\n")
    assert look_at_devices().unused_card is None
