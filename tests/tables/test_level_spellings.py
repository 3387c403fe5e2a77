"""Which spellings of a number are taken for a known level."""

import pytest

from gpx.tables import levels

KNOWN = ("1", "3.1", "7", "20", "042")


@pytest.mark.parametrize(
    ("text", "level"), [("1.0", "1"), ("7.00", "7"), ("3,1", "3.1"), ("42", "042")]
)
def test_a_number_as_a_program_writes_it_finds_its_level(text, level):
    assert levels.codes(KNOWN, [text], exact=True) == {text: KNOWN.index(level)}


@pytest.mark.parametrize("text", ["3.10", "1,000", "007", "2E1"])
def test_a_code_that_only_looks_like_a_known_number_is_a_new_level(text):
    assert levels.codes(KNOWN, [text], exact=False)[text] < 0
