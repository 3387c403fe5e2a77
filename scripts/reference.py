"""Writes docs/api.md from the docstrings of gpx's public names."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gpx
import gpx.sklearn
from gpx.kernels.expression import Expression

PAGE = Path(__file__).parents[1] / "docs" / "api.md"


def _signature(function: Any) -> str:
    """Without annotations, whose array shapes would drown it."""
    if inspect.isclass(function) and issubclass(function, Exception):
        return ""
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_") and each.name != "self"
    ]
    text = str(inspect.Signature(parameters)).replace("gpx.kernels.", "")
    return re.sub(r"<function .*? at 0x\w+>", "...", text)


def _markdown(docstring: str) -> str:
    """Examples and indented blocks keep their layout; prose stays text."""
    blocks = []
    for block in docstring.split("\n\n"):
        if block.startswith(">>>") or re.search(r"^ ", block, re.MULTILINE):
            blocks.append(f"```{'pycon' if block.startswith('>>>') else 'text'}\n{block}\n```")
        else:
            blocks.append(re.sub(r"(`[^`]*`)|([*_<\[])", lambda m: m[1] or f"\\{m[2]}", block))
    return "\n\n".join(blocks)


def _entry(name: str, value: Any) -> str:
    if isinstance(value, Expression):
        return f"### `{name}`\n\nA [kernel](kernels.md#built-in-kernels)."
    if isinstance(value, gpx.methods.Method):
        return f"### `{name}`\n\nThe record of this [method](methods.md)."
    if not callable(value):
        return f"### `{name}`\n\nA {type(value).__name__}."
    return f"### `{name}{_signature(value)}`\n\n{_markdown(inspect.getdoc(value) or '')}".strip()


def _section(module: Any) -> Iterator[str]:
    yield f"## {module.__name__}\n\n{_markdown(inspect.getdoc(module) or '')}"
    members = {name: getattr(module, name) for name in module.__all__}
    for name, value in members.items():
        if not inspect.ismodule(value):
            yield _entry(f"{module.__name__}.{name}", value)
    if module is gpx.kernels:
        for name in ("on", "start", "fix", "params"):
            yield _entry(f"kernel.{name}", getattr(Expression, name))
    for value in filter(inspect.ismodule, members.values()):
        yield from _section(value)


def page() -> str:
    heading = "# API reference\n\nGenerated from the docstrings by `scripts/reference.py`."
    return "\n\n".join([heading, *_section(gpx), *_section(gpx.sklearn)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
