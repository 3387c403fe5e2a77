"""From an objective with a closed-form gradient to a differentiable, jitter-guarded function."""

from collections.abc import Callable
from typing import Any

from gpx.core import gradients, jitter
from gpx.core.types import Scalar


def evaluate(
    value_and_gradient: Callable[..., tuple[Scalar, tuple]], *arguments: Any, start: float = 0.0
) -> Scalar:
    """The value of value_and_gradient(jitter, *arguments), with its gradient attached."""

    def value(*arguments: Any) -> Scalar:
        result, _ = jitter.escalate(lambda *a: value_and_gradient(*a)[:1], *arguments, start=start)
        return result[0]

    def both(*arguments: Any) -> tuple[Scalar, tuple]:
        return jitter.escalate(value_and_gradient, *arguments, start=start)[0]

    return gradients.with_gradient(value, both)(*arguments)
