"""The rank fits with many terms, and with terms that rest on a few events."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js


def rare_exposures(random, rows, terms):
    """Indicators of prevalence 1% to 50%, and 10% events: about two in the rarest group."""
    x = 1.0 * (random.random((rows, terms)) < np.geomspace(0.01, 0.5, terms))
    return x, x @ np.linspace(-0.3, 0.3, terms), 0.2


def centres(random, rows, terms):
    """A factor of unequal levels, and 35% events."""
    share = np.geomspace(1, 8, terms + 1)
    x = np.eye(terms + 1)[random.choice(terms + 1, rows, p=share / share.sum())][:, 1:]
    return x, x @ random.normal(0, 0.3, terms), 1.0


def simulate(design, rows, terms, seed=0):
    """Exponential times under uniform censoring, drawn until every estimate is finite."""
    random = np.random.default_rng(seed)
    while True:
        x, effect, longest = design(random, rows, terms)
        time, end = random.exponential(np.exp(effect)), random.uniform(0, longest, rows)
        if np.linalg.matrix_rank(np.insert(x[time <= end], 0, 1, axis=1)) > terms:
            data = pd.DataFrame(x).add_prefix("x")
            formula = "Surv(time, event) ~ " + " + ".join(data)
            return formula, data.assign(time=np.minimum(time, end), event=time <= end)


def fit(formula, data, **options):
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):  # of the rare groups
        return js.aft(formula, data, **options)


@pytest.mark.parametrize(
    ("design", "terms", "rank_weight"),
    [
        (rare_exposures, 1, "gehan"),
        (rare_exposures, 20, "gehan"),
        (centres, 20, "gehan"),
        (rare_exposures, 20, "prentice-wilcoxon"),
    ],
)
def test_sorting_gives_the_numbers_of_the_pairs(design, terms, rank_weight):
    given = simulate(design, 2100, terms)
    quick, exact = (fit(*given, rank_weight=rank_weight, algorithm=a) for a in ("sorted", "pairs"))
    np.testing.assert_allclose(quick.se, exact.se, rtol=0.1)
    assert ((quick.coef - exact.coef).abs() < 0.25 * exact.se).all()


def test_smoothing_does_not_inflate_a_log_rank_fit_under_heavy_censoring():
    """Exponential times have proportional hazards too, and Cox's model is as efficient."""
    given = simulate(rare_exposures, 2100, 20)
    found = fit(*given, rank_weight="logrank")
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        cox = js.cox(*given)
    assert np.median(found.se / cox.se) == pytest.approx(1, abs=0.15)
