import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv.core import AdditiveSample, additive_loss, fit_additive
from tests.models.additive import literal

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")


def simulate(seed, rows=60):
    random = np.random.default_rng(seed)
    z, x = random.random((2, rows))
    time, end = random.exponential(1 / (0.5 + z + 6 * x)), random.uniform(0, 2, rows)
    weight, cluster = random.uniform(0.5, 2, rows), np.arange(rows) // 2
    event = (time <= end) * 1.0
    return AdditiveSample(np.minimum(time, end), event, z[:, None], x[:, None], weight, cluster)


def test_the_loss_and_its_gradient_are_the_literal_ones_where_x_changes():
    data, coef, variance = literal.histories(1), np.array([0.2, 1.0, 2.0]), np.array([5.0, 10.0])
    x = data[["x1", "x2"]]
    gained = x.mul(data.stop, axis=0).groupby(data.id).shift()
    sample = AdditiveSample(
        *(data[name].to_numpy() for name in ("stop", "event", ["z"], ["x1", "x2"], "w", "pair")),
        start=data.start.to_numpy(),
        stratum=(data.site == "a").to_numpy(int),
        exposure=gained.fillna(x.mul(data.start, axis=0)).to_numpy(),
    )

    @jax.value_and_grad
    def loss(coef, variance):
        options = {"frailty": "inverse-gaussian", "frailty_variance": variance, "panels": 32}
        return additive_loss(coef, sample, tau=0.9, **options)

    value, gradient = loss(coef, variance)
    model = literal.Model(data, coef, literal.inverse_gaussian, variance, tau=0.9)
    assert_allclose(value, model.loss(), rtol=1e-9)
    assert_allclose(gradient, -model.terms.sum(axis=0), rtol=1e-8)
    assert np.isnan(loss(coef, 1e6 * variance)[0]), "too steep a hazard for 16 nodes"
    assert np.isnan(loss(-coef, variance)[0])
    assert np.isnan(additive_loss(coef, sample, frailty_variance=variance, panels=2))


def test_a_laplace_transform_gives_its_family_and_is_read_afresh():
    sample, coef, power = simulate(0), [1.0, 3.0], 1

    def gamma(u, mean, shape):
        return (1 + mean * u / shape) ** -(shape * power)

    named = additive_loss(coef, sample, frailty_shape=2)
    assert_allclose(additive_loss(coef, sample, frailty=gamma, frailty_shape=2), named, rtol=1e-10)
    power = 2
    doubled = additive_loss([1.0, 6.0], sample, frailty_shape=4)
    assert_allclose(additive_loss(coef, sample, frailty=gamma, frailty_shape=2), doubled, rtol=1e-9)


def test_fits_batch_and_differentiate():
    def gamma(u, mean, variance):
        return (1 + variance * u / mean) ** (-(mean**2) / variance)

    def alpha(sample, cluster, variance, time):
        fit = fit_additive(
            sample._replace(time=time, cluster=cluster), frailty=gamma, frailty_variance=variance
        )
        return fit.coef[1], fit

    sample, step = simulate(0), 1e-4
    time, cluster, sample = sample.time, sample.cluster, sample._replace(time=None, cluster=None)
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda a: a * rng.normal(size=a.shape), sample)
    direction = direction._replace(event=0 * sample.event)
    ignored = sample._replace(weight=sample.weight * (np.arange(60) < 50))
    batch = [
        sample,
        jax.tree.map(lambda a, d: a + step * d, sample, direction),
        jax.tree.map(lambda a, d: a - step * d, sample, direction),
        ignored,
        ignored._replace(random=np.where(ignored.weight[:, None] > 0, sample.random, -1)),
        sample._replace(random=1 - sample.random),
        sample._replace(random=sample.random - 0.1),
        sample,
    ]
    variances = jnp.array([4, 4 + step, 4 - step, 4, 4, 4, 4, 1e7])
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *batch)
    derive = jax.vmap(jax.grad(alpha, (0, 2), has_aux=True), (0, None, 0, 0))
    times = np.tile(time, (8, 1))
    times[4, 50:] = 99
    (by_sample, by_variance), fits = jax.jit(derive)(stacked, cluster, variances, times)

    assert fits.converged.tolist() == [True] * 5 + [False] * 3
    change = sum(jax.tree.leaves(jax.tree.map(lambda g, d: (g[0] * d).sum(), by_sample, direction)))
    difference = (fits.coef[1, 1] - fits.coef[2, 1]) / (2 * step)
    assert_allclose(change + by_variance[0], difference, rtol=1e-5)
    assert_allclose(fits.coef[3], fits.coef[4], rtol=1e-7, err_msg="padding")
    assert fits.details["no_effect"][5, 0]
    assert np.isnan(by_variance[5])
    assert fits.details["error"][7] > 1e-7, "16 nodes are too few for so steep a hazard"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {}, "needs frailty_variance or frailty_shape"),
        ({}, {"frailty_variance": 1, "frailty_shape": 1}, "not both"),
        ({}, {"frailty_variance": [1, 2]}, "one for each of the 1 random"),
        ({}, {"frailty_variance": 1, "frailty": "normal"}, "frailty must be one of"),
        ({}, {"frailty_variance": 1, "nodes": 10**6}, "nodes must be"),
        ({"random": None}, {"frailty_variance": 1}, "need a random effect"),
        ({"random": np.ones(60)}, {}, r"random must have shape \(rows, covariates\)"),
        ({"start": np.zeros(3)}, {}, r"start must have shape \(60,\)"),
    ],
)
def test_wrong_options_and_shapes_are_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        fit_additive(simulate(0)._replace(**change), **options)
