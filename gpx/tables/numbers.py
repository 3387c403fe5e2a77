"""Parses numbers as people type them, with decimal commas, digit groups and marks for a gap."""

import functools
import math
import re
from collections.abc import Iterable

_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "missing", "?", "-", "--", "."}
_SPREADSHEET_ERROR = re.compile(r"#(n/a|div/0!|value!|ref!|num!|name\?|null!)", re.IGNORECASE)
# Asterisks, which Fortran prints for a number that overflows its field, or dashes.
_PLACEHOLDER = re.compile(r"\*+|[-\u2013\u2014]+")
_LIMIT = re.compile(r"\s*(?:(?P<below><=?|≤)|>=?|≥)\s*(?P<number>.*)")
_TO_ASCII = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{THIN SPACE}": " ",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        "\N{BYTE ORDER MARK}": None,
        "\N{ZERO WIDTH SPACE}": None,
    }
)


def parse(cell: str, decimal: str) -> float | None:
    """Returns the cell's value, NaN if it is missing, or None if it is text.

    `decimal` is the decimal mark, "." or ",". An infinity of either sign gives +inf, since callers
    only refuse it.
    """
    cell = cell.translate(_TO_ASCII).strip()
    match = _number_pattern(decimal).fullmatch(cell)
    if match:
        digits = cell.replace(match["separator"], "") if match["separator"] else cell
        return float(digits.replace(decimal, ".").lower().replace("d", "e"))
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return math.inf
    return math.nan if is_missing(cell) else None


def split_limit(cell: str) -> tuple[int, str]:
    """Splits "<0.7" into -1 and "0.7", and ">100" into 1 and "100". Other text has the side 0."""
    match = _LIMIT.fullmatch(cell)
    if not match or is_missing(cell):
        return 0, cell
    return -1 if match["below"] else 1, match["number"]


def is_number(cell: str) -> bool:
    """Returns whether the cell is a number with either decimal mark."""
    return not is_missing(cell) and any(parse(cell, decimal) is not None for decimal in ".,")


def is_missing(cell: str) -> bool:
    """Returns whether the cell is blank or holds one of the usual marks for a missing value."""
    cell = cell.strip()
    if cell.lower() in _MISSING or _PLACEHOLDER.fullmatch(cell):
        return True
    return starts_with_error_value(cell)


def starts_with_error_value(text: str) -> bool:
    """Returns whether the text starts with a spreadsheet's error value, such as #N/A."""
    return bool(_SPREADSHEET_ERROR.match(text))


def decimal_mark(cells: Iterable[tuple[int, str]], source: str, points_are_usual: bool) -> str:
    """Infers a file's decimal mark. Each cell that parses with only one mark votes for it.

    Args:
        cells: Pairs of a line number and a cell.
        source: How messages refer to the file.
        points_are_usual: Whether "1.234" may be taken for a fraction if no cell votes.

    Raises:
        ValueError: If no cell votes, and the value of some cell, such as "1,234", depends on it.
    """
    point_votes = 0
    comma_votes = 0
    first_ambiguous = None
    for line, cell in cells:
        with_point = parse(cell, ".")
        with_comma = parse(cell, ",")
        if with_point == with_comma or is_missing(cell):
            continue
        if with_comma is None:
            point_votes += 1
        elif with_point is None:
            comma_votes += 1
        elif "," in cell or not points_are_usual:
            first_ambiguous = first_ambiguous or (line, cell)

    if first_ambiguous and point_votes == comma_votes == 0:
        line, cell = first_ambiguous
        raise ValueError(
            f"{source}, line {line}: {cell!r} could have a decimal mark or a thousands "
            "separator. Say which is the decimal mark with --decimal=point or --decimal=comma."
        )
    return "," if comma_votes > point_votes else "."


@functools.cache
def _number_pattern(decimal: str) -> re.Pattern[str]:
    """Returns the pattern of a number with this decimal mark, such as -1,234.5e6."""
    mark = re.escape(decimal)
    separator = "[, ']" if decimal == "." else "[. ']"
    grouped = rf"[1-9]\d{{0,2}}(?P<separator>{separator})\d{{3}}(?:(?P=separator)\d{{3}})*"
    mantissa = rf"(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+"
    exponent = r"[eE][+-]?\d+|[dD][+-]\d+"  # Fortran writes D for double precision
    return re.compile(rf"[+-]?(?:{mantissa})(?:{exponent})?")
