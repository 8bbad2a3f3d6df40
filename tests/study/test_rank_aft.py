import numpy as np
import pytest
from scipy import optimize, stats

from jaxsurv.core import Sample
from jaxsurv.study.batches import Batcher
from jaxsurv.study.designs.lyu import Lyu
from jaxsurv.study.estimators import RankAFT
from jaxsurv.study.replicates import simulate, stack_of
from tests.study.toys import config, run, values

SETTINGS = {"n": 25, "cp": 0.25, "rho": 0.2}


@pytest.mark.parametrize(
    ("rows", "kept", "weight"),
    [
        ("all", [0, 1, 2, 3, 4, 5], [1] * 6),
        ("first", [0, 3, 4], [1] * 3),
        ("gaps", [0, 1, 3, 4], [0.5, 0.5, 1, 1]),
    ],
)
def test_the_choice_of_rows(rows, kept, weight):
    event, subject = np.array([1, 1, 0, 0, 1, 0]), np.array([70, 70, 70, 80, 90, 90])
    data = RankAFT(rows=rows).prepare(Sample(np.arange(6), event, np.ones((6, 1)), None, subject))
    assert data.log_time.tolist() == kept
    assert data.weight.tolist() == weight
    assert data.cluster.tolist() == (subject[kept] // 10 - 7).tolist()


def test_other_data_are_refused():
    with pytest.raises(ValueError, match=r"needs a design whose data are a jaxsurv\.core\.Sample"):
        run(config(methods={"m": {"estimator": "rank-aft"}}))


def test_gaps_take_no_exchangeable_fit():
    with pytest.raises(ValueError, match="biases an exchangeable fit"):
        RankAFT(rows="gaps", method="least-squares", working_correlation="exchangeable")


def pairs(data):
    """Lyu's pairs, written out: their weights, and their differences in log time and in x."""
    events = np.bincount(data.cluster, data.event)[data.cluster]
    w = np.where(events > 0, data.event / np.maximum(events, 1), 1)
    y, x = data.log_time, data.x
    return np.outer(w * data.event, w), y[None] - y[:, None], x[:, None] - x[None]


def smooth_score(beta, weight, dy, dx):
    bandwidth = np.sqrt((dx**2).sum(axis=2) / SETTINGS["n"])
    z = (dy + dx @ beta) / np.where(bandwidth > 0, bandwidth, 1)
    return np.einsum("ab,abk->k", weight * stats.norm.cdf(z), dx)


def exact_loss(beta, weight, dy, dx):
    return (weight * np.maximum(dy + dx @ beta, 0)).sum()


def test_a_study_solves_lyus_equations(x64):
    smooth = {"estimator": "rank-aft", "rows": "gaps", "smoothing": "identity"}
    methods = {
        "smooth": smooth | {"variance": "score-bootstrap", "n_resamples": 400},
        "exact": smooth | {"method": "exact"},
    }
    results = run(
        config(design={"name": "lyu", **SETTINGS}, grid={}, methods=methods, replicates=4)
    )
    fits = results.estimates().set_index(["method", "replicate"]).sort_index()
    data = simulate(Lyu(**SETTINGS), stack_of(7, "all", range(4)).split(), Batcher("", None))
    for number, terms in enumerate(map(pairs, data)):
        ours, exact = fits.loc["smooth", number], fits.loc["exact", number]
        root = optimize.root(smooth_score, np.zeros(2), terms).x
        np.testing.assert_allclose(ours.estimate, root, atol=1e-6)
        np.testing.assert_allclose(ours.se, exact.se, rtol=0.2)  # the bootstrap and the sandwich
        least = optimize.minimize(exact_loss, root, terms, "Nelder-Mead", tol=1e-10).fun
        assert exact_loss(exact.estimate.to_numpy(), *terms) <= least + 1e-8
    assert values(results)["smooth", "", "failed_resamples"] == 0


def test_more_replicates_and_other_seeds_compile_nothing(compilations):
    design = {"name": "johnson-strawderman", "n": 50, "theta": 1, "censored": 0.25}
    method = {"estimator": "rank-aft", "smoothing": "identity"}  # other tests compile this fit too
    settings = {"design": design, "grid": {}, "methods": {"m": method}}
    run(config(**settings, replicates=3))
    compilations.clear()
    run(config(**settings, replicates=130, seed=99))
    assert not compilations
