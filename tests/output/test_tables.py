import shutil
import subprocess

import pytest

from jaxsurv.output import tables


def test_text_lines_up_wide_characters_and_reads_no_name_as_a_number():
    lines = [
        ["", "coef", "p"],
        ["1e3", "0.50", "<0.0001"],
        ["治療群", "-1.000", ""],
        ["007", "1", "a\nb"],
    ]
    assert tables.aligned(tables.Table([], lines, [])) == [
        "          coef        p",
        "1e3       0.50  <0.0001",
        "治療群  -1.000",
        "007          1      a b",
    ]


def test_greek_letters_and_signs_become_formulas_in_latex():
    assert tables.escape_latex("IFN-γ ≥ CD4⁺ Δ") == r"IFN-$\gamma$ $\geq$ CD4$^{+}$ $\Delta$"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_a_latex_table_compiles_with_no_package(tmp_path):
    greek = "".join(
        chr(code) for code in [*range(0x391, 0x3A2), *range(0x3A3, 0x3AA), *range(0x3B1, 0x3CA)]
    )
    names = [
        "IFN-γ",
        greek,
        "≤≥−≠≈∞′ ⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ ₀₁₂₉ µ±°×‰€ éüñøßłçe\u0301 –—“”",
        "[a]*&%$#_{}\\~^<>|`",
    ]
    table = tables.as_latex(tables.Table(names, [[name, "-1"] for name in names], names))
    page = f"\\documentclass{{article}}\\begin{{document}}\n{table}\n\\end{{document}}"
    (tmp_path / "page.tex").write_text(page, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-600:]
