import numpy as np
import pandas as pd
import pytest

import jaxsurv as js

SUBJECTS = pd.DataFrame(
    {
        "id": ["p2", "p10", "p3"],
        "entry": ["2020-02-20", "2020-03-20", "2020-01-01"],
        "exit": ["2020-03-10", "2020-04-03", "2020-01-08"],
        "died": [1, 1, 0],
    },
    index=[7, 7, 1],
)
EVENTS = pd.DataFrame(
    {"id": ["p10", "p2", "p2"], "day": ["2020-04-03", "2020-03-01", "2020-02-21"]}
)
WANTED = [["p2", 0, 1, 1], ["p2", 1, 10, 1], ["p2", 10, 19, 0], ["p10", 0, 14, 1], ["p3", 0, 7, 0]]


def intervals(events=EVENTS, subjects=SUBJECTS, **options):
    names = {"id": "id", "date": "day", "entry": "entry", "exit": "exit"}
    return js.intervals_from_dates(events, subjects, **names, **options)


@pytest.mark.parametrize(
    "convert",
    [
        lambda text: text,
        lambda text: text.astype("category"),
        pd.to_datetime,
        lambda text: pd.to_datetime(text).dt.date,
        lambda text: pd.to_datetime(text).dt.tz_localize("Europe/Paris"),  # over a change of clocks
    ],
)
def test_follow_up_is_cut_at_events_and_death_marks_the_last_row(convert):
    subjects = SUBJECTS.assign(entry=convert(SUBJECTS["entry"]), exit=convert(SUBJECTS["exit"]))
    rows = intervals(EVENTS.assign(day=convert(EVENTS["day"])), subjects, terminal="died")
    assert rows.iloc[:, :4].to_numpy().tolist() == WANTED
    assert rows["died"].tolist() == [0, 0, 1, 1, 0]
    assert (
        js.mean_function("Surv(start, stop, event) ~ 1", rows, id="id", terminal="died").n_events
        == 3
    )


def test_units_and_a_table_without_events():
    rows = intervals(EVENTS[:0], unit="weeks")
    assert rows["stop"].tolist() == [19 / 7, 2, 1]
    assert not rows["event"].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"day": "2020-03-20"}, "on or before 'entry'.*'p10'"),
        ({"day": "2020-04-04"}, "after 'exit'.*'p10'"),
        ({"day": "03/04/2020"}, "not dates such as"),
        ({"day": "2020-02-31"}, "Cannot read the dates"),
        ({"day": 43924}, "not all dates"),
        ({"day": None}, "missing.*'p10'"),
        ({"id": "p9"}, "not listed.*'p9'"),
        ({"id": "p2", "day": "2020-03-01"}, "same date.*'p2'"),
    ],
)
def test_a_doubtful_event_is_refused(change, message):
    events = EVENTS.astype(object)
    events.loc[0, list(change)] = list(change.values())
    with pytest.raises(js.DataError, match=message):
        intervals(events)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"id": ["p2", "p10", "p2"]}, "listed twice"),
        ({"exit": "2020-01-05"}, "before 'entry'.*'p2', 'p10'"),
        ({"exit": pd.Timestamp("2021-01-01", tz="UTC")}, "time zone"),
        ({"event": 1}, "already have the column 'event'"),
        ({"exit": "2200-12-31"}, "over 120 years"),
        ({"died": 2}, "0/1"),
    ],
)
def test_doubtful_subjects_are_refused(change, message):
    with pytest.raises(js.DataError, match=message):
        intervals(subjects=SUBJECTS.assign(**change), terminal="died")


@pytest.mark.parametrize("kind", ["times", "ages", "dates"])
def test_the_wide_form_of_a_trial_gives_back_its_rows(kind, tmp_path):
    long = js.datasets.load("bladder").query("stop > start")
    events = long[long.event == 1].assign(k=lambda d: d.groupby("id").cumcount())
    wide = events.pivot(index="id", columns="k", values="stop").add_prefix("r")
    times = [*wide, "unused"]
    ends = long.groupby("id").agg(exit=("stop", "max"), terminal=("terminal", "max"))
    wide, options = ends.join(wide).assign(entry=0), {}
    moved = ["entry", "exit", *times[:-1]]
    if kind == "ages":
        wide[moved], options = wide[moved].add(wide.index / 7, axis=0), {"entry": "entry"}
    if kind == "dates":
        entry = pd.Timestamp("2001-01-01") + pd.to_timedelta(wide.index, "D")
        wide[moved] = wide[moved].apply(lambda weeks: entry + pd.to_timedelta(7 * weeks, "D"))
        options = {"entry": "entry", "unit": "weeks"}
    wide.assign(unused=None).to_excel(tmp_path / "wide.xlsx")
    data = js.read(tmp_path / "wide.xlsx")
    found = js.intervals_from_wide(
        data, id="id", times=times, exit="exit", terminal="terminal", **options
    )
    shown = ["id", "start", "stop", "event", "terminal"]
    np.testing.assert_allclose(
        found[shown].to_numpy(float), long[shown].to_numpy(float), rtol=1e-12
    )
    assert list(found) == ["id", "start", "stop", "event", "exit", "terminal", "entry"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"r1": [None, 2]}, r"'r2' follows a blank \(subject 'a'\)"),
        ({"r2": [2, None]}, "'r2' is not after the event before it.*cumsum"),
        ({"r2": [7, 0]}, r"\(subject 'b'\). Leave a cell blank"),
        ({"r2": [11, None]}, "An event is after 'end'"),
        ({"r2": ["7", "none seen"]}, "'r2' must hold numbers"),
        ({"end": [10, None]}, "'end' is missing"),
        ({"end": pd.Timestamp(2020, 1, 1)}, "entry must name"),
        ({"id": "a"}, "listed twice"),
    ],
)
def test_a_bad_wide_form_is_refused(change, message):
    wide = pd.DataFrame({"id": ["a", "b"], "r1": [3, 2], "r2": [7, None], "end": [10, 4]})
    with pytest.raises(js.DataError, match=message):
        js.intervals_from_wide(wide.assign(**change), id="id", times=["r1", "r2"], exit="end")
