"""Text as levels: which spellings are one level, and which columns hold no levels at all."""

import collections
import re
import unicodedata
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

from gpx.tables import numbers
from gpx.tables.files.layout import tidy_name

MOST = 1_000_000
_UNSEEN_CODES = 2**22  # so that single precision holds each exactly
_FEW = 40  # different numbers, which may then be grades or counts among words
_ALMOST_ALL = 0.9
_NUMBER = r"[-+$€£¥]?[\d.,]*\d"
_BAND = re.compile(
    rf"[<>≤≥]=? ?{_NUMBER}.*|[\[(]?{_NUMBER} ?(\+|[-\u2013,] ?{_NUMBER}|to |or |and ).*"
)
_QUANTITY = re.compile(rf"~?{_NUMBER} ?([^\d]{{0,12}})")  # "5 kg" or "$3"


def spelling(cell: Any) -> str:
    """A whole number is the same level whether it comes as an integer or a float."""
    is_whole = isinstance(cell, float) and cell.is_integer()
    return tidy_name(str(int(cell) if is_whole else cell))


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().removesuffix(".")


def _plainly_one(spellings: list[str]) -> bool:
    """As "North" and "north" are, but not the genotypes "Aa" and "AA", nor "mW" and "MW"."""
    plain = {unicodedata.normalize("NFKC", each).removesuffix(".") for each in spellings}
    folded = _folded(spellings[0])
    is_word = len(set(filter(str.isalpha, folded))) > 2 or folded in ("no", "off", "on")
    usual = {folded, folded.upper(), folded.title(), folded.capitalize()}
    return len(plain) == 1 or (is_word and plain <= usual)


def distinct(spellings: Iterable[str]) -> tuple[str, ...]:
    """The first spelling of each level, sorted."""
    alike = collections.defaultdict(list)
    for text in spellings:
        alike[_folded(text)].append(text)
    groups = (group[:1] if _plainly_one(group) else group for group in alike.values())
    return tuple(sorted((text for group in groups for text in group), key=str.casefold))


def codes(levels: tuple[str, ...], spellings: Iterable[str], exact: bool) -> dict[str, int]:
    """Each level's place. An unseen one gets a negative code of its own."""
    places, alike = {level: i for i, level in enumerate(levels)}, dict[str, int]()
    found = {text: places.get(text) for text in spellings}
    if not exact and None in found.values():
        counts = collections.Counter(map(_folded, levels))
        alike = {_folded(level): i for level, i in places.items() if counts[_folded(level)] == 1}

    def otherwise(text: str) -> int:
        return alike.get(_folded(text), -1 - zlib.crc32(ascii(text).encode()) % _UNSEEN_CODES)

    return {text: otherwise(text) if code is None else code for text, code in found.items()}


def dirt(counts: Mapping[str, int]) -> list[str]:
    """The cells that spoil a column of numbers. It is empty for numbers, and for levels."""
    words = [text for text in counts if not numbers.is_number(text)]
    if words and all(map(_BAND.fullmatch, words)) and len(counts) <= _FEW and len(words) > 1:
        return []
    if 2 * sum(counts[word] for word in words) >= sum(counts.values()):
        return []
    values = counts.keys() - set(words)
    are_grades = len(values) <= _FEW and all(value.lstrip("-").isdecimal() for value in values)
    is_common = 10 * sum(counts[word] for word in words) > sum(counts.values())
    are_meant = all(_BAND.fullmatch(word) or (is_common and counts[word] > 2) for word in words)
    return [] if are_grades and are_meant else words


def are_quantities(texts: Iterable[str]) -> bool:
    """Whether they are many different numbers, all written with one unit."""
    matches = [_QUANTITY.fullmatch(text) for text in texts]
    return len(matches) > _FEW and all(matches) and len({m[1] for m in matches if m}) == 1


def hardly_repeat(counts: Mapping[str, int]) -> bool:
    """As in identifiers and free text, where a level says nothing about any other row."""
    return len(counts) > max(_ALMOST_ALL * sum(counts.values()), 2)
