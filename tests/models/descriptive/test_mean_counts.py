"""`logrank_test` with a terminal event."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsurv as js
from tests import literal
from tests.models.every import histories

FORMULA = "Surv(start, stop, event) ~ group"


def compare(data, formula=FORMULA, **options):
    return js.logrank_test(formula, data, id="id", terminal="terminal", **options)


def literal_excess(data, w):
    """The observed less the expected events of three groups, a stratum and a time at a time."""
    excess = np.zeros(3)
    for site in 0, 1:
        rows = {name: column[data["site"] == site] for name, column in data.items()}
        own, alive = (rows["group"][:, None] == range(3)) * w[rows["id"], None], np.ones(3)
        for t in np.unique(rows["stop"]):
            living = ((rows["start"] < t) & (t <= rows["stop"])) @ own
            events, deaths = ((rows["stop"] == t) * rows[k] @ own for k in ("event", "terminal"))
            followed = np.divide(living, alive, out=np.zeros(3), where=living > 0)
            excess += events - events.sum() * followed / followed.sum()
            alive *= 1 - deaths / np.where(living > 0, living, 1)
    return excess


@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_with_ties_late_entry_weights_strata_and_clusters_it_is_the_literal_test(seed):
    data = histories().assign(stop=lambda d: np.ceil(d.stop / 100))
    data = data.drop_duplicates(["id", "stop"], keep="last")
    data["start"] = data.groupby("id").stop.shift(fill_value=0)
    data = data[(data.id % 7 > 0) | (data.start > 0)]
    w = np.random.default_rng(seed).lognormal(0, 1, 100)
    data = data.assign(group=data.id % 3, site=data.id % 2, family=data.id // 5, w=w[data.id])
    found = compare(data, strata="site", cluster="family", weights="w")

    columns = {name: column.to_numpy() for name, column in data.items()}
    excess, table = literal_excess(columns, w), found.to_frame()
    assert_allclose(table.observed - table.expected, excess, atol=1e-9)
    family = np.arange(100) // 5
    terms = literal.derivative(lambda h: literal_excess(columns, w * (1 + h[family])), 20)[:2]
    assert found.df == 2
    assert found.statistic == pytest.approx(
        excess[:2] @ np.linalg.solve(terms @ terms.T, excess[:2]), rel=1e-6
    )


def test_where_nobody_dies_it_is_the_robust_log_rank_test():
    data = histories().assign(terminal=0)
    found = compare(data, rho=1)
    assert found.statistic == pytest.approx(
        js.logrank_test(FORMULA, data, id="id", rho=1).statistic
    )
    assert "There are no terminal events" in str(found)


def test_groups_with_one_mean_count_but_other_rates_among_the_living_do_not_differ():
    # In group b half die at once, and the others have twice the events.
    stops = {"a": [[1, 3], [2, 3]], "b": [[1, 2, 3], [0.5]]}
    rows = [
        (f"{group}{k}", group, stop, stop in (1, 2), stop == 0.5)
        for group, pair in stops.items()
        for k in range(20)
        for stop in pair[k % 2]
    ]
    data = pd.DataFrame(rows, columns=["id", "group", "stop", "event", "terminal"])
    assert compare(data, "Surv(stop, event) ~ group").statistic == pytest.approx(0, abs=1e-20)
    data["start"] = data.groupby("id").stop.shift(fill_value=0)
    assert js.logrank_test(FORMULA, data, id="id").p < 0.001


def test_the_deaths_are_counted_and_tested_beside_the_events():
    data = histories()
    found = compare(data)
    assert found.to_frame().terminal.tolist() == data.groupby("group").terminal.sum().tolist()
    deaths = js.logrank_test("Surv(stop, terminal) ~ group", data.groupby("id").last())
    assert f"terminal events has p = {deaths.p:.2g}." in str(found)


def test_data_that_have_no_mean_count_are_refused():
    data = histories()
    with pytest.raises(js.DataError, match="With terminal, logrank_test needs id"):
        js.logrank_test(FORMULA, data, terminal="terminal")
    with pytest.raises(js.DataError, match="'late' changes within a subject"):
        compare(data.assign(late=data.start > 0), strata="late")
    first = {"id": -1, "start": 0, "stop": 5, "event": 0, "terminal": 1, "group": "a"}
    late = data.assign(start=data.start + 10, stop=data.stop + 10)
    with pytest.raises(js.DataError, match="In 'a', everyone at risk dies before others"):
        compare(pd.concat([pd.DataFrame([first]), late]))
