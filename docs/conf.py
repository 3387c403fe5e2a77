"""Sphinx's settings. The source folder is the whole checkout, so links also work on GitHub."""

import inspect
import re
import shutil
from pathlib import Path
from typing import Any

import gpx

project, release = "gpx", gpx.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "examples/*.ipynb"]
exclude_patterns = [".*", "results", "site"]
html_theme, html_title = "furo", "gpx"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["site.css"], ["site.css"]
nb_execution_mode = "off"  # the notebooks hold their outputs, and the tests run them
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"  # array shapes would drown the signatures
autodoc_preserve_defaults = True


def _add_contents(_: Any, page: str, source: list[str]) -> None:
    """Each table under the README's last heading becomes a part of the sidebar."""
    if page != root_doc:
        return
    for table in re.findall(r"(?:^\|.*\n)+", source[0].rpartition("\n## ")[2], re.MULTILINE):
        title, pages = table.split("|")[1].strip(), re.findall(r"\]\((.*?)\)", table)
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {title}", *pages, "```"])


def _keep_layout(*event: Any) -> None:
    """A docstring's paragraph with indented lines is laid out by hand."""
    lines, blocks = event[-1], []
    for block in "\n".join(lines).split("\n\n"):
        is_laid_out = re.search(r"^ ", block, re.MULTILINE) and not block.startswith(">>>")
        indented = re.sub(r"(?m)^", "  ", block)
        blocks.append(f".. code-block:: text\n\n{indented}" if is_laid_out else block)
    lines[:] = "\n\n".join(blocks).split("\n")


def _is_a_value(value: Any) -> bool:
    kinds = inspect.isroutine, inspect.isclass, inspect.ismodule
    return not (any(is_kind(value) for is_kind in kinds) or type(value) is property)


def _skip_values(_: Any, within: str, name: str, value: Any, *rest: Any) -> bool | None:
    """A record's signature already lists its fields, and `_list_values` lists a module's."""
    return True if _is_a_value(value) else None


def _list_values(_: Any, what: str, name: str, module: Any, options: Any, lines: list[str]) -> None:
    """Kernels and methods are values, which have no docstring of their own."""
    for each in module.__all__ if what == "module" else ():
        if _is_a_value(getattr(module, each)):
            lines += ["", f".. py:data:: {each}", ""]


def _without_private_fields(*event: Any) -> tuple[str | None, str | None]:
    signature, returned = event[-2:]
    return signature and re.sub(r", _\w+(=(\(\)|\w+))?", "", signature), returned


def _add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.connect("source-read", _add_contents)
    app.connect("autodoc-process-docstring", _keep_layout)
    app.connect("autodoc-skip-member", _skip_values)
    app.connect("autodoc-process-docstring", _list_values)
    app.connect("autodoc-process-signature", _without_private_fields)
    app.connect("build-finished", _add_index)
