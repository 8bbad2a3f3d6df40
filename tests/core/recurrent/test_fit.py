import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxsurv.core import Histories, fit_huang_wang, fit_recurrent_aft
from jaxsurv.core.huang_wang import change_under_efron
from jaxsurv.models.residual_curves import mean_count
from tests.core.recurrent import literal

pytestmark = pytest.mark.usefixtures("x64")
FITS = [fit_recurrent_aft, fit_huang_wang]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kernel": "logrank"},
        {"kernel": "gehan", "event_model": "shift", "terminal_model": "ph"},
    ],
)
def test_an_exact_fit_is_a_zero_crossing_of_the_literal_function(options):
    # The log-rank kernel censors nearly everything unless the two effects are alike.
    data = literal.simulate(5, eta=(0.7, -0.2))
    fit = fit_recurrent_aft(literal.padded(data), method="exact", **options)
    (beta, eta), se = np.split(np.array(fit.coef), 2), np.sqrt(np.diag(fit.cov))[:2]
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    around = 0.01 * se * np.column_stack([np.cos(angles), np.sin(angles)])
    scores = np.array([literal.score(data, beta + step, eta, **options)[0] for step in around])
    assert (scores.min(axis=0) < 0).all()
    assert (scores.max(axis=0) > 0).all()
    if options.get("kernel") != "logrank":  # the gradient of a convex function, at its minimum
        assert ((scores * around).sum(axis=1) >= 0).all()


def test_huang_wang_solves_the_literal_equations_with_ties():
    data = literal.simulate(6, digits=1)
    fit = fit_huang_wang(literal.padded(data))
    assert_allclose(literal.huang_wang_scores(data, *np.split(np.array(fit.coef), 2)), 0, atol=1e-9)


@pytest.mark.parametrize("fit", FITS)
@given(st.integers(0, 1000), st.sampled_from([1e-6, 1, 1e6]))
def test_order_padding_and_units_change_nothing(fit, seed, unit):
    data, random = literal.simulate(seed), np.random.default_rng(seed)
    whole, events = literal.padded(data), random.permutation(192)
    order = random.permutation(64)  # the padding goes anywhere
    changed = Histories(
        unit * whole.exit[order],
        whole.terminal[order],
        (whole.x[order] + 3) / unit,
        unit * whole.time[events],
        np.argsort(order)[whole.subject[events]],
        whole.weight[order],
    )
    first, second = fit(whole), fit(changed)
    assert first.converged == second.converged
    if first.converged:
        se = np.sqrt(np.diag(first.cov))
        assert_allclose(second.coef / unit / se, first.coef / se, atol=1e-6)
        assert_allclose(np.sqrt(np.diag(second.cov)) / unit, se, rtol=1e-6)


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (fit_huang_wang, {}),
        (fit_recurrent_aft, {"kernel": "gehan", "event_model": "shift", "terminal_model": "ph"}),
    ],
)
def test_influences_are_how_the_estimate_moves_with_weights(fit, options):
    data = literal.padded(literal.simulate(5))
    change = np.random.default_rng(0).normal(size=64)
    up, down = (
        fit(data._replace(weight=data.weight * (1 + step * change)), **options).coef
        for step in (0.02, -0.02)
    )
    found = fit(data, **options)
    se = np.sqrt(np.diag(found.cov))
    # An influence holds the smoothing fixed, and the fit does not.
    close = 0.05 if options else 1e-3
    assert_allclose((up - down) / 0.04 / se, change @ found.influence / se, atol=close)


def test_a_batch_has_the_derivatives_of_single_fits(unoptimised):
    sets = [literal.padded(literal.simulate(seed)) for seed in (7, 8)]
    change = np.random.default_rng(0).normal(size=(64, 2))

    def moved(step, data):
        return fit_recurrent_aft(data._replace(x=data.x + step * change)).coef[0]

    batch = jax.tree.map(lambda *arrays: jnp.stack(arrays), *sets)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(moved), (None, 0)))(0.0, batch)
    for data, value, slope in zip(sets, values, slopes, strict=True):
        assert_allclose(value, moved(0.0, data), rtol=1e-8)
        assert_allclose(slope, (moved(1e-5, data) - moved(-1e-5, data)) / 2e-5, rtol=2e-3)


@pytest.mark.parametrize("fit", FITS)
def test_impossible_arrays_do_not_converge(fit):
    data = literal.padded(literal.simulate(5))
    for wrong in [
        data._replace(time=data.time * 2),
        data._replace(terminal=data.terminal + 1),
        data._replace(terminal=data.terminal * 0),
        data._replace(subject=data.subject + 64),
    ]:
        assert not fit(wrong).converged
    with pytest.raises(ValueError, match="must have shapes"):
        fit(data._replace(exit=data.exit[1:]))


def test_the_mean_count_has_the_shape_of_huang_wang_with_efrons_ties():
    data = literal.simulate(6, digits=1)
    order = np.argsort(data.time)
    time, subject = data.time[order], data.subject[order]
    mean = np.append(np.inf, mean_count(time, subject, data.exit, "frailty")[0])
    totals = np.bincount(subject, minlength=50) / mean[np.searchsorted(time, data.exit, "right")]
    # The Poisson score of the rate, with its intercept solved for.
    rate = np.exp(data.x @ np.array(fit_huang_wang(literal.padded(data), ties="efron").coef[:2]))
    assert_allclose(totals @ data.x / totals.sum(), rate @ data.x / rate.sum(), atol=1e-9)


def test_efrons_ties_keep_a_few_visits_from_biasing_the_rate():
    data = literal.simulate(9, n=5000, beta=(-0.5, 0), eta=(-1.5, 0))
    exit = np.ceil(2 * data.exit) / 2  # all are followed to a visit, so none loses exposure
    random = np.random.default_rng(0)
    subject = np.repeat(np.arange(5000), random.poisson(exit * np.exp(0.5 * data.x[:, 0])))
    time = np.ceil(2 * exit[subject] * random.random(len(subject))) / 2
    visits = data._replace(exit=exit, time=time, subject=subject)
    efron, breslow = (fit_huang_wang(visits, ties=ties) for ties in ("efron", "breslow"))
    se = np.sqrt(efron.cov[0, 0])
    assert abs(efron.coef[0] - 0.5) < 3 * se < 0.5 - breslow.coef[0]
    change = change_under_efron(visits, breslow.coef)
    assert_allclose(change, efron.coef - breslow.coef, atol=0.05 * np.abs(change).max())


def test_one_step_tells_how_far_efrons_ties_move_a_fit_and_compiles_nothing(compilations):
    tied, untied = (literal.padded(literal.simulate(6, digits=digits)) for digits in (1, 12))
    efron, breslow = (np.array(fit_huang_wang(tied, ties=way).coef) for way in ("efron", "breslow"))
    compilations.clear()
    assert_allclose(change_under_efron(tied, breslow), efron - breslow, rtol=0.05)
    assert not change_under_efron(untied, breslow).any()
    assert not compilations
