import numpy as np
import pandas as pd
import pytest

from jaxsurv import DataError
from jaxsurv.data import views
from jaxsurv.data.follow_up import read_follow_up

FORMULA = "Surv(start, stop, event) ~ x"


@pytest.fixture
def data():
    return pd.DataFrame(
        {
            "id": list("aabbcde"),
            "start": [0, 0.3, 0, 2, 1, 0, 0],
            "stop": [0.1 + 0.2, 2, 2, 4, 3, 5, 6],
            "event": [1, 0, 0, 1, 1, 0, 1],
            "x": [1.0, 2, 4, 3, 9, 5, 0],
            "z": [1.0, 0, 0, 3, 1, 2, 7],
            "site": list("uuvvuvv"),
        }
    )


def test_a_start_is_tied_with_a_stop_that_it_misses_by_rounding(data):
    rows = views.at_risk(read_follow_up(FORMULA, data, id="id"))
    assert rows.start[1] == rows.time[0]
    assert rows.cluster.tolist() == rows.subject.tolist() == [0, 0, 1, 1, 2, 3, 4]


def test_a_missing_stratum_drops_its_row_or_with_id_its_subject(data):
    data.loc[0, "site"] = None
    assert views.at_risk(read_follow_up(FORMULA, data, strata="site")).n_dropped == 1
    assert views.at_risk(read_follow_up(FORMULA, data, strata="site", id="id")).n_dropped == 2


def test_an_event_at_0_is_valid_without_a_start_and_an_empty_censored_row_is_left_out(data):
    data.loc[4, ["start", "stop"]] = 0
    assert views.at_risk(read_follow_up("Surv(stop, event) ~ x", data)).time[4] == 0
    with pytest.raises(DataError, match=r"length 0 \(row 4\)"):
        views.at_risk(read_follow_up(FORMULA, data))
    data.loc[4, "event"] = 0
    assert 4 not in views.at_risk(read_follow_up(FORMULA, data, id="id")).index


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(start / 2, stop, event) ~ x", {"id": "id"}, "overlap.*'a', 'b'"),
        ("Surv(stop, start, event) ~ x", {}, "stops before it starts"),
        ("Surv(stop, event) ~ x", {"id": "id"}, "cluster='id'"),
        ("Gap(stop, event) ~ x", {}, "needs id"),
        (FORMULA, {"random": "x + z"}, "none that the formula has"),
        (FORMULA, {"random": "1"}, "one or more terms"),
        (FORMULA, {"random": "I(2 * x)"}, "linear combination"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(DataError, match=message):
        views.at_risk(read_follow_up(formula, data, **options))


def test_a_second_right_side_comes_last_whatever_its_degree(data):
    rows = views.at_risk(read_follow_up("Surv(stop, event) ~ x + x:z", data, random="~ site + z"))
    assert rows.design.names == ("x", "x:z", "site[T.v]", "z")
    assert rows.n_second == 2
    np.testing.assert_array_equal(rows.design.matrix(data), rows.x)


def test_new_rows_get_the_strata_of_the_fit(data):
    rows = views.at_risk(read_follow_up(FORMULA, data, strata="site"))
    assert rows.strata_of(pd.DataFrame({"site": pd.Categorical(["v"])})).tolist() == [1]
    with pytest.raises(DataError, match="'site' has 'w', which is not a stratum"):
        rows.strata_of(pd.DataFrame({"site": ["v", "w"]}))


def test_a_stratum_typed_in_two_ways_is_refused_unless_it_is_a_category(data):
    data.loc[4, "site"] = "U"
    with pytest.raises(DataError, match="differ only in case"):
        views.at_risk(read_follow_up(FORMULA, data, strata="site"))
    assert (
        len(
            views.at_risk(
                read_follow_up(FORMULA, data.astype({"site": "category"}), strata="site")
            ).stratum_ids
        )
        == 3
    )
