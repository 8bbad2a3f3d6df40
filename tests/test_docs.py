"""Run the Python blocks of the manual: those of one page in order, in one namespace."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(<!-- not run -->\n)?```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def script_of(text):
    """The blocks to run, each at its own line numbers so that a traceback points into the page."""
    script = ""
    for block in BLOCK.finditer(text):
        if not block[1]:
            script += "\n" * (text.count("\n", 0, block.start(2)) - script.count("\n")) + block[2]
    return script


def run(text, folder):
    # A process of its own, as a page may switch on 64-bit mode or start workers.
    (folder / "page.py").write_text(script_of(text), encoding="utf-8")
    return subprocess.run(
        [sys.executable, "page.py"],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=1800,
    )


PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text])
def test_a_page_runs(page, tmp_path):
    assert len(BLOCK.findall(PAGES[page])) == PAGES[page].count("```python"), "an indented block"
    result = run(PAGES[page], tmp_path)
    assert result.returncode == 0, result.stderr


def test_blocks_share_names_a_marked_one_is_skipped_and_an_error_gives_its_line(tmp_path):
    lines = ["```python", "a = 1", "```", "<!-- not run -->", "```python", "a = 2", "```"]
    result = run("\n".join([*lines, "Text", "```python", "1 / (a - 1)", "```"]), tmp_path)
    assert result.returncode == 1
    assert "line 10" in result.stderr
    assert "ZeroDivisionError" in result.stderr
