"""The parts of the fit, each against its definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv.core.histories import prepare
from jaxsurv.core.recurrent.kernels import LogrankKernel, PairKernel, Recurrences, censored_share
from jaxsurv.core.recurrent.terminal import Models, Transformation, transformation_data, unit_of
from jaxsurv.core.smoothing import Smoothing
from jaxsurv.models.residual_curves import mean_count
from jaxsurv.numerics.tuning import Tuning
from tests.core.recurrent import literal

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
BETA, ETA = np.array([0.3, -0.2]), np.array([0.7, 0.3])


def smoothed(histories, models, matrix):
    subjects = prepare(histories)
    eta = ETA / unit_of(models.terminal, subjects)
    data = Recurrences.of(models, subjects, eta).given(eta, subjects.weight, steps=True)
    data = data._replace(smoothing=Smoothing(matrix, 0.0))
    return BETA / unit_of(models.event, subjects), data, subjects.weight


@pytest.mark.parametrize(
    ("event", "terminal"),
    [
        ("aft", "aft"),
        ("aft", "shift"),
        ("shift", "aft"),
        ("shift", "shift"),
        ("aft", "po"),
        ("shift", "ph"),
    ],
)
def test_without_smoothing_each_kernel_is_the_papers(event, terminal, monkeypatch):
    monkeypatch.setattr(Tuning, "partners", lambda *_: 16)  # three blocks, the last one filled up
    data, kernels = literal.simulate(1, n=30), ["logrank-gehan", "gehan", "logrank"]

    @jax.jit
    def ours(histories):
        at = smoothed(histories, Models(event, terminal), 1e-18 * jnp.eye(2))
        values = [PairKernel(kernel).value(*at) * 30**2 for kernel in kernels[:2]]
        values.append(LogrankKernel(smooth=False).value(*at) * 30)
        return values, [censored_share(*at, kernel) for kernel in kernels]

    for kernel, value, share in zip(kernels, *ours(literal.padded(data, n=37)), strict=True):
        wanted, wanted_share = literal.score(data, BETA, ETA, event, terminal, kernel)
        assert_allclose(value, wanted, atol=1e-9)
        assert_allclose(share, wanted_share, rtol=1e-12)
        assert 0 < share < 1


def test_one_pass_gives_the_derivatives_of_the_loss():
    kernel = PairKernel("gehan")

    @jax.jit
    def both(histories):
        beta, data, w = smoothed(histories, Models("aft", "aft"), jnp.eye(2) / 20)
        value = jax.grad(lambda beta: kernel(beta, data, w).loss)(beta)
        slope = jax.jacfwd(kernel.value)(beta, data, w)
        # The weights' own sum stays fixed in an influence.
        by_weight = jax.jacfwd(lambda v: kernel.value(beta, data, v) * (v.sum() / w.sum()) ** 2)(w)
        return kernel(beta, data, w)[1:], (value, slope, by_weight.T * w[:, None])

    weighted = literal.simulate(2, n=20)._replace(weight=np.linspace(0.5, 2, 20))
    for ours, wanted in zip(*both(weighted), strict=True):
        assert_allclose(ours, wanted, atol=1e-13)


@pytest.mark.parametrize("model", ["ph", "po"])
def test_a_transformation_model_is_chen_jin_and_yings_with_ties(model):
    data = literal.simulate(3, digits=1)

    @jax.jit
    def ours(histories):
        subjects = prepare(histories)
        at, equation = (ETA, transformation_data(subjects), subjects.weight), Transformation(model)
        return equation(*at).value, equation.baseline(*at)[at[1].sets.stop]

    value, baseline = ours(literal.padded(data))
    level = literal.h2_of_exits(data, *literal.h2_steps(data, ETA, model))
    assert_allclose(baseline[:50], np.exp(level), rtol=1e-10)
    assert_allclose(value, literal.transformation_score(data, ETA, model), rtol=1e-9)


def test_the_mean_count_allows_for_the_frail_dying_first():
    data = literal.simulate(4, n=40_000, beta=(0, 0), eta=(0, 0))
    order = np.argsort(data.time)
    time, at = data.time[order], np.array([0.5, 1, 2])
    frailty, survivors = (
        np.interp(at, time, mean_count(time, data.subject[order], data.exit, assume)[0])
        for assume in ("frailty", "independence")
    )
    assert_allclose(frailty, 1.5 * at, rtol=0.04)
    # The frailty of those alive at t has the mean 1 / (1 + t / 2).
    assert_allclose(survivors, 3 * np.log1p(at / 2), rtol=0.02)
