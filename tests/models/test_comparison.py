import csv
import io
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import jaxsurv as js

ODD = ["<b>", "50%_x", "$a$", "=1+1", "a|b*c*", "\\input{x}"]


def made(coef, se, **fields):
    """A result with these numbers, which needs no fit."""
    coef = pd.Series(coef, dtype=float).rename_axis("term")
    result = js.Result(
        model="aft",
        formula="",
        options={},
        coef=coef,
        cov=pd.DataFrame(np.eye(len(coef)) * se**2, coef.index, coef.index),
        converged=True,
        iterations=1,
        n_rows=1200,
        n_subjects=600,
        n_events=70,
        n_dropped=0,
        draws=pd.DataFrame(),
        notes=(),
        details={},
        _title="",
        _ratio="time ratio",
        _influence=pd.DataFrame(),
        _terms={},
    )
    return replace(result, **fields)


def test_terms_line_up_and_each_scale_is_named():
    cox = made({"age": -0.5}, 0.1, model="cox", _ratio="hazard ratio", notes=("Dropped 1 row.",))
    assert str(js.compare([made({"trt": 1, "age": 0}, 0.5), cox])).splitlines() == [
        "                           aft       p                      cox        p",
        "trt        1.00 (0.0200, 1.98)  0.0455",
        "age       0.00 (-0.980, 0.980)  1.0000  -0.500 (-0.696, -0.304)  <0.0001",
        "estimate        log time ratio                 log hazard ratio",
        "rows                     1,200                            1,200",
        "subjects                   600                              600",
        "events                      70                               70",
        "",
        "In parentheses: 95% confidence limits.",
        "cox: Dropped 1 row.",
    ]


def test_ratios_and_level():
    table = js.compare({"a": made({"x": np.log(2)}, 0.5)}, ratios=True, level=0.9)
    assert "2.00 (0.879, 4.55)" in str(table)
    assert "90% confidence" in str(table)
    with pytest.raises(ValueError, match="no ratio in 'aft'"):
        js.compare([made({"x": 1}, 1, _ratio="")], ratios=True)


def test_equal_names_and_failed_fits_stay_visible():
    text = str(js.compare([made({"p": 1}, 1), made({"p": np.nan}, np.nan, converged=False)]))
    assert "aft (1)" in text
    assert "NaN (NaN, NaN)" in text
    assert "aft (2) did not converge" in text


@pytest.fixture(params=["one fit", "several"])
def odd(request):
    fit = made(dict.fromkeys(ODD, -1 / 3), 1)
    return fit if request.param == "one fit" else js.compare({"=<i>": fit, "b": fit})


@pytest.mark.parametrize("style", ["html", "markdown"])
def test_names_stay_text_in_a_page(odd, style):
    page = odd.table(style)
    if style == "markdown":
        page = MarkdownIt().enable("table").render(page)
    body = ElementTree.fromstring(f"<div>{page.replace('<br>', '')}</div>").find(".//tbody")
    assert [row[0].text for row in body][: len(ODD)] == ODD


def test_names_stay_text_in_latex(odd):
    names = {line.split(" & ")[0] for line in odd.table("latex").splitlines()}
    assert names >= {
        r"\textless{}b\textgreater{}",
        r"50\%\_x",
        r"\$a\$",
        r"\textbackslash{}input\{x\}",
    }
    assert "$-$0.333" in odd.table("latex")


def test_csv_has_every_digit_and_no_formula(odd):
    header, *rows = csv.reader(io.StringIO(odd.table("csv")))
    assert [row[0] for row in rows] == [name.replace("=", "'=") for name in ODD]
    assert not any(name.startswith("=") for name in header)
    assert float(rows[0][1]) == -1 / 3


@pytest.mark.parametrize("fits", [[], {"a": 1}, "aft"])
def test_what_is_no_fit_is_refused(fits):
    with pytest.raises(ValueError, match="fitted regressions"):
        js.compare(fits)
