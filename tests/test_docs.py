"""Run the examples of the manual: the Python blocks of one page in order, in one namespace."""

import os
import re
import shlex
import subprocess
import sys
import traceback
import warnings
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot
from typer.testing import CliRunner

import jaxsurv as js
from jaxsurv.cli import fit

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(<!-- not run -->\n)?```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def script_of(text):
    """The blocks to run, each at its own line numbers so that a traceback points into the page."""
    script = ""
    for block in BLOCK.finditer(text):
        if not block[1]:
            script += "\n" * (text.count("\n", 0, block.start(2)) - script.count("\n")) + block[2]
    return script


def run(text):
    script = script_of(text)
    # Most pages share this process and what it has compiled, but not those that would change it.
    if re.search(r"jax\.config|study\.run|os\.environ", script):
        Path("page.py").write_text(script, encoding="utf-8")
        environment = os.environ | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"}
        subprocess.run([sys.executable, "page.py"], env=environment, timeout=1800, check=True)
    else:
        exec(compile(script, "page", "exec"), {"__name__": "page"})


@pytest.fixture(autouse=True)
def reader(tmp_path, monkeypatch):
    """An empty folder, no windows, and leave to show what a fit says when it warns."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    with warnings.catch_warnings(), matplotlib.rc_context({"figure.max_open_warning": 0}):
        warnings.simplefilter("ignore", js.DataWarning)
        warnings.simplefilter("ignore", js.ConvergenceWarning)
        yield
    pyplot.close("all")


PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text])
def test_a_page_runs(page):
    assert len(BLOCK.findall(PAGES[page])) == PAGES[page].count("```python"), "an indented block"
    run(PAGES[page])


def test_the_commands_run():
    text = PAGES["docs/command-line.md"]
    run(text)
    commands = re.findall(r"^jaxsurv fit (.*)", text.replace("\\\n", " "), re.MULTILINE)
    assert commands
    for command in commands:
        done = CliRunner().invoke(fit.app, shlex.split(command), catch_exceptions=False)
        assert done.exit_code == 0, done.output


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: jaxsurv\.(\w+)", PAGES["docs/api.md"], re.MULTILINE))
    assert listed == set(js.__all__)


def test_blocks_share_names_a_marked_one_is_skipped_and_an_error_gives_its_line():
    lines = ["```python", "a = 1", "```", "<!-- not run -->", "```python", "a = 2", "```"]
    with pytest.raises(ZeroDivisionError) as caught:
        run("\n".join([*lines, "Text", "```python", "1 / (a - 1)", "```"]))
    assert traceback.extract_tb(caught.tb)[-1].lineno == 10
