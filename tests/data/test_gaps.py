import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxsurv.data import views
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.data.times import gap_weights
from jaxsurv.errors import DataError

FORMULA = "Surv(start, stop, event) ~ x"
# Complete gaps, the censored gap if there is one, and whether a covariate is missing.
HISTORY = st.tuples(
    st.lists(st.integers(1, 4), max_size=3), st.none() | st.integers(0, 3), st.booleans()
)


@pytest.mark.parametrize("response", ["Surv(start, stop", "Surv(stop", "Gap(length"])
@given(drawn=st.lists(HISTORY, max_size=12), seed=st.integers(0, 99))
def test_gaps_equal_a_literal_loop(response, drawn, seed):
    records, expected, dropped = [], {}, 0
    histories = [([1, 2], 3, False), ([3], None, False), *drawn]
    for k, (complete, censored, missing) in enumerate(histories):
        history = [(n, 1) for n in complete] + ([] if censored is None else [(censored, 0)])
        used = history[: max(len(complete), 1)]
        if missing or used == [(0, 0)]:
            dropped += len(history)
        else:
            for j, (n, event) in enumerate(used):
                expected[len(records) + j] = (f"p{k}", n, event, (k + 1) / len(used))
        tenths = 0
        for j, (n, event) in enumerate(history):
            # Two ways to round, so that a start can miss the stop before it.
            start, stop = tenths * 0.1, (tenths + n) / 10
            x = None if missing and j == len(history) - 1 else k
            records.append((f"p{k}", start, stop, n / 10, event, x, k + 1, j))
            tenths += n
    data = pd.DataFrame(records, columns=["id", "start", "stop", "length", "event", "x", "w", "j"])
    data = data.sample(frac=1, random_state=seed)
    if response.startswith("Gap"):
        data = data.sort_values("j", kind="stable")

    rows = views.gaps(read_follow_up(f"{response}, event) ~ x", data, id="id", weights="w"))
    assert list(rows.index) == [label for label in data.index if label in expected]
    ids, length, event, weight = zip(*(expected[label] for label in rows.index), strict=True)
    assert_array_equal(rows.cluster_ids[rows.cluster], ids)
    assert_allclose(rows.time * 10, length, rtol=1e-13)
    assert len(set(rows.time)) == len(set(length))
    assert_array_equal(rows.event, event)
    assert_array_equal(rows.weight, weight)
    assert rows.n_dropped == dropped


@pytest.mark.parametrize(
    ("stem", "covariate"), [("cgd", "age"), ("bladder", "size"), ("readmission", "chemo")]
)
def test_gaps_equal_the_reference(shared, stem, covariate):
    data = pd.read_csv(shared / f"reference/data/{stem}.csv")
    expected = pd.read_csv(shared / f"reference/data/{stem}_gaps.csv")
    rows = views.gaps(read_follow_up(f"Surv(start, stop, event) ~ {covariate}", data, id="id"))
    found = [rows.cluster_ids[rows.cluster], rows.time, rows.event, rows.weight, rows.x[:, 0]]
    columns = ["id", "time", "event", "weight", covariate]
    assert_allclose(np.column_stack(found), expected[columns], rtol=1e-14)


def with_subject(*intervals):
    records = [("ok", 0, 2, 1, 0), ("fine", 0, 3, 0, 1), *(("p7", *i, 2) for i in intervals)]
    return pd.DataFrame(records, columns=["id", "start", "stop", "event", "x"])


@pytest.mark.parametrize(
    ("intervals", "message"),
    [
        ([(0, 5, 1), (4, 8, 0)], "overlap"),
        ([(0, 5, 1), (0, 5, 1)], "overlap or repeat"),
        ([(0, 5, 1), (5, 4, 0)], "stops before it starts"),
        ([(0, 5, 1), (5, 5, 1)], "length 0"),
        ([(0, 0, 1)], "length 0"),
        ([(0, 5, 1), (5, 5, 0), (5, 8, 0)], "length 0"),
        ([(0, 5, 1), (6, 8, 0)], "starts later"),
        ([(2, 5, 1)], "starts after 0"),
        ([(0, 5, 0), (5, 8, 1)], "censored row is not"),
    ],
)
def test_an_impossible_history_names_its_subject(intervals, message):
    with pytest.raises(DataError, match=f"{message}.*'p7'"):
        views.gaps(read_follow_up(FORMULA, with_subject(*intervals), id="id"))


def test_a_subject_has_an_id_and_one_weight():
    data = with_subject((0, 5, 1), (5, 8, 1))
    with pytest.raises(DataError, match=r"'id' is missing \(row 3\)"):
        views.gaps(read_follow_up(FORMULA, data.assign(id=["a", "b", "c", None]), id="id"))
    with pytest.raises(DataError, match=r"change within a subject.*'p7'"):
        views.gaps(read_follow_up(FORMULA, data.assign(w=[1, 1, 0, 1]), id="id", weights="w"))
    rows = views.gaps(read_follow_up(FORMULA, data.assign(w=[1, 1, 0, 0]), id="id", weights="w"))
    assert (list(rows.cluster_ids), rows.n_dropped) == (["fine", "ok"], 0)


def test_a_changing_covariate_is_kept_and_noted():
    rows = views.gaps(
        read_follow_up(FORMULA, with_subject((0, 5, 1), (5, 8, 1)).assign(x=[0, 1, 2, 3]), id="id")
    )
    assert_array_equal(rows.x[:, 0], [0, 1, 2, 3])
    assert "('x') change between the gaps of 1 subject" in rows.notes[0]


@pytest.mark.parametrize("rule", [gap_weights, jax.jit(gap_weights)])
def test_gap_weights_take_interleaved_subjects_and_padding(rule):
    subject = np.array([5, 0, 5, 9, 0, 5, 0, 0])  # the last two rows are padding
    event = np.array([1, 1, 1, 0, 0, 0, 0, 0])
    counts, weight = rule(np.array([3.0, 2, 3, 4, 2, 3, 0, 0]), event, subject)
    assert_array_equal(weight, [1.5, 2, 1.5, 4, 0, 0, 0, 0])
    assert_array_equal(counts, weight > 0)
