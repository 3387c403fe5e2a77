"""Treats text as the levels of a categorical column.

This module decides which spellings are the same level, and recognises text that holds no levels
at all: numbers with a typing error, quantities with a unit, and identifiers.
"""

import collections
import contextlib
import datetime as dt
import decimal
import re
import unicodedata
import zlib
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping

from gpx.tables import numbers
from gpx.tables.files.table import tidy_name

# Codes are stored as floats. Both limits are below 2**24, so float32 holds every code exactly.
MAX_LEVELS = 1_000_000
_UNSEEN_CODE_COUNT = 2**22

# Up to this many different numbers may be grades or counts. More are taken for measurements.
_MAX_GRADES = 40
# A column is taken for identifiers if it has more different values than this share of its rows.
_IDENTIFIER_SHARE = 0.9

_TRUTH_VALUES = {"false": 0, "true": 1, "0": 0, "1": 1, "0.0": 0, "1.0": 1}

# As a program writes a number: with no padding, and no comma that could group thousands.
_PLAIN_NUMERAL = re.compile(r"-?(0|[1-9]\d*)((\.|,(?!\d{3}$))(0+|\d*[1-9]))?")
_NUMERAL = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,3})?")
_WHOLE_FLOAT = re.compile(r"(-?\d+)\.0")
_NUMBER = r"[-+$€£¥]?[\d.,]*\d"
# A range of numbers, such as "<5", "10-20", "65+" or "3 or more".
_RANGE = re.compile(
    rf"[<>≤≥]=? ?{_NUMBER}.*|[\[(]?{_NUMBER} ?(\+|[-\u2013,] ?{_NUMBER}|to |or |and ).*"
)
# A number with a unit, such as "5 kg" or "$3".
_QUANTITY = re.compile(rf"~?{_NUMBER} ?(?P<unit>[^\d]{{0,12}})")


def spelling(cell: object) -> str:
    """Returns a cell as tidy text. A whole number is spelled alike as an integer and as a float."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return tidy_name(str(cell))


def usual_spellings(spellings: Collection[str]) -> list[str]:
    """Respells "3.0" and "TRUE" as `spelling` spells 3.0 and True, unless that merges levels."""

    def usual(text: str) -> str:
        if text.lower() in ("true", "false"):
            return text.capitalize()
        whole = _WHOLE_FLOAT.fullmatch(text)
        return whole[1] if whole else text

    respelled = list(map(usual, spellings))
    are_distinct = len(set(map(_value, spellings))) == len(spellings)
    return respelled if are_distinct else list(spellings)


def marks_gap(text: str) -> bool:
    """Returns whether text among levels usually means a gap. "none" may well be a level."""
    return numbers.is_missing(text) and text.strip().lower() != "none"


def truth_value(text: str) -> int | None:
    """Returns 0 or 1 for a spelling of a boolean, such as "TRUE" or "0", and otherwise None."""
    return _TRUTH_VALUES.get(text.strip().lower())


def spell_booleans(texts: Iterable[str]) -> bool:
    """Returns whether texts are all gaps or booleans, and some are written "true" or "false"."""
    has_word = False
    for text in texts:
        if truth_value(text) is not None:
            has_word = has_word or text.strip().isalpha()
        elif not marks_gap(text):
            return False
    return has_word


def distinct(spellings: Iterable[str]) -> tuple[str, ...]:
    """Returns the levels among different spellings, sorted, each in its first spelling."""
    by_folded = collections.defaultdict(list)
    for text in spellings:
        by_folded[_folded(text)].append(text)
    levels = []
    for variants in by_folded.values():
        if _are_one_level(variants):
            levels.append(variants[0])
        else:
            levels.extend(variants)
    return tuple(sorted(levels, key=str.casefold))


def _is_code(text: str) -> bool:
    """Returns whether text is a numeral whose spelling may matter, as in 007, 3.10 or 1,000."""
    return bool(_NUMERAL.fullmatch(text)) and not _PLAIN_NUMERAL.fullmatch(text)


def codes(levels: tuple[str, ...], spellings: Iterable[str], exact: bool) -> dict[str, int]:
    """Returns the code of each spelling, which is the index of its level.

    A spelling also matches a level that is the same number, boolean or date, as "1.0" matches "1",
    though "3.10" does not match "3.1". Unless `exact`, it matches one that differs in case or by a
    final full stop. Either holds only if a single level does. A spelling that matches none gets a
    negative code from a hash of its text, so that an unseen level has the same code in every call.
    """
    index_of = {level: index for index, level in enumerate(levels)}
    found = {text: index_of.get(text) for text in spellings}
    keys: list[Callable[[str], Hashable]] = [_value] if exact else [_folded, _value]
    for key in keys:
        unmatched = [text for text, index in found.items() if index is None and not _is_code(text)]
        if unmatched:
            index_of_key = _indices_by(key, levels)
            found |= {text: index_of_key.get(key(text)) for text in unmatched}
    return {text: _unseen_code(text) if index is None else index for text, index in found.items()}


def stray_words(counts: Mapping[str, int]) -> list[str]:
    """Returns the words that spoil a column of numbers, given how often each text occurs.

    There are none if the column is all numbers, or if it is categorical. It is categorical if its
    words are ranges, if at least half its cells are words, or if it has a few whole numbers among
    words that look deliberate, as in 1, 2, 3, "4+".
    """
    words = [text for text in counts if not numbers.is_number(text)]
    if len(words) > 1 and len(counts) <= _MAX_GRADES and all(map(_RANGE.fullmatch, words)):
        return []
    cell_count = sum(counts.values())
    word_count = sum(counts[word] for word in words)
    if word_count >= cell_count / 2:
        return []

    numerals = counts.keys() - set(words)
    are_grades = len(numerals) <= _MAX_GRADES and all(
        numeral.lstrip("-").isdecimal() for numeral in numerals
    )
    # Typing errors are rare, and the same one is seldom made three times.
    words_are_common = word_count > cell_count / 10
    are_deliberate = all(
        _RANGE.fullmatch(word) or (words_are_common and counts[word] >= 3) for word in words
    )
    return [] if are_grades and are_deliberate else words


def are_quantities(texts: Iterable[str]) -> bool:
    """Returns whether distinct texts are many numbers, all written with the same unit."""
    matches = [_QUANTITY.fullmatch(text) for text in texts]
    if len(matches) <= _MAX_GRADES or not all(matches):
        return False
    units = {match["unit"] for match in matches if match}
    return len(units) == 1


def hardly_repeat(counts: Mapping[str, int]) -> bool:
    """Returns whether almost every row has its own text, as with identifiers and free text.

    Such a level says nothing about any other row. Two values alone are too few to tell.
    """
    return len(counts) > 2 and len(counts) > _IDENTIFIER_SHARE * sum(counts.values())


def _indices_by(key: Callable[[str], Hashable], levels: tuple[str, ...]) -> dict[Hashable, int]:
    """Returns the index of each level whose key no other level has, under that key."""
    keys = list(map(key, levels))
    counts = collections.Counter(keys)
    return {each: index for index, each in enumerate(keys) if counts[each] == 1}


def _unseen_code(text: str) -> int:
    return -1 - zlib.crc32(ascii(text).encode()) % _UNSEEN_CODE_COUNT


def _value(text: str) -> Hashable:
    """Returns the exact number, boolean or date that text spells, or else the text itself."""
    if _NUMERAL.fullmatch(text):
        return decimal.Decimal(text.replace(",", "."))
    if text[:1].isdecimal():
        with contextlib.suppress(ValueError):
            return dt.datetime.fromisoformat(text)
    return _TRUTH_VALUES.get(text.lower(), text)


def _folded(text: str) -> str:
    """Returns text without differences of case, of Unicode form, or of a final full stop."""
    return unicodedata.normalize("NFKC", text).casefold().removesuffix(".")


def _are_one_level(variants: list[str]) -> bool:
    """Returns whether spellings that fold to the same text plainly mean the same.

    "North" and "north" do. In short codes the case has meaning, as in the genotypes "Aa" and "AA"
    or the units "mW" and "MW". So case is ignored only in words, which have at least three
    different letters, and only between the usual ways to capitalise them.
    """
    cased = {unicodedata.normalize("NFKC", text).removesuffix(".") for text in variants}
    if len(cased) == 1:
        return True
    folded = _folded(variants[0])
    letters = set(filter(str.isalpha, folded))
    is_word = len(letters) >= 3 or folded in ("no", "off", "on")
    usual_cases = {folded, folded.upper(), folded.title(), folded.capitalize()}
    return is_word and cased <= usual_cases
