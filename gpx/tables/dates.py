"""Converts dates, times and durations to days, from NumPy's types, Python's objects or text.

Dates count from 1970-01-01, in UTC if they have a time zone; `zones` moves them to the wall clock.
A time of day is the duration since midnight. Text that could mean two different dates is refused,
because a wrong guess would go unnoticed.
"""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

# The kinds of temporal column. Messages quote these strings, and model files store them.
DATE = "date"
ZONED = "date with a time zone"
DURATION = "time or duration"

# How to read 01/02/2024: with the day first, or with the month first.
ORDERS = ("dmy", "mdy")

_EPOCH = dt.datetime(1970, 1, 1)
_DAY = dt.timedelta(days=1)
_MINUTE = dt.timedelta(minutes=1)
_SECONDS_PER_DAY = 24 * 60 * 60
MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_QUOTED_CHARACTERS = 60  # of a faulty cell, so that a message stays short

# The patterns below are matched against lower-case text with single spaces.
# 14:30, 14:30:05.25 or 2:30 p.m.
_CLOCK = (
    r"(?P<hour>\d+):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"(?: ?(?P<meridiem>[ap])\.?m\.?)?"
)
# 3 days, 14:30 or -1 days +23:00:00
_DURATION_PATTERN = re.compile(
    rf"(?:(?P<whole_days>[+-]?\d+) days?,? ?)?(?:(?P<sign>[+-])?{_CLOCK})?"
)
_OPTIONAL_TIME = rf"(?:,?[ t]{_CLOCK} ?(?P<zone>z|utc|gmt|[+-]\d\d:?\d\d)?)?"
_DATE_PATTERNS = [
    re.compile(date + _OPTIONAL_TIME)
    for date in (
        # 2024-01-31
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        # 2024-01
        r"(?P<year>\d{4})-(?P<month>\d\d)",
        # 31/01/2024 or 01/31/2024
        r"(?P<left>\d\d?)(?P<mark>[-/.])(?P<right>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)",
        # 31 jan 2024, or january 2024
        r"(?:(?P<day>\d\d?)\.?[- ])?(?P<month_name>[a-z]{3,9})\.?,?[- ](?P<year>\d{4})",
        # 31-jan-24, which is recognised only so that it can be refused
        r"(?P<day>\d\d?)[- ](?P<month_name>[a-z]{3,9})[- ](?P<year>\d\d)",
        # jan 31, 2024
        r"(?P<month_name>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]

# The named groups of the pattern that matched. Each is text, or None if it took no part.
_Fields: TypeAlias = dict[str, Any]


class Days(NamedTuple):
    """A temporal column, in days.

    Attributes:
        values: The days, with NaN for a missing value.
        kind: DATE, ZONED or DURATION.
        order: One of ORDERS, if the user gave one or the text needed one.
        offsets: For ZONED, the minutes by which each cell's clock is ahead of UTC.
        zone: The name of the cells' time zone, if they all have the same one.
    """

    values: Float[np.ndarray, " n"]
    kind: str
    order: str | None = None
    offsets: Float[np.ndarray, " n"] | None = None
    zone: str | None = None


class _Moment(NamedTuple):
    """One cell. The fields are as in `Days`."""

    days: float
    kind: str
    offset: float = np.nan
    zone: str | None = None


def of_array(values: np.ndarray) -> Days:
    """Converts an array of datetime64 or timedelta64, in any unit, to days."""
    unit, _ = np.datetime_data(values.dtype)
    if unit in ("Y", "M"):  # these vary in length, so NumPy will not divide them by a day
        values = values.astype(f"{values.dtype.kind}8[D]")
    one_day = np.timedelta64(1, "D")
    if values.dtype.kind == "M":
        since_epoch = values - np.datetime64(0, "D")
        return Days(since_epoch / one_day, DATE)
    return Days(values / one_day, DURATION)


def of_cells(cells: Sequence[object], where: str, order: str | None = None) -> Days:
    """Converts a column of text or of Python's temporal objects to days.

    Args:
        cells: The column, with None for a missing value.
        where: How messages refer to the column.
        order: One of ORDERS, or None to infer it from the cells.

    Raises:
        ValueError: If a cell is not a date or time, is ambiguous, or differs in kind from another.
    """
    texts = dict.fromkeys(cell for cell in cells if isinstance(cell, str))
    order = order or _infer_order(texts, where)

    def moment_of(cell: object) -> _Moment:
        try:
            return _of_object(cell) or _of_text(str(cell), order)
        except ValueError as error:
            raise ValueError(f"{where}: {str(cell)[:_QUOTED_CHARACTERS]!r} {error}.") from None

    # Each distinct text is parsed once. Objects are not, as equal ones may differ in their offsets.
    of_text = {text: moment_of(text) for text in texts}
    is_present = np.array([cell is not None for cell in cells], bool)
    moments = [
        of_text[cell] if isinstance(cell, str) else moment_of(cell)
        for cell in cells
        if cell is not None
    ]

    kinds = sorted({moment.kind for moment in moments}) or [DATE]
    if len(kinds) > 1:
        raise ValueError(f"{where} mixes a {kinds[0]} and a {kinds[1]}. Use one kind throughout.")
    days, offsets = np.full((2, len(cells)), np.nan)
    days[is_present] = [moment.days for moment in moments]
    if kinds != [ZONED]:
        return Days(days, kinds[0], order)
    offsets[is_present] = [moment.offset for moment in moments]
    zones = {moment.zone for moment in moments}
    return Days(days, ZONED, order, offsets, zones.pop() if len(zones) == 1 else None)


def is_temporal(value: object) -> bool:
    """Returns whether a cell is a date, time or duration, or is text in the form of one."""
    if isinstance(value, str):
        return _match_fields(value) is not None
    return _of_object(value) is not None


def _of_object(value: object) -> _Moment | None:
    """Converts a temporal object of Python, NumPy or pandas. Anything else gives None."""
    if isinstance(value, dt.datetime):
        local = value.replace(tzinfo=None) - _EPOCH
        utc_offset = value.utcoffset()
        if utc_offset is None:
            return _Moment(local / _DAY, DATE)
        # zoneinfo calls a zone's name its key, and pytz its zone.
        zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
        return _Moment((local - utc_offset) / _DAY, ZONED, utc_offset / _MINUTE, zone)
    if isinstance(value, dt.date):
        return _Moment(value.toordinal() - _EPOCH.toordinal(), DATE)
    if isinstance(value, dt.time):
        since_midnight = dt.datetime.combine(_EPOCH, value, tzinfo=None) - _EPOCH
        return _Moment(since_midnight / _DAY, DURATION)
    if isinstance(value, dt.timedelta):
        return _Moment(value / _DAY, DURATION)
    if isinstance(value, np.datetime64 | np.timedelta64):
        days = of_array(np.array([value]))
        return _Moment(days.values[0], days.kind)
    if hasattr(value, "to_timestamp"):  # pandas's Period
        return _of_object(value.to_timestamp())
    return None


def _of_text(text: str, order: str | None) -> _Moment:
    """Converts text. An error's message continues a sentence that begins with the text."""
    fields = _match_fields(text)
    if fields is None:
        raise ValueError("is not a date or time, as the other values are. Correct it")
    if "whole_days" in fields:
        sign = -1 if fields["sign"] == "-" else 1
        whole_days = int(fields["whole_days"] or 0)
        seconds = whole_days * _SECONDS_PER_DAY + sign * _clock_seconds(fields)
        return _Moment(seconds / _SECONDS_PER_DAY, DURATION)

    date = _calendar_date(fields, order)
    # Dividing only once gives the very number that NumPy's and Python's dates give.
    seconds = (date.toordinal() - _EPOCH.toordinal()) * _SECONDS_PER_DAY + _clock_seconds(fields)
    if not fields["zone"]:
        return _Moment(seconds / _SECONDS_PER_DAY, DATE)
    offset = _utc_offset_minutes(fields["zone"])
    return _Moment((seconds - 60 * offset) / _SECONDS_PER_DAY, ZONED, offset)


def _match_fields(text: str) -> _Fields | None:
    """Splits text by the first pattern that it matches, or returns None if it matches none."""
    text = " ".join(text.lower().split())
    if not text:
        return None
    for pattern in _DATE_PATTERNS:
        match = pattern.fullmatch(text)
        if match is None:
            continue
        fields = match.groupdict()
        if "month_name" not in fields:
            return fields
        for month, name in enumerate(MONTHS, start=1):
            if name.startswith(fields["month_name"]):
                return fields | {"month": str(month)}
    match = _DURATION_PATTERN.fullmatch(text)
    return match.groupdict() if match else None


def _calendar_date(fields: _Fields, order: str | None) -> dt.date:
    """Returns the date that the fields name. A month with no day stands for its first day."""
    if len(fields["year"]) < 4:
        raise ValueError("has a year of two digits, which is ambiguous. Write dates as 2024-01-31")
    needs_order = "left" in fields
    if not needs_order:
        day = fields.get("day") or 1
        month = fields["month"]
    elif order == "dmy":
        day = fields["left"]
        month = fields["right"]
    else:
        month = fields["left"]
        day = fields["right"]
    try:
        return dt.date(int(fields["year"]), int(month), int(day))
    except ValueError:
        in_order = f" in the order {order}" if needs_order else ""
        raise ValueError(f"is not a real date{in_order}. Write dates as 2024-01-31") from None


def _clock_seconds(fields: _Fields) -> float:
    """Returns the time of day that the fields name in seconds, or 0 if there are none."""
    if fields["hour"] is None:
        return 0.0
    hours = int(fields["hour"])
    if fields["meridiem"] == "a":
        hours = hours % 12
    elif fields["meridiem"] == "p":
        hours = hours % 12 + 12
    minutes = int(fields["minute"])
    seconds = float((fields["second"] or "0").replace(",", "."))
    return 3600 * hours + 60 * minutes + seconds


def _utc_offset_minutes(zone: str) -> int:
    """Returns how far ahead of UTC a zone such as "+05:30", "-0800" or "z" is."""
    if not zone.startswith(("+", "-")):
        return 0
    hours, minutes = divmod(int(zone[1:].replace(":", "")), 100)
    offset = 60 * hours + minutes
    return -offset if zone.startswith("-") else offset


def _infer_order(texts: Iterable[str], where: str) -> str | None:
    """Returns whether dates such as 01/02/2024 have the day or the month first.

    A number above 12 settles it, and so do points, which only day-first dates have. The result
    is None if no text has this form.

    Raises:
        ValueError: If some texts have this form and none settles it.
    """
    first_ambiguous = None
    for text in texts:
        fields = _match_fields(text)
        if fields is None or "left" not in fields or len(fields["year"]) != 4:
            continue
        if int(fields["right"]) > len(MONTHS):
            return "mdy"
        if int(fields["left"]) > len(MONTHS) or fields["mark"] == ".":
            return "dmy"
        first_ambiguous = first_ambiguous or text
    if first_ambiguous:
        raise ValueError(
            f"{where}: {first_ambiguous!r} could have the day or the month first. Write dates as "
            "2024-01-31, or give a command --dates=dmy or --dates=mdy."
        )
    return None
