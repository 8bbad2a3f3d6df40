"""Curves are compared at one time, which the data of every group support."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsurv as js

FORMULA = "Surv(start, stop, event) ~ arm"


def compared(curves):
    return pd.read_csv(io.StringIO(curves.table("csv").replace("\r", "").split("\n\n")[-1]))


def one_straggler():
    """Arm a has twice the events of arm b, in which one heavy subject stays on and has ten more."""
    stops = [[1, 2, 3]] * 30 + [[2, 3]] * 29 + [[2, *range(4, 15)]]
    rows = [
        (k, "ab"[k >= 30], start, stop, stop < own[-1], 50.0 if k == 59 else 1.0)
        for k, own in enumerate(stops)
        for start, stop in zip([0, *own], own, strict=False)
    ]
    return pd.DataFrame(rows, columns=["id", "arm", "start", "stop", "event", "w"])


@pytest.mark.parametrize("weights", [None, "w"])
def test_one_subject_in_the_tail_does_not_reverse_an_effect(weights, tmp_path):
    data = one_straggler()
    longer = data.assign(stop=data["stop"].mask((data["id"] == 0) & ~data["event"], 20))
    curves = js.mean_function(FORMULA, longer, id="id", weights=weights)
    table = compared(curves)
    assert table[["time", "at risk", "mean"]].to_numpy().tolist() == [[3, 30, 2], [3, 30, 1]]
    curves.save(tmp_path / "curves.json")
    assert js.load(tmp_path / "curves.json").summary() == curves.summary()


def test_curves_saved_without_their_counts_go_by_their_weights():
    curves = js.mean_function(FORMULA, one_straggler(), id="id")
    assert replace(curves, _followed=()).summary() == curves.summary()


@given(st.integers(0, 10**6), st.integers(2, 60))
def test_the_time_is_the_last_with_enough_at_risk_in_every_group(seed, smaller):
    random = np.random.default_rng(seed)
    arm = np.repeat([0, 1], [smaller, 60])
    time = np.ceil(20 * random.exponential(1 + arm))
    data = pd.DataFrame({"time": time, "event": np.arange(len(arm)) % 2, "arm": arm})
    curves = js.kaplan_meier("Surv(time, event) ~ arm", data)
    table, own = compared(curves), [np.sort(time[arm == k]) for k in (0, 1)]
    last = min(times[-min(10, (len(times) + 1) // 2)] for times in own)
    assert table["time"].tolist() == [last, last]
    assert table["at risk"].tolist() == [(times >= last).sum() for times in own]
    assert_allclose(table["survival"], curves.to_frame(last)["survival"])


def test_groups_that_are_never_followed_together_say_so():
    data = one_straggler()
    data.loc[data["arm"] == "b", ["start", "stop"]] += 10
    assert "no time at which every group" in str(js.mean_function(FORMULA, data, id="id"))


def test_chemotherapy_lowers_the_mean_number_of_readmissions(shared):
    data = pd.read_csv(shared / "reference" / "data" / "readmission.csv")
    formula = "Surv(start, stop, event) ~ chemo"
    table = compared(js.mean_function(formula, data, id="id", terminal="terminal"))
    assert table["at risk"].min() >= 10
    assert table["mean"][0] > 1.3 * table["mean"][1]
