import gzip

import pandas as pd
import pytest

from jaxsurv.data.files import read
from jaxsurv.errors import DataError

CLEAN = "id,time,group\n1,1.5,été\n2,NA,None\n3,1.234,b c\n"


@pytest.fixture
def read_text(tmp_path):
    def write_and_read(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path)

    return write_and_read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.replace(",", separator) for separator in ["\t", ";", "|", " , "]),
        *(CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
        *(CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\n\n", ",,\n", "\n,,\n"]),
        *(CLEAN.replace("NA", missing) for missing in ["", ".", "#N/A", "-", "?", "none"]),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("b c", '"b c"').replace(",", "  "),
        "sep=;\n" + CLEAN.replace(",", ";"),
    ],
)
def test_spellings_of_one_table(read_text, content):
    expected = {"id": [1, 2, 3], "time": [1.5, None, 1.234], "group": ["été", "None", "b c"]}
    found = read_text(content).reset_index(drop=True)
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected), check_exact=True)


def test_rows_are_labelled_by_their_line(read_text):
    assert list(read_text("\na,b\n1,2\n\n3,4\n").index) == [3, 5]


def test_distinct_ids_stay_distinct(read_text):
    data = read_text(f"a,b,c\n07,{2**55},{10**20}\n7,{2**55 + 1},{10**20 + 1}\n8,,1\n")
    assert data.nunique().tolist() == [3, 2, 3]


def test_booleans_and_row_names(read_text):
    data = read_text('"","dead"\n"1",TRUE\n"2",FALSE\n"3",NA\n')
    assert data["dead"].tolist() == [True, False, pd.NA]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        (CLEAN + "4,5\n", "line 5 has 2 cells"),
        (CLEAN + "4,5,5,a\n", "line 5 has 4 cells"),
        ("a,b,a\n1,2,3\n", "repeats 'a'"),
        ("1,2\n3,4\n", "must name the columns"),
        ("My study\n" + CLEAN, "title"),
        ("My study,,\n" + CLEAN, "title"),
        (CLEAN + CLEAN, "line 5 repeats the header"),
        (CLEAN + "Total,2.7,\n", "totals"),
        (CLEAN.replace("été", '"été'), "line 2.*quote"),
        ('a,b\n1,"1,234"\n2,999\n', "'1,234' in column 'b', line 2"),
        ("a;b\n1,5;1.234\n2,5;999\n", "'1.234' in column 'b'"),
        (gzip.compress(CLEAN.encode()), "not a text file"),
        (b"PK\x03\x04\x14\x00", "not a text file"),
    ],
)
def test_a_bad_file_is_explained(read_text, content, message):
    with pytest.raises(DataError, match=message):
        read_text(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv: No such file"):
        read(tmp_path / "absent.csv")
