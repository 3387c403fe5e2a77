"""Runs what the docs show. `console` blocks take long or need hardware, and are only parsed."""

import doctest
import re
import shlex
import shutil

import nbclient
import nbformat
import pytest
from absl import flags

import gpx
import gpx.sklearn
from gpx.cli.main import COMMANDS, main
from tests.dense import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def gpx_commands(block):
    lines = (shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines())
    return [words[words.index("gpx") + 1 :] for words in lines if "gpx" in words[:2]]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    text, names = page.read_text(), {}
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(block, names)
        for arguments in gpx_commands(block) if language in ("sh", "console") else ():
            if language == "sh":
                assert main(arguments) == 0
            else:
                COMMANDS[arguments[0]].define_flags(values := flags.FlagValues())
                values(arguments)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize(
    "module",
    [
        gpx.exact,
        gpx.fitc,
        gpx.vfe,
        gpx.local,
        gpx.kernels,
        gpx.metrics,
        gpx.solvers,
        gpx.sklearn,
        gpx.models.fitting,
    ],
    ids=lambda module: module.__name__,
)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted > 0 and failed == 0


def test_notebook_runs_and_draws():
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", 4)
    notebook.cells.insert(
        0,
        nbformat.v4.new_code_cell("%matplotlib inline"),
    )
    nbclient.execute(notebook, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
