"""Bringing the description in an older model file up to the present format."""

from collections.abc import Callable
from typing import Any

_KERNELS_OF_FORMAT_1 = ("se_ard", "se_iso", "matern32_ard", "matern52_ard")


def _from_1(node: dict[str, Any]) -> dict[str, Any]:
    """Built-in kernels become expressions. There was no trend, known noise or column of text."""
    match node:
        case {"kernel": str(name)} if name in _KERNELS_OF_FORMAT_1:
            return {"expression": name}
        case {"type": "settings", "fields": fields}:
            return node | {"fields": fields | {"trend": "constant"}}
        case {"type": "model", "fields": fields}:
            return node | {"fields": fields | {"_columns": {"tuple": []}}}
        case {"type": "scaling", "fields": fields}:
            return node | {"fields": fields | {"slopes": None, "known_noise": False}}
    return node


_STEPS = {1: _from_1}


def _everywhere(step: Callable[[dict[str, Any]], Any], node: Any) -> Any:
    if isinstance(node, list):
        return [_everywhere(step, item) for item in node]
    if not isinstance(node, dict):
        return node

    def inside(key: str, value: Any) -> Any:
        if key in ("fields", "dict"):  # their keys are names, which may look like a node's
            return {name: _everywhere(step, item) for name, item in value.items()}
        return _everywhere(step, value)

    return step({key: inside(key, value) for key, value in node.items()})


def upgraded(description: Any, version: int) -> Any:
    for step in (step for first, step in _STEPS.items() if first >= version):
        description = _everywhere(step, description)
    return description
