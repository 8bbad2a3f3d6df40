"""A row is missing if a value that the fit needs is, and not if a column that it mentions is."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxsurv import DataError
from jaxsurv.data import views
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.storage.files import decode, encode


def random_code(rng, kind, depth):
    """Code for a number or a truth, and a function that gives it for one row, or None."""
    if depth == 0 and kind == "number" and rng.random() < 0.2:
        return "a.fillna(b)", lambda row: row["a"] or row["b"]
    if depth == 0 and kind == "number":
        name = str(rng.choice([*"abc"]))
        return name, lambda row: row[name]
    if depth == 0 and rng.random() < 0.5:
        if rng.random() < 0.5:
            return "(flag.astype(float) == 1)", lambda row: row["flag"]
        return "(g == 'u')", lambda row: row["g"] and row["g"] == "u"
    rules = RULES[kind] if depth else RULES[kind][:1]
    form, kinds, rule = rules[rng.integers(len(rules))]
    codes, parts = zip(*(random_code(rng, k, max(depth - 1, 0)) for k in kinds), strict=True)
    return form.format(*codes), lambda row: rule(*(part(row) for part in parts))


def strict(function):
    return lambda *values: None if None in values else function(*values)


NUMBERS, TRUTHS = ("number", "number"), ("truth", "truth")
RULES = {
    "number": [
        ("({} + {})", NUMBERS, strict(lambda a, b: a + b)),
        ("np.minimum({}, {})", NUMBERS, strict(min)),
        ("np.where({}, {}, {})", ("truth", *NUMBERS), lambda c, a, b: {True: a, False: b}.get(c)),
        ("np.where({}, np.nan, {})", ("truth", "number"), lambda c, b: b if c is False else None),
    ],
    "truth": [
        ("({} > {})", NUMBERS, strict(lambda a, b: a > b)),
        ("({} | {})", TRUTHS, lambda *v: True if True in v else None if None in v else False),
        ("({} & {})", TRUTHS, lambda *v: False if False in v else None if None in v else True),
        ("(~{})", TRUTHS[:1], strict(lambda a: not a)),
    ],
}


@pytest.mark.parametrize("seed", range(60))
def test_rows_and_values_are_those_of_a_loop_with_rs_rules(seed):
    rng = np.random.default_rng(seed)
    choices = dict.fromkeys("abc", (1.0, 2.0, 5.0)) | {"flag": (True, False), "g": "uv"}
    records = [
        {
            name: [*values, *values, None][rng.integers(2 * len(values) + 1)]
            for name, values in choices.items()
        }
        for _ in range(80)
    ]
    data = pd.DataFrame(records).assign(x=rng.normal(size=80), time=1)
    code, rule = random_code(rng, "number" if seed % 2 else "truth", 3)
    expected = {k: value for k, row in enumerate(records) if (value := rule(row)) is not None}
    if len(expected) < 2:
        with pytest.raises(DataError, match=r"No rows are left|1 row cannot"):
            views.times(read_follow_up(f"Surv(1 + {code}, 1) ~ x", data))
        return
    rows = views.times(read_follow_up(f"Surv(1 + {code}, 1) ~ x", data))
    assert dict(zip(rows.index, rows.time - 1, strict=True)) == expected, code
    assert rows.n_dropped == 80 - len(expected)
    term = views.times(read_follow_up(f"Surv(time, 1) ~ I(x + {code})", data))
    assert_array_equal(term.x[:, 0], data.x[list(expected)] + list(expected.values()))


@pytest.fixture
def split(frame):
    """The time in two columns, each blank where the other is not. Row 3 has neither."""
    data = frame.assign(
        death=frame.time.where(frame.event == 1), last=frame.time.where(frame.event == 0)
    )
    return data.assign(death=data.death.drop(3))


def first(a, b):
    return a.fillna(b)


@pytest.mark.parametrize(
    "time",
    [
        "np.where(event == 1, death, last)",
        "np.select([event == 1, event == 0], [death, last])",
        "death.fillna(last)",
        "death.combine_first(last)",
        "death.where(event == 1, last)",
        "last.mask(event == 1, death)",
        "np.where(death.isna(), last, death)",
        "np.fmin(death, last)",
        "first(death, last)",
    ],
)
def test_two_partly_blank_columns_may_be_joined(split, time):
    rows = views.times(read_follow_up(f"Surv({time}, event) ~ x", split))
    assert_array_equal(rows.time, split.time.drop(3))
    assert rows.notes[0] == f"Dropped 1 row for missing values in {time!r} (1)."


def test_so_may_two_columns_of_dates(split):
    entry = pd.Timestamp("2020-01-01")
    days = {name: np.ceil(100 * split[name]) for name in ("death", "last")}
    data = split.assign(
        entry=entry, **{k: entry + pd.to_timedelta(v, "D") for k, v in days.items()}
    )
    for time in (
        "(np.where(event == 1, death, last) - entry).dt.days",
        "(death.fillna(last) - entry) / pd.Timedelta(days=1)",
    ):
        rows = views.times(read_follow_up(f"Surv({time}, death.notna()) ~ x", data))
        assert_array_equal(rows.time, np.ceil(100 * split.time.drop(3)))
        assert_array_equal(rows.event, split.event.drop(3))


@pytest.mark.parametrize(
    "term",
    [
        "I(v > 0)",
        "C(v != 1)",
        "v.isin([1])",
        "np.digitize(v, [2])",
        "np.where(v > 2, 1, 0)",
        "high(v)",
        "I(v > 2).fillna(True)",
    ],
)
def test_a_comparison_with_a_missing_value_stays_missing(frame, term):
    def high(v):
        return np.where(v > 2, 1, 0)

    rows = views.times(
        read_follow_up(f"Surv(time, event) ~ {term}", frame.assign(v=frame.k.drop([5, 8])))
    )
    assert rows.notes == ("Dropped 2 rows for missing values in 'v' (2).",)


def test_rows_that_a_users_function_fills_in_are_counted(split):
    notes = views.times(read_follow_up("Surv(first(death, last), event) ~ x", split)).notes
    assert "Kept 15 rows where 'death' is missing, since first(death, last) gives" in notes[1]


def test_a_code_may_be_made_missing(frame):
    for term in "np.where(k == 4, np.nan, k)", "k.replace(4, np.nan)", "k.where(k < 4)":
        assert_array_equal(
            views.times(read_follow_up(f"Surv(time, event) ~ {term}", frame)).x[:, 0],
            frame.k[frame.k < 4],
        )


def test_new_data_may_be_missing_where_the_fits_could(split):
    data = split.assign(g=split.g.mask(split.k == 0, " "), flag=(split.x > 0).where(split.k > 0))
    right = "death.fillna(last) + C(g.fillna('unknown')) + I(flag | (k == 0))"
    rows = views.times(read_follow_up(f"Surv(time, event) ~ {right}", data))
    assert rows.n_dropped == 1
    assert "C(g.fillna('unknown'))[T.unknown]" in rows.design.names
    loaded = json.loads(json.dumps(encode(rows.design)), object_hook=decode)
    for design in rows.design, loaded:
        assert_array_equal(design.matrix(data.drop(3)), rows.x)
        with pytest.raises(DataError, match=r"fillna\(last\)' is missing in the new data \(row 3"):
            design.matrix(data)


def test_a_summary_may_fill_in(frame):
    rows = views.times(
        read_follow_up("Surv(time, event) ~ v.fillna(v.median())", frame.assign(v=frame.x.drop(7)))
    )
    assert rows.x[7, 0] == frame.x.drop(7).median()


def test_a_blank_level_leaves_the_order_of_the_others(frame):
    g = pd.Categorical(frame.g.replace("b", " "), ["c", " ", "a"])
    rows = views.times(read_follow_up("Surv(time, event) ~ C(g.fillna('c'))", frame.assign(g=g)))
    assert rows.design.names == ("C(g.fillna('c'))[T.a]",)
    assert_array_equal(rows.x[:, 0], frame.g == "a")


@pytest.mark.parametrize("event", ["np.sqrt(k - 1) > 1", "np.sqrt(k - 1).between(1.1, 9)"])
def test_a_comparison_with_a_computed_nan_is_missing(frame, event):
    rows = views.times(read_follow_up(f"Surv(time, {event}) ~ x", frame))
    assert_array_equal(rows.event, frame.k[frame.k > 0] > 2)
    assert rows.n_dropped == 12


@pytest.mark.parametrize("summary", ["np.median(v)", "np.quantile(v, 0.5)"])
@pytest.mark.parametrize("column", ["v", "x"])
def test_a_summary_that_cannot_skip_missing_values_drops_their_rows(frame, summary, column):
    data, x = frame.assign(v=frame.x.drop(7)), frame.x.drop(7)
    rows = views.times(read_follow_up(f"Surv(time, {column} > {summary}) ~ z", data))
    assert_array_equal(rows.event, x > x.median())
