import numpy as np
import pandas as pd
import pytest

import jaxsurv as js

# Table 11 of Liu, Huang, Chan and Chen (2023).
VISITS = pd.DataFrame(
    {
        "id": "p1",
        "days": [14, 28, 58, 60, 90, 70, 80, 180, 60, 60],
        "high": [0, 1, 1, 0, 0, 1, 0, 0, 0, 1],
    }
)
TWO = pd.concat([VISITS, VISITS[1:5].assign(id="p2")], ignore_index=True)
TWO["to"] = TWO.groupby("id").days.cumsum()


def episodes(data, **options):
    return js.episodes_from_visits(data, id="id", state="high", **(options or {"length": "days"}))


def test_the_papers_table_11():
    found = episodes(VISITS)
    assert found["length"].tolist() == [14, 86, 150, 70, 320, 60]
    assert found.high.tolist() == [0, 1, 0, 1, 0, 1]
    assert found.event.tolist() == [1, 1, 1, 1, 1, 0]
    assert found.episode.tolist() == [1, 2, 3, 4, 5, 6]
    assert found.start.tolist() == [0, 14, 100, 250, 320, 640]
    assert found.stop.tolist() == [14, 100, 250, 320, 640, 700]


def test_episodes_never_join_two_subjects_however_the_times_are_given():
    expected = episodes(TWO)
    second = expected.loc[expected.id == "p2", ["episode", "start", "length", "event", "high"]]
    assert second.to_numpy().tolist() == [[1, 0, 86, 1, 1], [2, 86, 150, 0, 0]]
    shuffled = TWO.sample(frac=1, random_state=0)
    calendar = shuffled.assign(since=shuffled.to - shuffled.days + 500, to=shuffled.to + 500)
    pd.testing.assert_frame_equal(episodes(TWO.sort_values("to")), expected)
    pd.testing.assert_frame_equal(episodes(shuffled, stop="to"), expected)
    pd.testing.assert_frame_equal(episodes(calendar, start="since", stop="to"), expected)


@pytest.mark.parametrize("dtype", ["boolean", "category", "string", "Int64", float])
def test_the_state_keeps_its_type(dtype):
    data = VISITS.astype({"high": dtype})
    found = episodes(data)
    assert found.high.dtype == data.high.dtype
    assert len(found) == 6


def test_a_missing_state_drops_its_subject_with_a_warning():
    with pytest.warns(js.DataWarning, match="1 whole subject .* 'high'"):
        found = episodes(TWO.assign(high=TWO.high.mask(TWO.index == 2)))
    assert set(found.id) == {"p2"}


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"high": np.linspace(0.8, 1, 14)}, {}, "holds fractions"),
        ({"high": ["Yes", "yes"] * 7}, {}, "differ only in case"),
        ({"days": -TWO.days}, {}, "negative"),
        ({"days": 0}, {}, "length 0"),
        ({"since": TWO.to - 5}, {"start": "since", "stop": "to"}, "state between is unknown"),
        ({"since": 0}, {"start": "since", "stop": "to"}, "overlap"),
        ({}, {"length": "day"}, "Nearest: 'days'"),
        ({}, {"length": "days", "stop": "to"}, "either"),
    ],
)
def test_faulty_visits_are_refused(changes, options, message):
    with pytest.raises(ValueError, match=message):
        episodes(TWO.assign(**changes), **options)


def test_a_column_that_the_episodes_would_overwrite_is_refused():
    with pytest.raises(js.DataError, match="Rename"):
        js.episodes_from_visits(TWO.assign(event=1), id="id", state="event", length="days")
