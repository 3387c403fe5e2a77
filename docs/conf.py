"""Sphinx's settings for the manual, which `scripts/site` builds.

The source folder is the whole checkout, with the README as the front page, so the same links work
on GitHub. The functions below handle Sphinx's events, and Sphinx dictates their arguments.
"""

import inspect
import re
import shutil
import textwrap
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import gpx

project = "gpx"
release = gpx.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "examples/*.ipynb"]
exclude_patterns = [".*", "results", "site"]
nb_execution_mode = "off"  # the notebooks hold their outputs, and the tests run them
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]  # formulas as Jupyter writes them

html_theme = "furo"
html_title = "gpx"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

default_role = "code"  # single backticks mean code, as in Markdown
autodoc_typehints = "none"  # array shapes would drown the signatures
autodoc_preserve_defaults = True
napoleon_numpy_docstring = False
napoleon_use_ivar = True  # a record's fields are one list, like a function's arguments
napoleon_use_rtype = False
napoleon_attr_annotations = False

_MARKDOWN_TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)
_LINK_TARGET = re.compile(r"\]\((.*?)\)")
_SECTION_HEADING = re.compile(
    r"(Args|Attributes|Examples?|Keyword Args|Note|Raises|Returns|Warns|Yields):$"
)
_CODE_WITH_SUFFIX = re.compile(r"((?<![\w`])`\w[\w.]*`)(?=\w)")
_PRIVATE_ARGUMENT = re.compile(r", _\w+(=(\(\)|\w+))?")
_BEFORE_NAPOLEON = 400  # handlers run by rising priority, and the default is 500


def _add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    """Makes each table under the README's last heading a part of the sidebar.

    The table's first heading is the part's caption, and its links are the pages. `source` holds the
    page's text as its only item, so that a handler can change it.
    """
    if page != root_doc:
        return
    _, _, last_section = source[0].rpartition("\n## ")
    for table in _MARKDOWN_TABLE.findall(last_section):
        caption = table.split("|")[1].strip()
        pages = _LINK_TARGET.findall(table)
        toctree = ["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]
        source[0] += "\n" + "\n".join(toctree)


def _keep_layout(
    app: Sphinx, what: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    """Shows a paragraph with indented lines, such as a formula or a table, just as it is written.

    Doctests, Google-style sections and literal blocks after "::" are left for Sphinx to format.
    """
    paragraphs = []
    sphinx_formats_indents = False
    for paragraph in "\n".join(lines).split("\n\n"):
        first_line, _, _ = paragraph.partition("\n")
        if not first_line.startswith(" "):
            is_section = bool(_SECTION_HEADING.match(first_line))
            sphinx_formats_indents = is_section or paragraph.endswith("::")
        has_indented_line = any(line.startswith(" ") for line in paragraph.splitlines())
        if has_indented_line and not sphinx_formats_indents and not paragraph.startswith(">>>"):
            paragraph = ".. code-block:: text\n\n" + textwrap.indent(paragraph, "  ")
        else:
            # In reStructuredText, a plural such as `Option`s needs an escaped space before the s.
            paragraph = _CODE_WITH_SUFFIX.sub(r"\1\\ ", paragraph)
        paragraphs.append(paragraph)
    lines[:] = "\n\n".join(paragraphs).split("\n")


def _is_plain_value(value: object) -> bool:
    """Returns whether this is a value, such as a kernel, which has no docstring of its own."""
    return not (
        inspect.isroutine(value)
        or inspect.isclass(value)
        or inspect.ismodule(value)
        or type(value) is property
    )


def _skip_values(
    app: Sphinx, what: str, name: str, value: object, skip: bool, options: object
) -> bool | None:
    """Leaves out values. A record's docstring lists its fields, and `_list_values` a module's."""
    return True if _is_plain_value(value) else None  # None leaves the choice to autodoc


def _list_values(
    app: Sphinx, what: str, name: str, module: Any, options: object, lines: list[str]
) -> None:
    """Lists a module's public values by name, after its docstring."""
    if what != "module":
        return
    for public_name in module.__all__:
        if _is_plain_value(getattr(module, public_name)):
            lines += ["", f".. py:data:: {public_name}", ""]


def _hide_private_arguments(
    app: Sphinx,
    what: str,
    name: str,
    value: object,
    options: object,
    signature: str | None,
    return_annotation: str | None,
) -> tuple[str | None, str | None]:
    """Drops the arguments whose names start with an underscore from a signature."""
    if signature:
        signature = _PRIVATE_ARGUMENT.sub("", signature)
    return signature, return_annotation


def _add_index(app: Sphinx, error: Exception | None) -> None:
    """Copies the front page to index.html, where a browser looks for it."""
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    """Connects the handlers to their events. Sphinx calls this."""
    app.connect("source-read", _add_sidebar)
    app.connect("autodoc-process-docstring", _keep_layout, priority=_BEFORE_NAPOLEON)
    app.connect("autodoc-process-docstring", _list_values)
    app.connect("autodoc-skip-member", _skip_values)
    app.connect("autodoc-process-signature", _hide_private_arguments)
    app.connect("build-finished", _add_index)
