import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsurv import datasets
from jaxsurv.data import views
from jaxsurv.data.design import check_rank
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.errors import DataError


def rows_of(right, data):
    return views.times(read_follow_up(f"Surv(time, event) ~ {right}", data))


@pytest.mark.parametrize(
    "right",
    [
        "z + x",
        "z*g + g:x",
        "C(k) + np.log(z) + I(x**2)",
        "C(g, contr.treatment('b')):z + C(k, contr.sum)",
        "C(g, levels=['c', 'b', 'a']) + scale(x)",
        "bs(x, df=4) + center(z)",
        "cr(x, df=3, constraints='center') + poly(z, 2)",
        "C(x > 0) + I(g == 'a') + {z + 1}",
    ],
)
def test_the_matrix_is_formulaics_and_survives_pickling(frame, right):
    rows = rows_of(right, frame)
    expected = formulaic.model_matrix(right, frame).iloc[:, 1:]
    assert rows.design.names == tuple(expected.columns)
    assert sum(rows.design.terms.values(), ()) == rows.design.names
    assert_array_equal(rows.x, expected.to_numpy(float))
    loaded = pickle.loads(pickle.dumps(rows.design))
    assert_allclose(loaded.matrix(frame.iloc[[8, 5]]), rows.x[[8, 5]], rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("right", ["C(g) + x - 1", "0 + C(g) + x", "C(g) + x + z - z"])
def test_coding_is_always_as_with_an_intercept(frame, right):
    assert rows_of(right, frame).design.terms == {
        "C(g)": ("C(g)[T.b]", "C(g)[T.c]"),
        "x": ("x",),
    }


@pytest.mark.parametrize(
    "name", ["ph.ecog", "center", "C", "größe", "`tumour size`", "`IL-6`", "`class`", "`a~b (c)`"]
)
def test_any_name_works_anywhere(frame, name):
    plain = name.strip("`")
    data = frame.assign(**{plain: frame.k + 1})
    formula = "Surv({0}, {0} > 2) ~ {0} + np.log({0}) + C({0} > 3) + center({0}):x"
    rows, expected = (
        views.times(read_follow_up(formula.format(name), data)),
        views.times(read_follow_up(formula.format("v"), frame.assign(v=frame.k + 1))),
    )
    assert_array_equal(rows.x, expected.x)
    assert_array_equal(rows.time, expected.time)
    assert rows.design.names[:2] == (plain, f"np.log({name})")


def test_small_integers_do_not_overflow(frame):
    data = frame.assign(k=(frame.k * 30).astype("int8"))
    assert_array_equal(rows_of("I(k**2)", data).x[:, 0], (frame.k * 30) ** 2)


def test_exp10_is_a_power_of_ten(frame):
    assert_array_equal(rows_of("exp10(k)", frame).x[:, 0], 10.0**frame.k)


def test_a_listed_level_with_no_rows_gets_no_term(frame):
    assert rows_of("C(g, levels=['d', 'c', 'b', 'a'])", frame).x.shape[1] == 2


def test_dates_may_be_turned_into_numbers_in_the_formula(frame):
    entry = pd.Timestamp("2020-01-01")
    data = frame.assign(entry=entry, end=entry + pd.to_timedelta(frame.k + 1, unit="D"))
    rows = views.times(read_follow_up("Surv((end - entry).dt.days, event) ~ I(end.dt.day)", data))
    assert_array_equal(rows.time, frame.k + 1)
    assert_array_equal(rows.design.matrix(data)[:, 0], frame.k + 2)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e9, 0), (1e-9, 0), (1, 1e6), (1e-4, 1e6)])
def test_rank_does_not_depend_on_units(frame, scale, shift):
    data = frame.assign(x=frame.x * scale + shift, both=frame.x + 2 * frame.z, flat=scale + shift)
    assert rows_of("x + z + g", data).x.shape == (60, 4)
    with pytest.raises(DataError, match="'both' is a linear combination of 'x', 'z' in"):
        rows_of("x + g + z + both", data)
    with pytest.raises(DataError, match="'flat' is constant"):
        rows_of("x + flat", data)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("1", "no covariates"),
        ("", "no covariates"),
        ("x + . ^ 0", "whole number"),
        ("x + (z", "not closed"),
        ("x + z)", "no \\+ before it"),
        ("x + {}", "is no term"),
        ("x *- z", "term is missing"),
        ("x + z # + g", "comment"),
        ("x +", "Cannot read the formula"),
        ("x z", "Cannot read the formula"),
        ("np.log(x", "Cannot read the formula"),
        ("x | g", "cannot hold"),
        ("x ~ g", "cannot hold"),
        ("x + cluster(id)", 'cluster="id"'),
        ("x + strata(g)", 'use strata="group"'),
        ("as.factor(k)", r"Write C\(x\)"),
        ("x + offset(z)", "no offsets"),
        ("I(x^2)", r"Write \*\* for a power"),
        ("x + x^2", r"Write I\(x\*\*2\)"),
        ("I((x > 0) + (z > 1.5))", "sum of booleans"),
        ("np.where(x > 0, 'hi', 'lo')", r"C\(np.where"),
        ("nope(x)", r"nope\(x\)"),
        ("xx", "no column 'xx'. Nearest: 'x'"),
        ("C(ph.ecog)", "no column 'ph.ecog'"),
        ("np.log(k)", r"'np.log\(k\)' is infinite or undefined \(rows 0, 5"),
        ("np.sqrt(x)", "infinite or undefined"),
        ("np.log(g)", r"Cannot evaluate np.log\(g\)"),
        ("C(np.sqrt(k - 1))", r"rows 0, 5"),
        ("C(g, levels=['a', 'b'])", "leaves out 'c'"),
        ("x + C(z > 0)", r"'C\(z > 0\)' is constant"),
    ],
)
def test_a_bad_right_side_is_explained(frame, right, message):
    with pytest.raises(DataError, match=message):
        rows_of(right, frame)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, event)", "needs a ~"),
        ("Surv(time, event ~ x", "matching brackets"),
        ("time ~ x", "left side"),
        ("~ x", "left side"),
        ("Surv(time) ~ x", "left side"),
        ("Surv(*time, event) ~ x", "left side"),
        ("Surv(time, event, type='left') ~ x", "left side"),
        ("Surv(z, time, event) ~ x", "gap_aft"),
        ("Gap(time, event) ~ x", "gap_aft"),
        ("Surv(event, time) ~ x", "must be 0/1"),
        ("Surv(time, k == 1 | k == 2) ~ x", "Bracket each comparison"),
        ("Surv(time, k == 1 | 2) ~ x", "Bracket each comparison"),
        ("Surv(time, k %in% c(1, 2)) ~ x", "isin"),
        ("Surv(time, g == 'A') ~ x", "no events.*'g' holds 'b', 'a', 'c'"),
        (None, "must be a string"),
    ],
)
def test_a_bad_response_is_explained(frame, formula, message):
    with pytest.raises(DataError, match=message):
        views.times(read_follow_up(formula, frame))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": "d"}, "'g' has 'd', which is not a level"),
        ({"k": 7}, r"'C\(k\)' has 7, which is not a level"),
        ({"x": None}, "'x' is missing"),
        ({"x": "high"}, "'x' must hold numbers"),
        ({"x": np.inf}, "'x' is infinite"),
    ],
)
def test_bad_new_data_is_refused(frame, change, message):
    design = rows_of("x + g + C(k)", frame).design
    with pytest.raises(DataError, match=message):
        design.matrix(frame.iloc[:2].assign(**change))


def test_booleans_are_counted_only_when_asked(frame):
    data = frame.assign(a=frame.x > 0, b=frame.z > 1.5)
    with pytest.raises(DataError, match=r"Write 1\*a \+ b"):
        rows_of("I(a + b)", data)
    assert set(rows_of("I(1*a + b)", data).x[:, 0]) == {0, 1, 2}
    assert rows_of("(a + b + x)^2", data).x.shape[1] == 6


def test_an_event_typed_in_two_ways_is_not_censored(frame):
    data = frame.assign(status=np.resize(["dead", "alive", "Dead "], 60))
    with pytest.raises(DataError, match="differ only in case"):
        views.times(read_follow_up("Surv(time, status == 'dead') ~ x", data))
    assert (
        views.times(
            read_follow_up("Surv(time, status.isin(['dead', 'Dead '])) ~ x", data)
        ).event.sum()
        == 40
    )


def test_new_data_may_differ_in_dtype(frame):
    rows = rows_of("k + g", frame.astype({"k": "category"}))
    new = frame.assign(k=frame.k.astype(float), g=pd.Categorical(frame.g, ["c", "b", "a"]))
    assert_array_equal(rows.design.matrix(new), rows.x)


@pytest.mark.parametrize(
    "right",
    [
        "I(x - x.mean())",
        "I(x / x.std())",
        "I(x > x.median())",
        "I(z / np.amax(z))",
        "I(center(z) * center(z))",
        "I(z - z.groupby(k).transform('mean'))",
    ],
)
def test_a_summary_is_not_recomputed_from_new_data(frame, right):
    with pytest.raises(DataError, match="computed from the new data"):
        rows_of(right, frame).design.matrix(frame.iloc[:2])


def test_the_rank_is_that_of_all_rows_however_many():
    x = np.random.default_rng(0).normal(size=(20_000, 2))
    x = np.column_stack([x, x.sum(axis=1)])
    with pytest.raises(DataError, match="'c' is a linear combination of 'a', 'b'"):
        check_rank(x, ("a", "b", "c"))
    for row in 0, 10_000, -1:
        apart = x.copy()
        apart[row, 2] += 1
        check_rank(apart, ("a", "b", "c"))


@pytest.mark.parametrize("negative", ["({})", "{}-"])
def test_negatives_as_in_accounts_do_not_become_levels(frame, negative):
    data = frame.assign(x=[negative.format(k + 0.5) for k in frame["k"]])
    with pytest.raises(DataError, match="'x' must hold numbers"):
        rows_of("x", data)


@pytest.mark.parametrize("bands", [["0-", "5-", "10-"], ["<65", "65-"], ["(0,10)", "(10,20)"]])
def test_age_bands_are_levels(frame, bands):
    rows = rows_of("x", frame.assign(x=np.resize(bands, 60)))
    assert rows.x.shape[1] == len(bands) - 1


def test_the_rows_give_back_the_columns_that_they_were_coded_from():
    data = datasets.load("kidney").assign(old=lambda d: d["age"] > 50, z=np.sqrt(np.arange(76)))
    rows = rows_of("sex * age + old + bs(z, df=3)", data)
    expected = data[["age", "old", "sex", "z"]].to_numpy().tolist()
    data.loc[:, "z"] = 0.0
    assert rows.variables().sort_index(axis=1).to_numpy().tolist() == expected
    assert_allclose(rows.design.matrix(rows.variables()), rows.x, rtol=1e-12)
