"""Numbers that are probably not data: codes for a missing value, and a closing row of totals."""

import re
import warnings
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

_INTEGER_LIMITS = (255, 32767, 32768, 65535, 2147483647, 2147483648, 4294967295)
_CLOSING_ROWS = 3  # a total may stand among rows for the mean and the like


def _looks_like_a_code(value: float, count: int) -> bool:
    digits = f"{abs(value):.7g}"  # as float32 keeps them
    if re.fullmatch(r"9+(\.9+)?", digits) and (abs(value) >= 99 or value < 0):
        return True
    if (
        abs(value) >= 1e20
        or abs(value) in _INTEGER_LIMITS
        or re.fullmatch(r"([78])\1\1+|999[78]|999\.25", digits)
    ):
        return True
    return count > 1 and value != 0 and (value == -1 or value % 100 == 0)


def missing_codes(values: Float[np.ndarray, " n"]) -> Iterator[tuple[float, int]]:
    """Extreme values, with their counts, that look like a code and stand well apart."""
    for sign in (1, -1):
        rest, found = sign * values, list[tuple[float, int]]()
        while len(rest) and len(found) < 3:
            count = int(np.sum(rest == (lowest := rest.min())))
            if not _looks_like_a_code(sign * lowest, count):
                break
            found.append((float(sign * lowest), count))
            rest = rest[rest != lowest]
            following = np.unique(rest)[:10]
            if len(following) > 1 and following[0] - lowest > max(
                5 * np.ptp(following), np.ptp(rest) / 10
            ):
                yield from found
                found = []


def closing_rows(rows: Float[np.ndarray, "n columns"]) -> int:
    """How many of the last rows to pass over, because one of them sums the rows above.

    Arithmetic finds it, so its label can be in any language, or absent.
    """
    for closing in range(1, min(_CLOSING_ROWS, len(rows) - 4) + 1):
        above = rows[:-closing]
        with warnings.catch_warnings(action="ignore"):  # about columns that are all NaN
            total, spread = np.nansum(above, 0), np.nanstd(above, 0)
            largest = np.nanmax(np.abs(above), 0)
            tolerance = 2e-3 * np.maximum(np.abs(total), spread)
            # Small counts, and columns of zeros, often add up by chance.
            telling = np.array([len(np.unique(column[:1000])) > 3 for column in above.T])
            for row in rows[-closing:]:
                sums = (np.abs(row - total) <= tolerance) & telling
                exact = np.abs(row - total) <= 1e-3 * tolerance
                if (
                    np.any(sums & (np.abs(row) > 2.5 * largest))
                    or np.sum(sums & exact & (row % 1 != 0)) > 1
                ):
                    return closing
    return 0
