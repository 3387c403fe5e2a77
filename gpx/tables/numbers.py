"""Numbers as people type them: decimal commas, digit groups and missing-value marks."""

import functools
import math
import re
from collections.abc import Iterable

_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "missing", "?", "-", "--", "."}
_SPREADSHEET_ERROR = re.compile(r"#(n/a|div/0!|value!|ref!|num!|name\?|null!)", re.IGNORECASE)
_FILLER = re.compile(r"\*+|[-\u2013\u2014]+")  # as Fortran prints an overflow, or a dash
_TIDY = str.maketrans(
    {
        "\u2212": "-",
        "\u00a0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "\u2019": "'",
        "\ufeff": None,
        "\u200b": None,
    }
)


@functools.cache
def _pattern(decimal: str) -> re.Pattern[str]:
    group = "[, ']" if decimal == "." else "[. ']"
    whole = rf"(?:[1-9]\d{{0,2}}(?P<group>{group})\d{{3}}(?:(?P=group)\d{{3}})*|\d+)"
    mark = re.escape(decimal)
    return re.compile(rf"[+-]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+|[dD][+-]\d+)?")


def starts_with_error_value(line: str) -> bool:
    return bool(_SPREADSHEET_ERROR.match(line))


def is_missing(cell: str) -> bool:
    cell = cell.strip()
    return (
        cell.lower() in _MISSING or bool(_FILLER.fullmatch(cell)) or starts_with_error_value(cell)
    )


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value, NaN if it is missing, or None if it is text."""
    cell = cell.translate(_TIDY).strip()
    if match := _pattern(decimal).fullmatch(cell):
        digits = cell.replace(match["group"], "") if match["group"] else cell
        return float(digits.replace(decimal, ".").lower().replace("d", "e"))
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return math.inf
    return math.nan if is_missing(cell) else None


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return not is_missing(cell) and any(parse(cell, decimal) is not None for decimal in ".,")


def decimal_mark(cells: Iterable[tuple[int, str]], source: str, points_are_usual: bool) -> str:
    """The mark that (line, cell) pairs show. "1,234" alone shows neither, and is refused."""
    shown, unclear = {".": 0, ",": 0}, None
    for line, cell in cells:
        point, comma = parse(cell, "."), parse(cell, ",")
        if (point is None) != (comma is None):
            shown["," if point is None else "."] += 1
        elif point != comma and not is_missing(cell) and ("," in cell or not points_are_usual):
            unclear = unclear or (line, cell)
    if unclear and not any(shown.values()):
        raise ValueError(
            f"{source}, line {unclear[0]}: {unclear[1]!r} could have a decimal mark or a thousands "
            "separator. Say which is the decimal mark with --decimal=point or --decimal=comma."
        )
    return "," if shown[","] > shown["."] else "."
