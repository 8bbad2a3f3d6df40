import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv.core.cox import CoxData, CoxEquation, CoxSample, fit_cox
from jaxsurv.core.sample import Sample
from jaxsurv.numerics.risk_sets import risk_sets

pytestmark = pytest.mark.usefixtures("x64")

RANDOM = np.random.default_rng(0)
START, STRATUM = RANDOM.integers(0, 3, 40) * 1.0, RANDOM.integers(0, 2, 40)
STOP, EVENT = START + RANDOM.integers(1, 5, 40), 1.0 * (RANDOM.random(40) < 0.7)
X, OFFSET = RANDOM.normal(size=(40, 2)), RANDOM.normal(size=40)
WEIGHT = np.append([0, 0], RANDOM.uniform(0.5, 2, 38))


def literal_loss(coef, weight, ties):
    risk, loss = weight * np.exp(X @ coef + OFFSET), -(weight * EVENT) @ X @ coef
    for stratum, time in set(zip(STRATUM, STOP, strict=True)):
        at_risk = (stratum == STRATUM) & (time > START) & (time <= STOP)
        tied = at_risk & (time == STOP) & (EVENT * weight > 0)
        for k in range(tied.sum()):
            gone = k / tied.sum() if ties == "efron" else 0
            loss += weight[tied].mean() * np.log(risk[at_risk].sum() - gone * risk[tied].sum())
    return loss


def differences(function, at, step=1e-5):
    units = step * np.eye(len(at))
    return np.array([(function(at + unit) - function(at - unit)) / (2 * step) for unit in units])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_score_holds_the_literal_loss_and_its_derivatives(ties):
    data, coef = CoxData(risk_sets(STOP, START, STRATUM), EVENT, X, OFFSET), np.array([0.3, -0.5])
    score = jax.jit(lambda coef, weight: CoxEquation(ties)(coef, data, weight))
    found = score(coef, WEIGHT)
    assert_allclose(found.loss, literal_loss(coef, WEIGHT, ties), rtol=1e-12)
    assert_allclose(found.value, differences(lambda b: literal_loss(b, WEIGHT, ties), coef), 1e-7)
    assert_allclose(found.slope, differences(lambda b: score(b, WEIGHT).value, coef), 1e-7)
    by_log_weight = differences(lambda u: score(coef, WEIGHT * np.exp(u)).value, 0 * WEIGHT)
    assert_allclose(found.influence, by_log_weight, atol=1e-7)


def test_a_batch_ignores_padding_and_flags_its_failures():
    x = np.column_stack([X[:, 0] > 0, X[:, 1]])
    fit = jax.jit(jax.vmap(lambda *rows: fit_cox(CoxSample(*rows, start=START))))
    moved, spoilt = np.where(WEIGHT == 0, 99, STOP), np.where(np.arange(40) == 5, -1, STOP)
    found = fit(
        np.stack([STOP, moved, STOP, spoilt, STOP]),
        np.stack([EVENT, EVENT, EVENT * x[:, 0], EVENT, EVENT + 1]),
        np.stack([x, np.where(WEIGHT[:, None] == 0, 1e6, x), x, x, x]),
        np.tile(WEIGHT, (5, 1)),
    )
    assert found.converged.tolist() == [True, True, False, False, False]
    assert_allclose(found.coef[1], found.coef[0], rtol=1e-10)
    assert_allclose(found.cov[1], found.cov[0], rtol=1e-10)


def test_the_gradient_in_the_weights_is_the_influence():
    def first(weight):
        found = fit_cox(CoxSample(STOP, EVENT, X, weight))
        return found.coef[0], found.influence[:, 0]

    gradient, influence = jax.jit(jax.grad(first, has_aux=True))(jnp.array(WEIGHT))
    assert np.abs(influence).max() > 0.01
    assert_allclose(gradient * WEIGHT, influence, atol=1e-10)


def test_another_kind_of_sample_is_refused():
    with pytest.raises(TypeError, match="must be a CoxSample, not Sample"):
        fit_cox(Sample(STOP, EVENT, X))
