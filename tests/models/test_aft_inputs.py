"""Data and options that only `aft` and `gap_aft` have rules for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxsurv as js


def assert_same(one, other):
    assert_frame_equal(one.to_frame(), other.to_frame(), rtol=1e-6)


@pytest.mark.parametrize("spoilt", [{"dose": np.nan}, {"id": None}, {"time": 0, "event": 0}])
def test_a_dropped_row_is_counted_and_printed(pairs, fit, spoilt):
    found = fit(pd.concat([pairs.head(3).assign(**spoilt), pairs]).infer_objects())
    assert_same(found, fit(pairs))
    assert (found.n_rows, found.n_subjects, found.n_dropped) == (120, 60, 3)
    assert "3 rows dropped" in str(found)


@pytest.mark.parametrize("scale", [1e-9, 365.25, 1e9])
@pytest.mark.parametrize("method", ["smooth", "exact", "least-squares"])
def test_units_change_no_z_and_no_prediction(pairs, fit, scale, method):
    scaled = pairs.assign(dose=(pairs.dose + 1e4) * scale)
    one, other = (fit(data, method=method, variance="sandwich") for data in (pairs, scaled))
    assert_allclose(other.to_frame().z, one.to_frame().z, rtol=1e-6)
    assert_allclose(other.wald_test().statistic, one.wald_test().statistic, rtol=1e-6)
    assert_allclose(other.predict_median(scaled), one.predict_median(pairs), rtol=1e-6)


def test_too_few_clusters_are_refused(pairs, fit):
    with pytest.raises(js.DataError, match="needs more than 2"):
        fit(pairs.assign(id=pairs.id % 2))


def test_the_three_responses_give_one_fit_in_any_order_of_subjects():
    cgd = js.datasets.load("cgd")
    first = js.gap_aft("Surv(start, stop, event) ~ treat + age", cgd, id="id")
    shuffled = cgd.sample(frac=1, random_state=0)
    assert_same(js.gap_aft("Surv(stop, event) ~ treat + age", shuffled, id="id"), first)
    interleaved = cgd.sort_values("start", kind="stable")
    assert_same(js.gap_aft("Gap(stop - start, event) ~ treat + age", interleaved, id="id"), first)
    assert (first.n_subjects, first.n_events) == (128, 76)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "fast"}, "'auto', 'pairs', 'sorted'"),
        ({"smoothing": [[1, 2], [2, 1]]}, "positive definite"),
        ({"smoothing": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"smoothing": 0.1}, "2 by 2"),
        ({"variance": "bootstrap", "n_resamples": 2}, "from 3"),
        ({"variance": "bootstrap", "seed": 1.5}, "seed must be"),
        ({"solver": "bfgs"}, "'lbfgs'"),
        ({"method": "least-squares", "working_correlation": "exchangeable"}, "differ within"),
        ({"dtype": "float46"}, "float64 or float32"),
        ({"dtype": "float16"}, "float64 or float32"),
        (
            {"method": "least-squares", "working_correlation": "exchangeable", "cluster": None},
            "needs a cluster",
        ),
    ],
)
def test_a_wrong_option_is_refused(pairs, fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit(pairs, **options)


def test_gaps_refuse_an_exchangeable_correlation():
    options = {"id": "id", "method": "least-squares", "working_correlation": "exchangeable"}
    with pytest.raises(ValueError, match="biases"):
        js.gap_aft("Surv(stop, event) ~ age", js.datasets.load("cgd"), **options)


def test_too_many_pairs_are_refused():
    data = pd.DataFrame(np.random.default_rng(0).random((200_001, 2)), columns=["time", "x"])
    with pytest.raises(js.DataError, match="the limit is 200,000"):
        js.aft("Surv(time, event) ~ x", data.assign(event=1), algorithm="pairs")
