"""No part of a formula is ignored, or read as something else."""

import math
import pickle
import re
import warnings
from math import log  # noqa: F401  (an import must not displace the log of formulas)

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special  # noqa: F401  (a formula calls it)

from jaxsurv import DataError, DataWarning
from jaxsurv.data import views
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.data.formula import parse
from jaxsurv.storage.files import encode

COLUMNS = pd.Index(["time", "event", *"abcdef"])


def rows_of(right, data):
    return views.times(read_follow_up(f"Surv(time, event) ~ {right}", data))


def terms_of(right):
    parsed = parse(f"Surv(time, event) ~ {right}", COLUMNS)
    return [parsed.names.restore(str(term)) for term in parsed.terms]


def random_tree(rng, depth):
    """A right side as nested tuples of an operator and its operands."""
    if depth == 0 or rng.random() < 0.2:
        return str(rng.choice([*"abcdefabcdef", "log(a)", "I(b**2)", "C(c)", "2", "1"]))
    sign = str(rng.choice([*"+++-**::/^"]))
    right = str(rng.integers(2, 4)) if sign == "^" else random_tree(rng, depth - 1)
    return sign, random_tree(rng, depth - 1), right


def written(tree, rng):
    if isinstance(tree, str):
        return tree
    a, b = (
        written(x, rng) if isinstance(x, str) or rng.random() < 0.3 else f"({written(x, rng)})"
        for x in tree[1:]
    )
    return f"{a}{rng.choice(['', ' '])}{tree[0]}{rng.choice(['', ' '])}{b}"


def test_a_right_side_has_formulaics_terms_or_is_refused():
    rng, accepted = np.random.default_rng(0), 0
    for _ in range(1500):
        right = written(random_tree(rng, 3), rng)
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                found = terms_of(right)
        except DataError:
            continue
        # formulaic groups a power of a power to the right, and refuses x + 2:x a step before we do.
        if not re.search(r"\^ ?\d ?\^|: ?[12]|[12] ?:", right):
            assert found[1:] == [str(t) for t in formulaic.Formula(right) if t != "1"], right
            accepted += 1
    assert accepted > 300


def test_without_any_one_operand_the_terms_differ():
    """Only + may repeat what is already there."""
    rng, checked = np.random.default_rng(1), 0
    for _ in range(1000):
        tree = random_tree(rng, 2)
        if isinstance(tree, str) or tree[0] == "+":
            continue
        sign, a, b = (
            tree[0],
            *(x if isinstance(x, str) else f"({written(x, rng)})" for x in tree[1:]),
        )
        try:
            whole, parts = set(terms_of(f"{a} {sign} {b}")), [set(terms_of(a))]
        except (DataError, DataWarning):
            continue
        if sign in "*:/" and b != "2":
            parts.append(set(terms_of(b)))
        if (sign, b) != ("-", "1"):  # there is no intercept to remove
            assert whole not in parts, (a, sign, b)
            checked += 1
    assert checked > 150


@pytest.mark.parametrize(
    ("right", "meant"),
    [
        ("log(z)^2", lambda d: np.log(d.z) ** 2),
        ("np.log(z)**2", lambda d: np.log(d.z) ** 2),
        ("(z)^0.5", lambda d: d.z**0.5),
        ("{z + 1}^3", lambda d: (d.z + 1) ** 3),
        ("(x*z)^2", lambda d: (d.x * d.z) ** 2),
        ("x*x", lambda d: d.x**2),
        ("x:z:x", lambda d: d.x * d.z * d.x),
        ("x*z*x", lambda d: d.x * d.z * d.x),
        ("x - (z + w)", lambda d: d.x - (d.z + d.w)),
        ("x - z*w", lambda d: d.x - d.z * d.w),
        ("x - z", lambda d: d.x - d.z),
        ("-x", lambda d: -d.x),
        ("x - 50", lambda d: d.x - 50),
        ("(x - 1):z", lambda d: d.x - 1),
        ("x / z", lambda d: d.x / d.z),
        ("x / 10", lambda d: d.x / 10),
        ("2 * x", lambda d: 2 * d.x),
        ("x > 0", lambda d: d.x > 0),
        ("z % 0.3", lambda d: d.z % 0.3),
    ],
)
def test_arithmetic_outside_a_call_is_refused_with_a_cure_that_works(frame, right, meant):
    with pytest.raises(DataError, match=r"rite I\(") as caught:
        rows_of(right, frame)
    cure = rows_of(re.search(r"rite (I\(.*?\))( for|\.$)", str(caught.value))[1], frame)
    assert_array_equal(cure.x[:, 0], meant(frame))


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("np.minimum(x, z, w)", r"np.minimum\(np.minimum\(a, b\), c\)"),
        ("log(z, w)", "another base"),
        ("np.log(z, out=w)", "overwrite"),
        ("np.clip(x, 0, 1, w)", "takes 3 values"),
        ("np.round(x, 1, w)", "takes 2 values"),
        ("np.isin(k, 1, 2)", "takes 2 values"),
        ("special.expit(x, z)", "takes 1 value"),
        ("sum(x, z)", r"I\(a \+ b\)"),
        ("min(x, z)", "np.minimum"),
        ("I(x * (10^3))", r"\*\* for a power"),
        ("I((x > 0) & (z > 1.5) == (k > 2))", "Bracket each"),
        ("I(x ^ z)", r"\*\* for a power"),
        ("I(2 ^ k.astype(int))", r"\*\* for a power"),
        ("I(0 < x < 1)", "Bracket each"),
        ("I(1 or x)", "row by row"),
        ("I(x if x > 0 else 0)", "row by row"),
        ("I(x if k == 1 | k == 2 else z)", "Bracket each"),
        ("I((x > 0) & k == 1)", "Bracket each"),
        ("I((x > 0) | (z > 1.5) == False)", "Bracket each"),
        ("I(x & z > 0)", "Bracket each"),
        ("I((x > 0) | ('a' in g))", "isin"),
        ("I(x != np.nan)", "isna"),
        ("I(g != 0)", "never equal"),
        ("I(k == '1')", "never equal"),
        ("g.isin([1, 2])", "never equal"),
        ("np.isin(k, ['1'])", "never equal"),
        ("I(np.isfinite(x) + np.where(z > 1.5, True, False))", "sum of booleans"),
        ("np.exp(x > 0)", "Multiply them by 1"),
        ("x:print(end='')", "returns nothing"),
    ],
)
def test_code_that_would_mislead_is_refused(frame, code, message):
    before = frame.copy()
    with pytest.raises(DataError, match=message):
        rows_of(code, frame)
    if ":" not in code:
        with pytest.raises(DataError, match=message):
            views.times(read_follow_up(f"Surv(time, {code}) ~ x", frame))
    pd.testing.assert_frame_equal(frame, before)


def test_code_that_only_looks_misleading_is_read(frame):
    data = frame.assign(band=np.resize(["(0,10]", "a + b) # ~"], 60))
    right = "I(((x > 0) & (z > 1.5)) == (k > 2)) + np.round(x, 1) + k.isin([1]).astype(float)"
    rows = rows_of(
        f"{right} + C(band, contr.treatment('(0,10]')) + I(band == 'a + b) # ~'):w", data
    )
    odd = data.index % 2
    expected = [((data.x > 0) & (data.z > 1.5)) == (data.k > 2), data.x.round(1), data.k == 1]
    assert_array_equal(rows.x.T, [*expected, odd, odd * data.w])


@pytest.mark.parametrize(
    ("right", "terms"), [("a - -b", "a b"), ("a + b - +b", "a"), ("- -a - - -1", "a")]
)
def test_signs_in_a_row_multiply_out(right, terms):
    assert terms_of(right)[1:] == terms.split()


@pytest.mark.parametrize(
    ("code", "meant"),
    [
        ("b & c == True", lambda d: d.b & d.c),
        ("1 == c | b", lambda d: d.b | d.c),
        ("b | c & k > 0", lambda d: d.b | (d.c & (d.k > 0))),
        ("(b & c) == False", lambda d: ~(d.b & d.c)),
        ("b if x.max() > 0 and not c.all() else c", lambda d: d.b),
        ("b if 'x' in ['y', 'z'] else c", lambda d: d.c),
    ],
)
def test_python_that_means_what_it_seems_to_is_read(frame, code, meant):
    data = frame.assign(b=frame.x > 0, c=frame.z > 1.5)
    rows = rows_of(f"I({code})", data)
    assert_array_equal(rows.x[:, 0], meant(data))
    assert_array_equal(read_follow_up(f"Surv(time, {code}) ~ x", data).event, meant(data))


def test_a_missing_value_cannot_turn_the_test_of_an_if(frame):
    rows = rows_of("I(x if (w > 0).all() else z)", frame.assign(w=frame.w.drop(0)))
    assert_array_equal(rows.x[:, 0], frame.x[1:])


def test_nesting_is_as_in_r():
    assert terms_of("a/b/c") == ["1", "a", "a:b", "a:b:c"]
    assert terms_of("a + b %in% c") == ["1", "a", "c:b"]
    assert terms_of("(a + b) %in% (c + d)") == ["1", "c:d:a", "c:d:b"]


@pytest.mark.parametrize(
    ("right", "terms"),  # attr(terms(~ right), "term.labels") in R
    [
        ("a * (a + b)", "a b a:b"),
        ("a : (a + b)", "a a:b"),
        ("a*b + a*c", "a b c a:b a:c"),
        ("(a + b - 1) + (0 + c)", "a b c"),
        ("a + + b + -1", "a b"),
    ],
)
def test_overlapping_terms_and_intercepts_are_as_in_r(right, terms):
    assert terms_of(right)[1:] == terms.split()


@pytest.mark.parametrize(("right", "terms"), [("a + b - a:b", "a b"), ("a * (a * b)", "a b a:b")])
def test_an_interaction_without_effect_gives_rs_terms_and_a_warning(right, terms):
    with pytest.warns(DataWarning, match="In the formula's a") as caught:
        assert terms_of(right)[1:] == terms.split()
    assert caught[0].filename == __file__


def test_a_slash_before_groups_cannot_be_a_division(frame):
    slopes = [frame.x * (frame.g == level) for level in "bc"]
    assert_array_equal(rows_of("x / g", frame).x.T, [frame.x, *slopes])
    treated = frame.k % 2
    assert_array_equal(rows_of("x / k", frame.assign(k=treated)).x.T, [frame.x, frame.x * treated])


def test_exclusive_or_of_booleans_and_a_function_as_an_argument(frame):
    rows = rows_of("I((x > 0) ^ (k > 2)) + z.pipe(log) + w.transform(sqrt)", frame)
    expected = [(frame.x > 0) != (frame.k > 2), np.log(frame.z), np.sqrt(frame.w)]
    assert_array_equal(rows.x.T, expected)


def test_a_dot_is_every_column_with_no_other_use(frame):
    rows = views.times(
        read_follow_up("Surv(time, event == 1) ~ .", frame, cluster="id", weights="w")
    )
    assert list(rows.design.terms) == ["x", "z", "k", "g"]
    rows = views.times(read_follow_up("Surv(time, event) ~ . - id - k", frame, cluster="id"))
    assert list(rows.design.terms) == ["x", "z", "g", "w"]
    data = frame.assign(id=None).rename(columns={"z": "IL-6"})
    assert list(rows_of("x * (. - id - w - g - k)", data).design.terms) == ["x", "IL-6", "x:IL-6"]
    rows = views.at_risk(
        read_follow_up("Surv(time, event) ~ .", frame, cluster="id", strata=["g", "k"], random="z")
    )
    assert (rows.design.names, rows.n_second) == (("x", "w", "z"), 1)
    data = frame[["time", "event", "x"]].assign(id=frame.index, status=frame.k)
    rows = views.histories(
        read_follow_up("Surv(time, event) ~ .", data, id="id", terminal="status == 2")
    )
    assert rows.design.names == ("x",)


def ns(x):
    return np.column_stack([x, x**2])


def test_the_users_functions_are_visible_and_stay_with_the_fit(frame):
    def scale(x):
        return x / 7

    formula = "Surv(scale(time), event) ~ special.expit(x) + scale(w) + log(z) + k.map(math.sqrt)"
    (rows,) = [views.times(read_follow_up(formula, data)) for data in [frame]]
    expected = [1 / (1 + np.exp(-frame.x)), frame.w / 7, np.log(frame.z), frame.k.map(math.sqrt)]
    assert rows.design.names == tuple(formula.split(" ~ ")[1].split(" + "))
    assert_allclose(rows.x.T, expected, rtol=1e-14)
    assert_array_equal(rows.time, frame.time / 7)
    assert_array_equal(rows.design.matrix(frame.head(2)), rows.x[:2])
    again = pickle.loads(pickle.dumps(rows_of("ns(x)", frame).design))
    assert_array_equal(again.matrix(frame), ns(frame.x))


def test_a_saved_fit_holds_no_function_of_the_users(frame):
    def scale(x):  # a name that a saved formula may hold
        return x / 7

    with pytest.raises(DataError, match="function of your own"):
        encode(views.times(read_follow_up("Surv(time, event) ~ scale(x)", frame)).design)
    design = views.times(read_follow_up("Surv(scale(time), event) ~ x", frame)).design
    assert encode(design)["stand_ins"]["functions"] == {}


@pytest.mark.parametrize(
    "right",
    ["np.exp(age)", "age.fillna(0)", "I(x * age.clip(0))", "frame.x.abs()", "x:dose.round()"],
)
def test_a_variable_of_the_users_is_never_taken_for_a_column(frame, right):
    age, dose = frame.x, np.float64(2)  # noqa: F841
    with pytest.raises(DataError, match=r"no column '(age|frame\.x|dose)'"):
        views.times(read_follow_up(f"Surv(time, event) ~ {right}", frame))


@pytest.mark.parametrize(
    "right",
    [
        *("factor(k)", "relevel(g, 'b')", "rcs(x)", "ifelse(x > 0, 1, 0)", "pmin(x, z)"),
        *("is.na(x)", "I(k %in% c(1, 2))", "log(z, 2)", "min(x, z)", "sum(x, z)"),
        *("np.maximum(x, z, w)", "I((x > 0) + (z > 1.5))", "I(k in [1, 2])", "I(x != np.nan)"),
    ],
)
def test_the_code_in_a_remedy_runs(frame, right):
    with pytest.raises(DataError) as caught:
        rows_of(right, frame)
    rng = np.random.default_rng(0)
    data = frame.assign(**{name: rng.uniform(1, 3, 60) for name in ["a", "b", "c", "base"]})
    data = data.assign(condition=frame.x > 0, status=frame.k, x=(frame.k + 1).drop(3))
    cure = re.split(r"[Ww]rite ", str(caught.value))[1]
    cure = re.split(r" (?:or|for|to) |\.$", cure)[0].replace('"level"', "2")
    assert rows_of(cure if cure.endswith(")") else f"I({cure})", data).x.size
