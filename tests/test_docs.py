"""Runs what the docs show. `console` and `py` blocks need time or data, and are only parsed."""

import doctest
import importlib
import inspect
import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import nbclient
import nbformat
import numpy as np
import pytest
from absl import flags

import gpx
import gpx.sklearn
from gpx.cli.main import COMMANDS, main
from gpx.harness.data import sources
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
        elif language == "py":
            compile(block, page.name, "exec")
        for arguments in gpx_commands(block) if language in ("sh", "console") else ():
            if language == "sh":
                assert main(arguments) == 0
            else:
                COMMANDS[arguments[0]].define_flags(values := flags.FlagValues())
                values(arguments)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


WITH_EXAMPLES = [path for path in sorted(ROOT.glob("gpx/**/*.py")) if ">>> " in path.read_text()]


@pytest.mark.parametrize("name", [module_of(path) for path in WITH_EXAMPLES])
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted > 0 and failed == 0


def test_every_public_function_explains_its_arguments_and_has_an_example():
    modules = [gpx, *filter(inspect.ismodule, (getattr(gpx, name) for name in gpx.__all__))]
    public = [getattr(module, name) for module in modules for name in module.__all__]
    for function in filter(inspect.isfunction, public):
        sections = ["Returns:", ">>> "] if inspect.signature(function).return_annotation else []
        sections += ["Args:"] if inspect.signature(function).parameters else []
        assert all(section in function.__doc__ for section in sections), function.__qualname__


def test_the_site_builds_strictly_and_has_every_public_name(tmp_path):
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "--conf-dir=docs"]
    subprocess.run([*command, ROOT, tmp_path / "html"], cwd=ROOT, check=True)
    text = (tmp_path / "html/docs/api.html").read_text(encoding="utf-8")
    modules = [gpx, gpx.sklearn, *filter(inspect.ismodule, (getattr(gpx, n) for n in gpx.__all__))]
    for module in modules:
        for name in module.__all__:
            assert re.search(rf'id="(module-)?{module.__name__}\.{name}"', text), name
    assert 'href="docs/printed.html"' in (tmp_path / "html/index.html").read_text(encoding="utf-8")
    assert "glossari" in (tmp_path / "html/searchindex.js").read_text(encoding="utf-8")


@pytest.mark.parametrize(("contest", "column"), [("tables", 2), ("shifted", 3)])
def test_the_headline_is_the_stored_run(contest, column):
    lines = (ROOT / f"docs/results/{contest}/results.jsonl").read_text().splitlines()
    records = sorted(map(json.loads, lines), key=lambda record: record["table"])
    readme = PAGES[0].read_text()

    def ratios(cache, field):
        own = [record[field] for record in records if record["run"] == f"gpx, {cache} cache"]
        rival = [record[field] for record in records if record["run"] == "catboost"]
        return np.divide(own, rival)

    def cell(measure):
        (row,) = re.findall(rf"^\| {measure}.*", readme, re.MULTILINE)
        return row.split("|")[column].strip()

    for field in ("rmse", "crps"):
        each = ratios("warm", field)
        figures = f"{np.sum(each < 1)} tables; median {np.median(each):.3f}, worst {each.max():.3f}"
        assert cell(field.upper()) == f"lower on {figures}"
    warm, empty = ratios("warm", "seconds"), ratios("empty", "seconds")
    medians = f"{np.median(warm):.2f} with a warm cache, {np.median(empty):.2f} with an empty one"
    assert cell("time, median") == medians
    assert f"on {np.sum(warm > 1)} of the {len(warm)}" in readme


def test_links_to_headings_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text()):
            text = (page.parent / target if target else page).read_text().lower()
            headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], page


NOTEBOOKS = sorted((ROOT / "examples").glob("*.ipynb"))
GENERATED = ("synth2", "synth8")  # named data sets that need no files


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs_of(notebook))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_in_the_manual_and_their_stored_outputs_are_clean(path):
    _, _, manual = PAGES[0].read_text().rpartition("\n## ")
    assert f"(examples/{path.name})" in manual  # which puts it in the site's sidebar
    for output in outputs_of(nbformat.read(path, 4)):
        assert output.output_type != "error" and output.get("name") != "stderr"
        text = output.get("text") or output.get("data", {}).get("text/plain", "")
        assert not re.search(r"\r|(?<!\w)/(home|root|tmp|work|Users)/", text)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_hold_their_pictures_and_still_run(path, tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)  # they run for longer than they compile
    monkeypatch.delenv("MPLBACKEND")  # so that the kernel draws inline, as it does for users
    notebook = nbformat.read(path, 4)
    stored = count_pictures(notebook)
    assert stored >= 1
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    for name in re.findall(r'load_dataset\("(\w+)"', code):
        if name in sources.SOURCES and name not in GENERATED and not sources.is_on_disk(name):
            pytest.skip(f"needs the public data set {name}: set GPX_DATA to its folder")
    if "GPX_DATA" in os.environ:  # the kernel starts in another folder
        monkeypatch.setenv("GPX_DATA", os.path.abspath(os.environ["GPX_DATA"]))
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    assert count_pictures(notebook) == stored
