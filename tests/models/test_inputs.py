"""Data as people bring them, through the whole of `aft` and `gap_aft`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxsurv as js


def assert_same(one, other):
    assert_frame_equal(one.to_frame(), other.to_frame(), rtol=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(event=d.event == 1),
        lambda d: d.assign(unused=np.nan),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.assign(group=pd.Categorical(d.group, ["none", "a", "b"])),
        lambda d: d.assign(dose=d.dose + 1e6, time=d.time * 1e-10, w=d.w * 1e200),
        lambda d: d.sample(frac=1, random_state=0).set_axis(["same"] * len(d)),
        lambda d: d.assign(id=[f"p{i}" for i in d.id]),
        lambda d: d.assign(id=2**62 + d.id),
        lambda d: pd.concat([d, d.head(5).assign(w=0, id=-1, dose=1e9)]),
    ],
)
def test_the_form_of_the_data_changes_nothing(pairs, fit, change):
    data = change(pairs)
    before = data.copy(deep=True)
    assert_same(fit(data), fit(pairs))
    assert_frame_equal(data, before)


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


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(event=d.event + 1), "== 2"),
        (lambda d: d.assign(time=d.time - 1), "'time'"),
        (lambda d: d.assign(dose=3.0), "'dose' is constant"),
        (lambda d: d.assign(dose=2.0 * (d.group == "b")), "'dose' is a linear combination"),
        (lambda d: d.assign(event=0), "no events"),
        (lambda d: d.assign(w=-d.w), "'w'"),
        (lambda d: d.assign(w=d.w * (1 - d.event)), "no events"),
        (lambda d: d.rename(columns={"dose": "Dose"}), "Nearest: 'Dose'"),
        (lambda d: d.assign(id=d.id % 2), "needs more than 2"),
    ],
)
def test_wrong_data_name_their_cause(pairs, fit, change, message):
    with pytest.raises(js.DataError, match=message):
        fit(change(pairs))


def test_the_three_responses_give_one_fit_in_any_order_of_subjects():
    cgd = js.datasets.load("cgd")
    first = js.gap_aft("Surv(start, stop, event) ~ treat + age", cgd, id="id")
    shuffled = cgd.sample(frac=1, random_state=0)
    assert_same(js.gap_aft("Surv(stop, event) ~ treat + age", shuffled, id="id"), first)
    interleaved = cgd.sort_values("start", kind="stable")
    assert_same(js.gap_aft("Gap(stop - start, event) ~ treat + age", interleaved, id="id"), first)
    assert (first.n_subjects, first.n_events) == (128, 76)


def test_a_missing_value_drops_its_whole_subject():
    cgd = js.datasets.load("cgd")
    spoilt = cgd.assign(stop=cgd.stop.mask(cgd.index == 1))
    one, other = (
        js.gap_aft("Surv(start, stop, event) ~ treat + age", data, id="id")
        for data in (spoilt, cgd[cgd.id != 1])
    )
    assert_same(one, other)
    assert one.n_dropped == 3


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
