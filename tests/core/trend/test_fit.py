import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsurv as js
from jaxsurv import core
from jaxsurv.core.trend import windows
from tests.core.trend.literal import Literal, histories, padded, pairs_of

pytestmark = pytest.mark.usefixtures("x64")

PAIRS = pairs_of(histories(0, 60))
TWO = pairs_of(histories(1, 40), lambda episode, row: [episode, row.dose])
seeds = st.integers(0, 10**6)


def fit(pairs, **options):
    """In the shapes that the models' tests compile too."""
    return jax.device_get(core.fit_gap_trend(padded(pairs), n_clusters=64, **options))


def rough(seed):
    """Few subjects with noisy gaps, whose objective often has several minima."""
    return pairs_of(histories(seed, 16, beta=0.0, end=10.0, sd=1.0, frailty=0.4))


@pytest.mark.parametrize("comparability", ["weak", "strong"])
def test_the_windows_solve_the_papers_inequalities(comparability):
    x, y, remaining, change = PAIRS[:4]
    solved = windows(PAIRS, comparability == "strong", len(x), float)
    for coef in (-0.6, -0.1, 0.0, 0.2, 0.7):
        c, d = x + y + remaining, np.exp(coef * change[:, 0])
        if comparability == "weak":
            expected = d * x + y / d <= c
        else:
            expected = (x * (1 + d) <= c) & (y * (1 + 1 / d) <= c)
        assert expected.any()
        np.testing.assert_array_equal(solved.comparable(jnp.array([coef])), expected)


@pytest.mark.parametrize(
    ("pairs", "comparability"),
    [
        (PAIRS, "weak"),
        (PAIRS, "strong"),
        (PAIRS._replace(weight=1.0 + PAIRS.cluster % 3), "weak"),
        (PAIRS._replace(remaining=np.where(PAIRS.cluster % 2, np.inf, PAIRS.remaining)), "weak"),
        (PAIRS._replace(change=PAIRS.change * (PAIRS.cluster > 9)[:, None]), "weak"),
        (TWO, "weak"),
    ],
    ids=["weak", "strong", "weighted", "endless", "unchanged", "two"],
)
def test_the_smooth_fit_and_its_sandwich_are_the_literal_ones(pairs, comparability):
    found, literal = fit(pairs, comparability=comparability), Literal(pairs, comparability)
    assert found.converged
    np.testing.assert_allclose(found.details["smoothing"], literal.smoothing, rtol=1e-10)
    np.testing.assert_allclose(literal.terms(found.coef).sum(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(found.cov, literal.cov(found.coef), rtol=1e-8)
    assert found.details["loss"] == pytest.approx(literal.exact(found.coef), rel=1e-10)
    assert found.details["df"] == literal.n - len(found.coef)


@given(seeds)
def test_both_methods_reach_the_lowest_minimum_in_one_coefficient(seed):
    pairs = rough(seed)
    literal, exact, smooth = Literal(pairs), fit(pairs, method="exact"), fit(pairs)
    assert literal.exact(exact.coef) == pytest.approx(literal.exact(literal.vertices()).min())
    assert literal.smooth(smooth.coef) <= literal.smooth(np.linspace([-4], [4], 801)).min() + 1e-9


@pytest.mark.parametrize("second", ["weight", "age", "root"])
def test_the_search_in_two_coefficients_beats_every_vertex_of_cgd(second):
    def terms(episode, row):
        return [episode, episode**0.5 if second == "root" else episode * getattr(row, second)]

    pairs = pairs_of(js.datasets.load("cgd"), terms)
    literal = Literal(pairs)
    assert literal.smooth(fit(pairs).coef) <= literal.smooth(literal.vertices()).min()


@pytest.mark.parametrize("seed", range(4))
def test_an_exact_fit_in_two_coefficients_is_a_local_minimum_even_with_ties(seed):
    data = histories(seed, 40, sd=0.5)
    data = data.assign(start=np.ceil(data.start * 2), stop=np.ceil(data.stop * 2))
    pairs = pairs_of(data[data.stop > data.start], lambda episode, row: [episode, row.dose > 0])
    literal, coef = Literal(pairs), fit(pairs, method="exact").coef
    angle = np.linspace(0, 2 * np.pi, 360)
    around = coef + 1e-5 * np.column_stack([np.cos(angle), np.sin(angle)])
    assert literal.exact(around).min() >= literal.exact(coef) - 1e-10
    assert literal.exact(coef) <= literal.exact(fit(pairs).coef)


def test_without_a_limit_on_follow_up_the_exact_fit_is_the_median_and_a_flat_one_its_middle():
    ratio = np.array([0.1, 0.9, 0.3, 0.6, -0.4, 2.0])
    ones = np.ones(6)
    pairs = core.GapPairs(ones, np.exp(ratio), np.inf * ones, ones[:, None], ones, np.arange(6))
    assert fit(pairs, method="exact").coef == pytest.approx(0.45)
    assert fit(pairs._replace(weight=np.arange(6.0) > 0), method="exact").coef == pytest.approx(0.6)


@given(seeds, st.sampled_from([1e-9, 1e9]))
def test_order_and_units_do_not_matter(seed, unit):
    order = np.random.default_rng(seed).permutation(len(TWO.later))
    x, y, remaining, change, weight, subject = (array[order] for array in TWO)
    scale = np.array([unit, -3.0])
    times = (array / unit for array in (x, y, remaining))
    found, plain = fit(core.GapPairs(*times, change * scale, weight * unit, 63 - subject)), fit(TWO)
    np.testing.assert_allclose(found.coef * scale, plain.coef, rtol=1e-7)
    np.testing.assert_allclose(found.cov * np.outer(scale, scale), plain.cov, rtol=1e-6)


def test_whole_weights_repeat_pairs_in_an_exact_fit():
    times = 1 + PAIRS.cluster % 3
    repeated = core.GapPairs(*(np.repeat(array, times, axis=0) for array in PAIRS))
    weighted = fit(PAIRS._replace(weight=times * 1.0), method="exact")
    assert weighted.coef == pytest.approx(fit(repeated, method="exact").coef, rel=1e-12)


@pytest.mark.parametrize(
    "fault",
    [
        {"remaining": PAIRS.remaining - 1},
        {"earlier": PAIRS.earlier * (PAIRS.cluster > 0)},
        {"cluster": PAIRS.cluster + 30},
        {"cluster": PAIRS.cluster * 0},
        {"later": PAIRS.earlier},
        {"change": PAIRS.change * 0},
        {"weight": PAIRS.weight * 0},
        {"remaining": PAIRS.remaining * 0},  # no pair is strongly comparable but at a point
    ],
    ids=lambda fault: next(iter(fault)),
)
def test_what_has_no_estimate_does_not_converge(fault):
    assert not fit(PAIRS._replace(**fault), comparability="strong").converged


def test_each_exact_resample_is_the_global_minimum_under_its_weights():
    pairs, key = pairs_of(js.datasets.load("cgd")), jax.random.key(3)
    draws = fit(pairs, method="exact", variance="multiplier", n_resamples=20, key=key).draws
    assert np.ptp(draws) > 1
    for number, draw in enumerate(draws):
        multiplier = np.array(jax.random.exponential(jax.random.fold_in(key, number), (64,)))
        literal = Literal(pairs._replace(weight=multiplier[pairs.cluster]))
        assert literal.exact(draw) == pytest.approx(literal.exact(literal.vertices()).min())


def test_derivatives_are_those_of_finite_differences_under_vmap():
    pairs = padded(PAIRS._replace(remaining=np.where(PAIRS.cluster < 5, np.inf, PAIRS.remaining)))
    push = np.random.default_rng(0).normal(size=(5, 384))

    def outcome(step):
        moved = [a * (1 + step * p) for a, p in zip(pairs[:2], push, strict=False)]
        change, weight = pairs.change * (1 + step * push[2, :, None]), 1 + step * push[3]
        remaining = pairs.remaining + step * push[4]
        found = core.fit_gap_trend(
            core.GapPairs(*moved, remaining, change, pairs.weight * weight, pairs.cluster)
        )
        return found.coef[0] + 10 * found.cov[0, 0] ** 0.5

    both = jax.jit(jax.vmap(jax.value_and_grad(outcome)))
    values, slopes = jax.device_get(both(jnp.array([-1e-5, 0, 1e-5])))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 2e-5, rel=1e-5)


def test_an_exact_fit_refuses_what_it_cannot_do():
    def exact(later, pairs):
        return core.fit_gap_trend(pairs._replace(later=later), method="exact").coef[0]

    with pytest.raises(TypeError, match="method='smooth'"):
        jax.eval_shape(jax.grad(exact), PAIRS.later, PAIRS)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.eval_shape(exact, TWO.later, TWO)


def test_shapes_are_checked():
    with pytest.raises(ValueError, match="covariates"):
        core.fit_gap_trend(PAIRS._replace(change=PAIRS.change[:, 0]))
    with pytest.raises(ValueError, match="integers"):
        core.fit_gap_trend(PAIRS._replace(cluster=PAIRS.cluster * 1.0))
