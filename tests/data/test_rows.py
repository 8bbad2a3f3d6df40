import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxsurv.data import views
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.data.times import TOLERANCE, merge_ties
from jaxsurv.errors import DataError

FORMULA = "Surv(time, event) ~ x + g"


def assert_same(a, b):
    for field in ("time", "event", "x", "weight", "cluster"):
        assert_array_equal(getattr(a, field), getattr(b, field), strict=True)
    assert a.design.names == b.design.names


def with_cell(frame, name, value, row=7):
    values = frame[name].tolist()
    values[row] = value
    return frame.assign(**{name: values})


@given(
    st.lists(
        st.tuples(
            st.sampled_from([0.0, 1.0, 2.5, None]),
            st.sampled_from([0, 1, None]),
            st.sampled_from([-1.0, 3.0, None]),
            st.sampled_from(["p10", "p2", "q", None]),
            st.sampled_from([0.0, 0.5, 2.0, None]),
        ).filter(lambda row: row[:2] != (0, 1)),
        max_size=30,
    )
)
def test_rows_equal_a_literal_loop(drawn):
    records = [(1.0, 1, 0.0, "q", 1.0), (2.0, 1, 1.0, "a", 1.0), *drawn]
    data = pd.DataFrame(records, columns=["time", "event", "x", "id", "w"])
    rows = views.times(read_follow_up("Surv(time, event) ~ x", data, cluster="id", weights="w"))

    weighted = [(k, record) for k, record in enumerate(records) if record[4] != 0]
    kept = {k: record for k, record in weighted if None not in record and record[0] > 0}
    ids = rows.cluster_ids[rows.cluster]
    found = zip(rows.time, rows.event, rows.x[:, 0], ids, rows.weight, strict=True)
    assert dict(zip(rows.index, found, strict=True)) == kept
    assert list(rows.cluster_ids) == sorted({record[3] for record in kept.values()})
    assert rows.n_dropped == len(weighted) - len(kept)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"g": "category", "event": "category", "id": "category"}),
        lambda d: d.astype({"event": "boolean", "g": "string"}),
        lambda d: d.assign(g=pd.Categorical(d.g, ["absent", "a", "b", "c"]), unused=None),
        lambda d: d.assign(id=d.id + 2**62),
        lambda d: d.assign(g=d.g.fillna(" ")),
        lambda d: d.set_axis(["same"] * len(d)),
        lambda d: d.set_index(["id", "k"], drop=False),
    ],
)
def test_dtypes_and_index_change_nothing(frame, convert):
    for row, name in enumerate(["time", "event", "x", "g", "k", "w"]):
        frame = with_cell(frame, name, None, row)
    data = convert(frame)
    before = data.copy()
    formula, options = f"{FORMULA} + C(k)", {"cluster": "id", "weights": "w"}
    rows = views.times(read_follow_up(formula, data, **options))
    assert_same(rows, views.times(read_follow_up(formula, frame.iloc[6:], **options)))
    assert rows.index.equals(data.index[6:])
    assert rows.n_dropped == 6
    assert_array_equal(rows.design.matrix(data.iloc[6:]), rows.x)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("codes", "event"),
    [
        ({0: 1, 1: 2}, "status == 2"),
        ({0: "alive", 1: "dead"}, 'status == "dead"'),
        ({0: "alive", 1: "dead ~ (x)"}, "status.isin(['dead ~ (x)'])"),
        ({0: True, 1: False}, "~status"),
        ({0: 1, 1: 0}, "1 - status"),
    ],
)
def test_a_missing_status_drops_the_row(frame, codes, event):
    data = with_cell(frame.assign(status=frame.event.map(codes)), "status", None)
    rows = views.times(read_follow_up(f"Surv(time, {event}) ~ x + g", data))
    assert_same(rows, views.times(read_follow_up(FORMULA, frame.drop(index=7))))
    assert rows.notes == ("Dropped 1 row for missing values in 'status' (1).",)


def test_a_misspelt_censoring_level_is_noted(frame):
    assert (
        "No row is censored"
        in views.times(read_follow_up('Surv(time, g != "A") ~ x', frame)).notes[0]
    )


def test_rows_of_weight_zero_teach_the_design_nothing(frame):
    frame.loc[:4, ["w", "x", "g", "time"]] = [0.0, 1e3, "only here", -1.0]
    formula = "Surv(time, event) ~ bs(x, df=4) + center(z) + g"
    rows = views.times(read_follow_up(formula, frame, weights="w", cluster="id"))
    assert_same(
        rows, views.times(read_follow_up(formula, frame.iloc[5:], weights="w", cluster="id"))
    )
    assert rows.n_dropped == 0


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("event", 2, r"holds 0, 1, 2 \(row 7\).*Surv\(time, event == 2\)"),
        ("event", "dead", r"holds .*'dead'.*event == '\.\.\.'"),
        ("time", -1, r"'time' is negative.*row 7"),
        ("time", np.inf, r"'time' is negative, infinite.*row 7"),
        ("time", 0, r"An event has 'time' 0.*row 7"),
        ("time", "12+", r"'time' must hold numbers, but has '12\+' \(row 7\)"),
        ("x", "<0.1", r"'x' must hold numbers, but has '<0.1' \(row 7\)"),
        ("x", np.inf, r"'x' is infinite.*row 7"),
        ("w", -1, r"'w' are negative.*row 7"),
        ("w", np.inf, r"'w' are negative or infinite.*row 7"),
        ("id", "3", "differ only in type"),
        ("id", 1e18, "rounded"),
        ("g", ["a"], "'g' holds neither"),
    ],
)
def test_a_bad_cell_is_named(frame, name, value, message):
    with pytest.raises(DataError, match=message):
        views.times(
            read_follow_up(FORMULA, with_cell(frame, name, value), cluster="id", weights="w")
        )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.assign(event=0), "no events"),
        (lambda d: d.assign(w=1 - d.event), "no events.*weight 0"),
        (lambda d: d.assign(x=np.nan), "No rows are left.*'x'"),
        (lambda d: d.assign(x=d.x.astype(str)), "numbers as text"),
        (lambda d: d.assign(g=[f"note {k}" for k in d.index]), "60 different values"),
        (lambda d: d.assign(x=pd.to_datetime(d.k)), "'x' holds dates"),
        (lambda d: d.assign(time=pd.to_timedelta(d.k)), "'time' holds dates or durations"),
        (lambda d: d.assign(x=d.k + 2**60), "too large"),
        (lambda d: d.rename(columns={"z": "x"}), "More than one column is named 'x'"),
        (lambda d: d.rename(columns={"time": "Time"}), "Nearest: 'Time'"),
        (lambda d: d.set_index("w"), "reset_index"),
        (lambda d: d.iloc[:0], "no rows"),
        (lambda d: d.iloc[:3], "3 rows cannot determine 3"),
        (lambda d: d.to_numpy(), "must be a pandas, Polars or Arrow frame"),
    ],
)
def test_a_bad_frame_is_refused(frame, spoil, message):
    with pytest.raises(DataError, match=message):
        views.times(read_follow_up(FORMULA, spoil(frame), weights="w"))


@pytest.mark.parametrize("scale", [1e-10, 1.0, 1e10])
def test_ties_are_relative(frame, scale):
    data = frame.iloc[:3].assign(time=scale * np.array([0.1 + 0.2, 0.3, 0.3000001]))
    time = views.times(read_follow_up("Surv(time, event) ~ x", data)).time
    assert time[0] == time[1] < time[2]


def test_a_chain_of_near_ties_does_not_collapse():
    time = 1 + 0.4 * TOLERANCE * np.arange(1000)
    assert np.abs(merge_ties(time) / time - 1).max() <= TOLERANCE


@pytest.mark.parametrize("twin", ["Né", "né ", "né.", "ｎé"])
def test_levels_typed_in_two_ways_are_refused_unless_declared(frame, twin):
    data = frame.assign(g=np.resize(["né", "other", twin], len(frame)))
    with pytest.raises(DataError, match=r"differ only in case.*write C\(g\)\."):
        views.times(read_follow_up("Surv(time, event) ~ g", data))
    assert len(views.times(read_follow_up("Surv(time, event) ~ C(g)", data)).design.names) == 2


@pytest.mark.parametrize("position", [[0, 1, 2], [2, 0, 1], [0, 0, 2], [2, 1]])
def test_a_selection_takes_rows_in_its_own_order(position):
    table = read_follow_up("Surv(t, 1) ~ 1", pd.DataFrame({"t": [0, 1, 2]}, index=[7, 7, 5]))
    taken = table.take(np.array(position))
    assert taken.column("t").tolist() == taken.stop.tolist() == position
