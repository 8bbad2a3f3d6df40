"""Tables for a paper: what each row is called, and that its numbers are its coefficient's."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import jaxsurv as js
from jaxsurv.data.follow_up import read_follow_up
from jaxsurv.data.views import at_risk
from jaxsurv.output.tables import INDENT, format_cell
from tests.models.every import MODELS, histories
from tests.models.storage.samples import HERE
from tests.models.test_comparison import ODD, made

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"time": 1.0, "event": 1, "age": RNG.uniform(20, 80, 200)}).assign(
    sex=RNG.choice(["f", "m"], 200),
    stage=RNG.choice(["A", "B", "C"], 200),
    flag=RNG.random(200) < 0.5,
    count=RNG.integers(3, size=200),
    band=lambda d: pd.cut(d["age"], [0, 40, 60, 99]),
    odd=RNG.choice(["T.y", "a]:sex[", "x"], 200),
    **{"a:b (mg)": RNG.normal(size=200)},
)
OF_FORMAT_1 = ["additive_hazards", "aft", "cox_frailty", "gap_trend", "huang_wang", "recurrent_aft"]


def coded(right, data=DATA, **options):
    """A result with the design of this formula, whose coefficients are 1, 2, 3 and so on."""
    rows = at_risk(read_follow_up(f"Surv(time, event) ~ {right}", data, **options))
    coef = {name: k for k, name in enumerate(rows.design.names, 1)}
    return made(coef, 1, _rows=rows, _terms=rows.design.terms, notes=rows.notes)


def lines(table, style="html"):
    """Read a table back as "name | first cell", with > for an indent."""
    if style == "markdown":
        table = MarkdownIt().enable("table").render(table)
    body = ElementTree.fromstring(f"<div>{table.replace('<br>', '')}</div>").find(".//tbody")
    cells = ([cell.text or "" for cell in row[:2]] for row in body)
    return [f"{a.replace(INDENT, '> ')} | {b.removesuffix('.000')}".rstrip(" |") for a, b in cells]


CASES = {
    "C(stage) + age": "stage; > A | reference; > B | 1; > C | 2; age | 3",
    "C(stage, contr.treatment('B'))": "stage; > A | 1; > B | reference; > C | 2",
    "C(stage, contr.SAS)": "stage; > A | 1; > B | 2; > C | reference",
    "C(stage, levels=['C', 'A', 'B'])": "stage; > C | reference; > A | 1; > B | 2",
    "C(stage, contr.sum)": "stage (sum contrasts); > A | 1; > B | 2",
    "C(stage, contr.helmert)": "stage (Helmert contrasts); > B | 1; > C | 2",
    "C(count, contr.poly)": "count (polynomial contrasts); > linear | 1; > quadratic | 2",
    "C(count, [[1, 0], [0, 1], [-1, -1]])": "count; > contrast 1 | 1; > contrast 2 | 2",
    "flag + C(age > 50)": "flag | 1; age > 50; > False | reference; > True | 2",
    "band": "band; > (0, 40] | reference; > (40, 60] | 1; > (60, 99] | 2",
    "np.log(age) + I(count / 10) + `a:b (mg)`": "log(age) | 1; count / 10 | 2; a:b (mg) | 3",
    "scale(age) + poly(count, 2)": "age (per SD) | 1; count (polynomial); > degree 1 | 2; "
    "> degree 2 | 3",
    "bs(age, df=3)": "age (spline); > basis 1 | 1; > basis 2 | 2; > basis 3 | 3",
    "age * count": "age | 1; count | 2; age × count | 3",
    "sex / age": "sex; > f | reference; > m | 1; sex × age; > within f | 2; > within m | 3",
    "sex * stage": "sex; > f | reference; > m | 1; stage; > A | reference; > B | 2; > C | 3; "
    "sex × stage; > m (vs f) × B (vs A) | 4; > m (vs f) × C (vs A) | 5",
    "stage:sex": "stage × sex; > m (vs f), within A | 1; > B (vs A), within f | 2; "
    "> C (vs A), within f | 3; > B (vs A), within m | 4; > C (vs A), within m | 5",
    "odd / age": "odd; > T.y | reference; > a]:sex[ | 1; > x | 2; odd × age; > within T.y | 3; "
    "> within a]:sex[ | 4; > within x | 5",
}


@pytest.mark.parametrize("right", CASES)
def test_each_kind_of_term_is_put_into_words(right):
    assert "; ".join(lines(coded(right).table("html"))) == CASES[right]


@pytest.mark.parametrize("seed", range(5))
def test_the_reference_is_the_level_whose_rows_are_0_and_every_coefficient_has_one_line(seed):
    rng = np.random.default_rng(seed)
    levels = list(rng.permutation([*ODD, "T.1", "1", "b:c"])[: rng.integers(2, 7)])
    data = DATA.assign(g=pd.Categorical(rng.choice(levels, 200), levels))
    fit = coded(rng.choice(["g * sex", "C(g, contr.SAS) * age", "g + g:flag"]), data)
    shown = [line.rpartition(" | ")[::2] for line in lines(fit.table("html"))]
    numbers = [int(float(cell)) for name, cell in shown if name and cell != "reference"]
    assert sorted(numbers) == fit.coef.tolist()
    for (name, cell), level in zip(shown[1:], levels, strict=False):
        own = fit._rows.x[data["g"] == level][:, : len(levels) - 1]
        assert name == f"> {level}"
        assert not own.any() if cell == "reference" else own[:, int(cell) - 1].all()


def test_a_level_that_the_strata_absorb_is_not_taken_for_the_reference():
    data = DATA.assign(site=DATA["stage"] == "C")
    table = coded("stage", data, strata="site").table("html", labels={"stage": "Stage"})
    assert lines(table) == ["Stage", "> A | reference", "> B | 1"]
    assert "Left out &#x27;Stage: C&#x27;" in table


def test_labels_reach_headings_levels_interactions_and_transforms():
    labels = {"sex": "Sex", "sex[f]": "Women", "sex[T.m]": "Men", "age": "Age", "unused": "?"}
    labels |= {"I(count/10)": "Tens", "flag[False]": "No", "flag[1]": "Yes"}
    fit = coded("C(sex) * np.log(age) + I(count / 10) + flag")
    assert "; ".join(lines(fit.table("html", labels=labels))) == (
        "Sex; > Women | reference; > Men | 1; log(Age) | 2; Tens | 3; flag; > No | reference; "
        "> Yes | 4; Sex × log(Age); > Men (vs Women) | 5"
    )
    # A count is no factor, and two columns stay two under one label.
    labels = {"count[0]": "No", "count[1]": "Yes", "count": "x", "age": "x"}
    assert lines(coded("count + age").table("html", labels=labels)) == ["x | 1", "x | 2"]


def test_terms_are_chosen_in_order_and_the_others_are_named():
    fit = coded("C(stage) + age + sex")
    table = fit.table("html", terms=["sex", "stage[C]"])
    assert "; ".join(lines(table)) == (
        "sex; > f | reference; > m | 4; stage; > A | reference; > C | 2"
    )
    assert "Also in the model: stage: B; age." in table
    for options in {"terms": "weight"}, {"terms": []}, {"labels": ["Age"]}, {"digits": 0}:
        with pytest.raises(ValueError, match=r"has no 'weight'|at least one|a dict|digits"):
            fit.table(**options)


def test_a_comparison_lines_up_a_factor_however_it_is_written_and_keeps_each_reference(tmp_path):
    fits = {"a": coded("stage + age"), "b": coded("C(stage, contr.treatment('C'))")}
    table = js.compare(fits, labels={"stage": "Stage"}, terms="stage", digits=1)
    assert [re.split(r" \(|  +", line.strip())[:2] for line in str(table).splitlines()[1:5]] == [
        ["Stage"],
        ["A", "reference"],
        ["B", "1"],
        ["C", "2"],
    ]
    assert str(table).splitlines()[4].endswith("reference")
    assert "a: Also in the model: age." in str(table)
    assert list(table.to_frame().index) == [*fits["a"].coef.index[:2], *fits["b"].coef.index]
    table.save(tmp_path / "table.json")
    assert js.load(tmp_path / "table.json").table("latex") == table.table("latex")


@pytest.mark.parametrize("style", ["html", "markdown"])
def test_labels_stay_text_under_their_heading(style):
    labels = dict(zip(["stage", "stage[A]", "stage[B]", "stage[C]"], ODD[2:], strict=True))
    assert lines(coded("stage").table(style, labels=labels), style) == [
        ODD[2],
        *(f"> {name} | {cell}" for name, cell in zip(ODD[3:], ["reference", 1, 2], strict=True)),
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_a_table_with_headings_compiles(tmp_path):
    table = coded("sex * odd").table("latex", labels={"sex[f]": "[*]", "sex": "50% γ"})
    assert r"\quad{}m" in table
    page = f"\\documentclass{{article}}\\begin{{document}}\n{table}\n\\end{{document}}"
    (tmp_path / "page.tex").write_text(page, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-600:]


@pytest.mark.parametrize("name", OF_FORMAT_1)
def test_the_oldest_files_have_tables_in_words_and_their_csv_as_before(name):
    fit = js.load(HERE / "format1" / f"{name}.json")
    table = fit.table()
    assert not re.search(r"^C\(|^group\[|algorithm|smoothing=|seed", table, re.MULTILINE)
    assert len(re.findall("^group", table, re.MULTILINE)) == 1 + hasattr(fit, "terminal")
    assert ("against the reference level" in table) == (fit._rows is None)
    assert all(format_cell(number) in table for number in fit.to_frame().drop(columns="p").stack())
    assert fit.table("csv") == fit.summary()._styled("csv")


def test_ratios_have_the_limits_of_the_level_in_both_parts_of_a_joint_fit():
    fit = MODELS["huang_wang"].fit(histories())
    table = fit.table(terms="dose", ratios=True, level=0.9)
    for part, name in (fit, "rate"), (fit.terminal, "hazard"):
        numbers = np.exp(part.coef["dose"] + 1.644854 * part.se["dose"] * np.array([0, -1, 1]))
        assert re.search(
            rf"{name} ratio \(90% limits\) +p\ndose +"
            + re.escape("{:#.3g} ({:#.3g}, {:#.3g})".format(*numbers)),
            table,
        )
    with pytest.raises(ValueError, match="no ratio"):
        made({"a": 1}, 1, _ratio="").table(ratios=True)
