import datetime
import decimal
import json
import uuid

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from jaxsurv.errors import DataError
from jaxsurv.models.aft import AFT
from jaxsurv.storage.files import decode, encode


def again(value):
    return json.loads(json.dumps(encode(value), allow_nan=False), object_hook=decode)


@given(arrays.arrays(arrays.floating_dtypes(endianness="="), arrays.array_shapes(min_dims=0)))
def test_floats_come_back_exactly(array):
    assert_array_equal(again(array), array, strict=True)
    assert_array_equal(again(array.T), array.T, strict=True)


DAYS = pd.date_range("2024-03-30", periods=3)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(9, 0, -3, name="line"),
        pd.Index([2**63 + 1, 2**63 + 2, 0]),
        pd.Index([10**30, "7", 7], name=("a", 1)),
        pd.Index(["p10", "$", "é"]),
        pd.Index([2**62 + 1, None, 3], dtype="Int64"),
        pd.Index([0.1, np.nan, -np.inf]),
        pd.Index([(1, "a"), None, pd.NA], tupleize_cols=False),
        pd.Index([uuid.UUID(int=1), decimal.Decimal("1.10"), b"\xff"]),
        pd.Index([datetime.time(8), pd.Timedelta(1), pd.NaT]),
        pd.Index(DAYS.date),
        pd.CategoricalIndex(["b", "a", "b"], ["b", "c", "a"], ordered=True),
        pd.CategoricalIndex(pd.cut([1, 5, 9], [0, 2.5, 10])),
        pd.MultiIndex.from_arrays([["x", "x", "y"], DAYS], names=["site", None]),
        DAYS.insert(1, pd.NaT)[:3],
        DAYS.tz_localize("Europe/Oslo"),
        DAYS - DAYS[0],
        DAYS.to_period("D"),
    ],
)
def test_any_labels_come_back_as_an_index_and_as_a_column(index):
    frame = pd.DataFrame({"a": index.to_flat_index(), 0: [True, False, True]}, index)
    assert_frame_equal(again(frame), frame, check_exact=True, check_freq=False)


def test_a_dict_cannot_pass_for_a_tagged_value():
    value = {"$": "Design", "nested": {1: (np.inf, np.float32(0.5), [None])}}
    assert again(value) == value


def test_what_the_format_lacks_is_refused():
    with pytest.raises(DataError, match="holds a complex"):
        encode(pd.Index([1j, "a"]))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    columns = {"time": rng.random(90), "x": rng.random(90) + 1, "k": np.arange(90) % 3}
    frame = pd.DataFrame(columns).assign(event=1, g=rng.choice(["a", "Crohn's", "c"], 90))
    return frame.assign(band=pd.cut(frame.x, 3), flag=frame.x > 1.3)


@pytest.mark.parametrize(
    "right",
    [
        "C(k) * center(x) + g",
        "g:x + flag",
        "band + C(k, contr.sum)",
        'bs(x, df=4) + C(g, contr.treatment("Crohn\'s"))',
        "cr(x, df=3, constraints='center') + C(k, levels=[2, 1, 0])",
        "poly(x, 2):flag + scale(np.log(x + k))",
        "I(x**2 / 10**3) + sqrt(k) + I(g.isin(['a']) & ~(x > 1.5))",
        "C(np.where(x > 1.5, 'high', 'low')) + 2:x",
    ],
)
def test_a_design_codes_a_few_new_rows_as_the_fit_did(data, right):
    rows = AFT().read(f"Surv(time, event) ~ {right}", data)
    design = again(rows.design)
    assert_array_equal(design.matrix(data.head(2)), rows.design.matrix(data.head(2)))
    assert encode(design) == encode(rows.design)


@pytest.mark.parametrize(
    "code",
    [
        "open('ran', 'w')",
        "__import__('os')",
        "np.load('file', allow_pickle=True)",
        "np.log.__self__",
        "_column0_.to_csv('ran')",
        "_column0_.apply('to_csv').clip(0)",
        "[x for x in _column0_]",
        "(lambda: 0)()",
        "f'{_column0_}'",
        "center(_column0_, _state={})",
        "bs(_column0_, **{})",
        "center(_column0_ == '\") or print(1) #')",
        "I(center)(_column0_ == '\") or print(1) #')",
        "I(_column0_ == '`')",
        "I(_column0_ + 9**9**9)",
        "I(str(1) * 999999999999)",
        "I(I('a') * 999999999999)",
        "I([0] * 10**12)",
    ],
)
def test_stored_code_outside_the_list_is_refused(data, code):
    stored = encode(AFT().read("Surv(time, event) ~ x", data).design)
    stored["spec"]["terms"][1] = [code]
    with pytest.raises(DataError, match="a saved formula may not"):
        json.loads(json.dumps(stored), object_hook=decode)


@pytest.mark.parametrize("spec", ["print(1)", ["print(1)"], {"rhs": "print(1)"}])
def test_text_cannot_stand_in_for_the_checked_terms(data, spec):
    stored = encode(AFT().read("Surv(time, event) ~ x", data).design) | {"spec": spec}
    with pytest.raises(DataError, match="not in the form"):
        json.loads(json.dumps(stored), object_hook=decode)
