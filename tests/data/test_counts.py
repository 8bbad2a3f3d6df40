import pandas as pd
import pytest

from jaxsurv import DataError, datasets
from jaxsurv.data import views
from jaxsurv.data.follow_up import read_follow_up

FORMULA = "Surv(start, stop, event) ~ x"
# Subject "a" enters late and has a hole, "b" has no event, and "c" is never at risk.
DATA = pd.DataFrame(
    {
        "id": list("badacad"),
        "start": [0, 7, 0, 2, 3, 9, 1],
        "stop": [6, 9, 1, 5, 3, 10, 4],
        "event": [0, 1, 0, 1, 0, 0, 1],
        "death": [1, 0, 0, 0, 1, 0, 0],
        "x": [1, 0, 3, 0, 2, 0, 3],
        "w": [2, 1, 5, 1, 3, 1, 5],
    }
)


def test_the_clock_runs_only_while_a_subject_is_at_risk():
    rows = views.counts(read_follow_up(FORMULA, DATA, id="id", weights="w", terminal="death"))
    assert rows.cluster_ids.tolist() == list("abd")
    assert rows.time.tolist() == [6, 6, 4]
    assert rows.recurrence_time.tolist() == [3, 5, 4]
    assert rows.recurrence_subject.tolist() == [0, 0, 2]
    assert (rows.x[:, 0].tolist(), rows.weight.tolist()) == ([0, 1, 3], [1, 2, 5])
    assert rows.terminal.tolist() == [False, True, False]
    assert (rows.n_dropped, rows.n_intervals) == (1, 6)
    assert rows.notes == ("Dropped 1 subject with no time at risk.",)
    assert not views.counts(read_follow_up(FORMULA, DATA, id="id")).terminal.any()


def test_unbroken_follow_up_gives_the_rows_of_the_histories():
    formula, data = "Surv(start, stop, event) ~ size", datasets.load("bladder")
    last = data.groupby("id")["stop"].transform("max") == data["stop"]
    data = data.assign(died=last & (data["id"] % 3 == 0) & (data["stop"] > 0))
    table = read_follow_up(formula, data, id="id", terminal="died")
    counts, histories = views.counts(table), views.histories(table)
    for field in "time", "event", "x", "terminal", "recurrence_time", "recurrence_subject":
        assert getattr(counts, field).tolist() == getattr(histories, field).tolist()


def test_a_covariate_must_be_fixed_within_a_subject():
    with pytest.raises(DataError, match=r"'x' changes within a subject.*'a', 'd'"):
        views.counts(read_follow_up(FORMULA, DATA.assign(x=range(7)), id="id"))
