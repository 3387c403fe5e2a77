"""Kernels from text, such as "linear + se_ard * periodic(7)". Nothing is evaluated as code."""

import ast
import copyreg
import warnings
from typing import Any

from gpx.kernels import algebra, columnwise, coregional, embedded, seasonal, stationary, tabular
from gpx.kernels.dot_product import Linear, linear
from gpx.kernels.expression import Expression
from gpx.kernels.term import OwnTerm
from gpx.types import Kernel

BY_NAME: dict[str, algebra.Operand] = {
    kernel.name: kernel
    for kernel in (
        stationary.se_ard,
        stationary.se_iso,
        stationary.matern12_ard,
        stationary.matern32_ard,
        stationary.matern52_ard,
        stationary.rational_quadratic,
        linear,
        columnwise.manhattan,
        columnwise.levels,
        embedded.flexible,
        embedded.flexible_ard,
    )
}
CATALOGUE = f"{', '.join(BY_NAME)}, periodic(PERIOD)"
_MAKERS: dict[str, Any] = {
    "periodic": embedded.periodic,
    "table": tabular.table,
    "dated_table": seasonal.dated_table,
}
_LONGEST = 200_000  # characters
_DEEPEST = 4 * algebra.MOST_TERMS
_PREFIXES = ("k", "kernels", "gpx.kernels")


def _shortened(text: str) -> str:
    return repr(text if len(text) <= 80 else f"{text[:77]}...")


def _value(node: ast.expr) -> Any:
    """A number, text or list. A shell strips quotes, so a bare word is text."""
    match node:
        case ast.Name(id=word):
            return word
        case ast.Constant(value=int() | float() | str() as value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(value=int() | float() as value)):
            return -value
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return list(map(_value, items))
    raise SyntaxError("arguments must be numbers, names or lists")


def _name(node: ast.expr) -> str | None:
    match node:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=prefix, attr=name) if ast.unparse(prefix) in _PREFIXES:
            return name
    return None


def _kernel(node: ast.expr, depth: int = 0) -> algebra.Operand:
    if depth > _DEEPEST:
        raise RecursionError
    match node:
        case ast.BinOp(left, ast.Add() | ast.Mult() as symbol, right):
            first, second = _kernel(left, depth + 1), _kernel(right, depth + 1)
            return first + second if isinstance(symbol, ast.Add) else first * second
        case ast.Call(ast.Attribute(value=inner, attr="on" | "start" | "fix" as call)):
            function = getattr(_kernel(inner, depth + 1), call)
        case ast.Call(func=called, args=[base, count]) if _name(called) == "correlated":
            return coregional.correlated(_kernel(base, depth + 1), _value(count))
        case ast.Call(func=called) if _name(called) in _MAKERS:
            function = _MAKERS[str(_name(called))]
        case _ if (name := _name(node)) is None:
            raise SyntaxError("use kernels, +, *, brackets, .on(...), .start(...) and .fix(...)")
        case _ if name in BY_NAME:
            return BY_NAME[name]
        case _:
            raise ValueError(f"Unknown kernel {name!r}. Use one of {CATALOGUE}, or a function.")
    named = {str(keyword.arg): _value(keyword.value) for keyword in node.keywords}
    return function(*map(_value, node.args), **named)


def parse(text: str) -> Expression:
    try:
        if len(text) > _LONGEST:
            raise RecursionError
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SyntaxWarning)
            # In brackets, the text may have several lines, each with its own comment.
            tree = ast.parse(f"(\n{text}\n)", mode="eval")
        return _kernel(tree.body)
    except (RecursionError, MemoryError):
        cause = "it is too long or too deeply nested"
    except SyntaxError as error:
        cause = error.msg
    except TypeError as error:
        cause = str(error)
    raise ValueError(
        f"Cannot read the kernel {_shortened(text)}: {cause}. An example is "
        '"linear + se_ard * periodic(7).on([0])".'
    )


def resolve(kernel: Kernel | str) -> Kernel:
    if kernel is embedded.periodic:
        raise ValueError("periodic needs its starting period, as in periodic(7.0).")
    if callable(kernel):
        return kernel
    if not isinstance(kernel, str):
        raise ValueError(f"Unknown kernel {kernel!r}. Use one of {CATALOGUE}, or a function.")
    return parse(kernel)


def is_data(kernel: Kernel) -> bool:
    """Whether its text says all there is to it."""
    return isinstance(kernel, Expression) and not any(
        isinstance(term, OwnTerm) for term in kernel.terms()
    )


def _reduced(kernel: Any) -> tuple:
    """Pickles hold text, and so name no class that might move."""
    if is_data(kernel):
        return parse, (kernel.text(),)
    return type(kernel), (kernel.parts,)


for _kind in (
    stationary.Stationary,
    embedded.Periodic,
    embedded.Mixed,
    Linear,
    columnwise.Manhattan,
    columnwise.Levels,
    tabular.Tabular,
    seasonal.Seasonal,
    coregional.Coregional,
    algebra.Sum,
    algebra.Product,
):
    copyreg.pickle(_kind, _reduced)
