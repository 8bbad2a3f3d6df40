import numpy as np
import pandas as pd
import pytest

from jaxsurv import DataError, datasets
from jaxsurv.data import views
from jaxsurv.data.follow_up import read_follow_up

# Subject "a" has gaps of 2, 3 and 4, "b" of 5 and 1, and "c" only one.
DATA = pd.DataFrame(
    {
        "id": list("abacabbac"),
        "stop": [9, 5, 2, 3, 10, 6, 8, 5, 8],
        "event": [1, 1, 1, 1, 0, 1, 0, 1, 0],
        "dose": [7, 1, 0, 0, 9, 4, 9, 2, 9],
    }
)
TREND = "Surv(stop, event) ~ episode"


def pair(formula=TREND, data=DATA, end=None, timed=True):
    table = read_follow_up(formula, data, id="id", end=end, episodes=True)
    return views.gap_pairs(table, timed=timed)


def test_pairs_worked_by_hand():
    before = DATA.copy()
    found = pair(TREND + " + dose")
    assert found.earlier.tolist() == [2, 2, 3, 5]
    assert found.later.tolist() == [3, 4, 4, 1]
    assert found.remaining.tolist() == [5, 1, 1, 2]
    assert found.change.tolist() == [[1, 2], [2, 7], [1, 5], [1, 3]]
    assert found.rows.cluster_ids[found.cluster].tolist() == list("aaab")
    assert found.doubts == ()
    pd.testing.assert_frame_equal(DATA, before)


def test_episode_works_in_any_term_and_a_level_seen_only_censored_gets_none():
    assert pair("Surv(stop, event) ~ np.sqrt(episode)").change[0] == pytest.approx(2**0.5 - 1)
    names = pair("Surv(stop, event) ~ C(episode)").rows.design.names
    assert names == ("C(episode)[T.2]", "C(episode)[T.3]")


def test_a_missing_value_drops_its_whole_subject():
    found = pair(TREND + ":dose", DATA.assign(dose=DATA.dose.mask(DATA.stop == 2)))
    assert (found.earlier.tolist(), found.rows.n_dropped) == ([5], 4)


def test_a_column_named_episode_must_be_the_gaps_numbers():
    numbered = DATA.assign(episode=[3, 1, 1, 1, 4, 2, 3, 2, 2])
    assert pair(data=numbered).change.tolist() == pair().change.tolist()
    other = DATA.assign(episode=DATA.dose)
    with pytest.raises(DataError, match="Rename the column"):
        pair(data=other)
    assert pair("Surv(stop, event) ~ dose", other).change[:, 0].tolist() == [2, 7, 5, 3]


def test_a_planned_end_serves_unless_the_subject_was_censored_before_it():
    data = DATA[DATA.stop != 10].assign(planned=12)
    found = pair(data=data, end="planned")
    assert found.remaining.tolist() == [7, 3, 3, 2]
    assert "For 1 subject censored before 'planned'" in found.rows.notes[-1]


def test_follow_up_that_ends_with_an_event_but_for_rounding_leaves_nothing():
    data = pd.DataFrame({"id": 1, "length": [0.1, 0.2], "event": 1, "planned": 0.3})
    assert pair("Gap(length, event) ~ episode", data, end="planned").remaining.tolist() == [0]


def test_censoring_at_different_counts_speaks_against_a_fixed_number_of_events():
    found = pair(timed=False)
    assert np.isinf(found.remaining).all()
    assert "2 subjects had fewer than 3 events" in str(found.doubts[0])


@pytest.mark.parametrize(
    ("planned", "message"),
    [(9, "run past the end .* 'a'"), (-np.inf, "run past"), (DATA.dose + 20, "changes within")],
)
def test_impossible_ends_are_refused(planned, message):
    with pytest.raises(DataError, match=message):
        pair(data=DATA.assign(planned=planned), end="planned")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("episode + age", "'age' never varies within a subject"),
        ("episode * treat + age", r"'treat\[T.rIFN-g\]', 'age' never vary within"),
        ("episode + I(episode + age)", "Within subjects, .* linear combination of 'episode'"),
    ],
)
def test_terms_that_cannot_be_estimated_within_subjects_are_named(terms, message):
    with pytest.raises(DataError, match=message):
        pair(f"Surv(start, stop, event) ~ {terms}", datasets.load("cgd"))


def test_data_without_a_pair_are_refused():
    with pytest.raises(DataError, match="No subject has two complete gaps"):
        pair(data=DATA[DATA.id == "c"])


def test_too_many_pairs_are_refused_before_they_are_made(monkeypatch):
    long = pd.DataFrame({"id": "z", "stop": np.arange(1, 100_001), "event": 1})
    with pytest.raises(DataError, match=r"4,999,950,000 pairs.* 'z' has the most gaps"):
        pair(data=long)
    monkeypatch.setattr(views, "MOST_VALUES", 7)
    with pytest.raises(DataError, match="2 coefficients are too many for 4 pairs"):
        pair(TREND + " + dose")
