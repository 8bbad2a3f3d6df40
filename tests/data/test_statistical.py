import io
import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from jaxsurv import DataError, DataWarning, read
from jaxsurv.data import views
from jaxsurv.data.columns import as_codes
from jaxsurv.data.follow_up import read_follow_up


@pytest.fixture
def saved(tmp_path):
    def save(kind, table, **options):
        path = tmp_path / f"data.{kind}"
        getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(table), str(path), **options)
        return path

    return save


@pytest.mark.parametrize("version", [5, 8])
def test_short_rows_that_end_in_blanks_are_all_read(saved, version):
    for n in range(1, 25):
        table = {"time": np.arange(n) + 1.0, "why": ["death from any cause"] + [""] * (n - 1)}
        found = read(saved("xport", table, file_format_version=version))
        assert found["time"].tolist() == table["time"].tolist()
        assert found["why"].isna().sum() == n - 1


@pytest.mark.parametrize("version", [5, 8])
def test_a_member_must_be_named_if_there_are_two(saved, version):
    def member(name, table):
        return saved("xport", table, table_name=name, file_format_version=version).read_bytes()

    both = member("ADSL", {"age": [50.0, 60]}) + member("ADTTE", {"AVAL": [1.0, 0, 3]})[240:]
    with pytest.raises(DataError, match="members are 'ADSL', 'ADTTE'"):
        read(io.BytesIO(both))
    assert read(io.BytesIO(both), sheet="ADSL").to_dict("list") == {"age": [50, 60]}
    assert read(io.BytesIO(both), sheet="ADTTE").to_dict("list") == {"AVAL": [1, 0, 3]}


def test_a_transport_file_cut_between_records_is_refused(saved):
    raw = saved("xport", {name: np.arange(8.0) + 1 for name in "abc"}).read_bytes()
    with pytest.raises(DataError, match="ends within a row"):
        read(io.BytesIO(raw[:-80]))


@pytest.mark.parametrize(("word", "encoding"), [("é±", None), ("да", "cp1251")])
def test_a_transport_file_may_have_any_encoding(saved, word, encoding):
    raw = saved("xport", {"a": [1.0, 2], "g": ["@@", "b"], "blank": ""}).read_bytes()
    raw = raw.replace(b"@@", word.encode(encoding or "cp1252"))
    assert read(io.BytesIO(raw), encoding=encoding)["g"].tolist() == [word, "b"]


def test_an_old_stata_file_may_have_any_encoding(saved):
    raw = saved("dta", {"g": ["@@", "b"]}, version=12).read_bytes()
    raw = raw.replace(b"@@", "ЃЌ".encode("cp1251"))
    with pytest.raises(DataError, match="its encoding is unknown"):
        read(io.BytesIO(raw))
    assert read(io.BytesIO(raw), encoding="windows_1251")["g"].tolist() == ["ЃЌ", "b"]


@pytest.mark.parametrize(("name", "n"), [("deleted", 36), ("deleted_compressed", 3)])
def test_deleted_observations_stay_deleted(shared, name, n):
    assert len(read(shared / "files" / f"{name}.sas7bdat")) == n


@pytest.mark.parametrize(
    ("kind", "options"), [*(("dta", {"version": v}) for v in range(8, 16)), ("por", {})]
)
def test_every_version_is_known(saved, kind, options):
    table = {"A": [1.5, 0.0], "G": ["a", "b"]}
    assert read(saved(kind, table, **options)).to_dict("list") == table


@pytest.mark.parametrize(
    ("kind", "shown", "number", "expected"),
    [
        *(("dta", shown, 366, "1961-01-01") for shown in ["%td", "%tdDD/NN/CCYY", "%-td", "%d"]),
        ("dta", "%tcDDmonCCYY_HH:MM", 90_000_000, "1960-01-02 01:00"),
        ("dta", "%tw", 53, "1961-01-08"),
        ("dta", "%tm", -1, "1959-12-01"),
        ("dta", "%tq", 5, "1961-04-01"),
        ("dta", "%th", 3, "1961-07-01"),
        ("dta", "%ty", 1999, "1999-01-01"),
        *(("xport", shown, 366, "1961-01-01") for shown in ["DATE9.", "E8601DA.", "MONYY7."]),
        ("xport", "DATETIME20.", 90_000, "1960-01-02 01:00"),
        *(("sav", shown, 86_400 * 18, "1582-11-01") for shown in ["EDATE10", "MOYR8"]),
        ("xport", "TIME8.", 90_000, pd.Timedelta(hours=25)),
        ("sav", "DTIME12", 90_000, pd.Timedelta(hours=25)),
    ],
)
def test_dates_and_durations(saved, kind, shown, number, expected):
    found = read(saved(kind, {"d": [number, None], "x": 1.0}, variable_format={"d": shown}))["d"]
    assert found[1] == (pd.Timestamp(expected) if isinstance(expected, str) else expected)
    assert found[2] is pd.NaT


def test_a_date_out_of_range_is_not_called_damage(saved):
    with pytest.raises(DataError, match="formatted as a date"):
        read(saved("dta", {"d": [1e12]}, variable_format={"d": "%td"}))


@pytest.mark.parametrize(
    ("kind", "code", "options"),
    [
        ("dta", "a", {"missing_user_values": {"age": ["a"]}}),
        ("sav", 999, {"missing_ranges": {"age": [999]}}),
    ],
)
def test_a_column_is_a_factor_only_if_all_its_values_have_labels(saved, kind, code, options):
    table = {"age": [50, code, 60, 70], "visits": [0, 1, 2, 0], "stage": [3, 1, None, 2]}
    labels = {"age": {code: "refused"}, "visits": {0: "none"}}
    labels["stage"] = {1: "mild", 2: "bad", 3: "bad", 4: "unused"}
    data = pickle.loads(
        pickle.dumps(read(saved(kind, table, variable_value_labels=labels, **options)))
    )
    np.testing.assert_array_equal(data["age"].to_numpy(), [50, np.nan, 60, 70], strict=True)
    assert data["visits"].tolist() == [0, 1, 2, 0]
    assert list(data["stage"].cat.categories) == ["mild", "bad (2)", "bad (3)"]
    np.testing.assert_array_equal(as_codes(data.merge(data[["age"]])["stage"]), [3, 1, np.nan, 2])


@pytest.mark.parametrize("writer", ["to_stata", "to_parquet"])
def test_ids_that_single_precision_has_rounded_are_refused(frame, tmp_path, writer):
    getattr(frame.assign(id=(frame.id + 123_456_789).astype("float32")), writer)(tmp_path / "a")
    with pytest.raises(DataError, match="'id' holds floats so large"):
        views.times(read_follow_up("Surv(time, event) ~ x", read(tmp_path / "a"), cluster="id"))


def test_a_stata_file_cut_within_its_labels_does_not_pass_for_numbers(saved):
    def content(version):
        labels = {"g": {1: "a", 2: "b", 3: "c"}}
        return saved("dta", {"g": [1, 2, 3]}, variable_value_labels=labels, version=version)

    for version in 12, 14:
        assert read(content(version))["g"].tolist() == ["a", "b", "c"]
    with pytest.raises(DataError, match="ends within its value labels"):
        read(io.BytesIO(content(14).read_bytes()[:-40]))
    with pytest.warns(DataWarning, match="lacks the value labels that it names for 'g'"):
        assert read(io.BytesIO(content(12).read_bytes()[:-3]))["g"].tolist() == [1, 2, 3]
