"""Dates, times and durations, from any source, as days. Dates count from 1970-01-01."""

import datetime as dt
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

DATE, ZONED, DURATION = "date", "date with a time zone", "time or duration"
ORDERS = ("dmy", "mdy")
_EPOCH, _DAY = dt.datetime(1970, 1, 1), dt.timedelta(1)
_MONTHS = "january february march april may june july august september october november december"
_CLOCK = r"(?P<h>\d+):(?P<min>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?(?: ?(?P<half>[ap])\.?m\.?)?"
_SPAN = re.compile(rf"(?:(?P<days>[+-]?\d+) days?,? ?)?(?:(?P<sign>[+-])?{_CLOCK})?")
_THEN = rf"(?:,?[ t]{_CLOCK} ?(?P<zone>z|utc|gmt|[+-]\d\d:?\d\d)?)?"
_DATES = [
    re.compile(pattern + _THEN)
    for pattern in (
        r"(?P<y>\d{4})(?P<mark>[-/.])(?P<m>\d\d?)(?P=mark)(?P<d>\d\d?)",
        r"(?P<y>\d{4})-(?P<m>\d\d)",
        r"(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<y>\d{4}|\d\d)",
        r"(?:(?P<d>\d\d?)\.?[- ])?(?P<name>[a-z]{3,9})\.?,?[- ](?P<y>\d{4})",
        r"(?P<d>\d\d?)[- ](?P<name>[a-z]{3,9})[- ](?P<y>\d\d)",
        r"(?P<name>[a-z]{3,9})\.? (?P<d>\d\d?),? (?P<y>\d{4})",
    )
]


class Days(NamedTuple):
    values: Float[np.ndarray, " n"]
    kind: str
    order: str | None = None  # of day and month, where the spelling needed one


class _Moment(NamedTuple):
    days: float
    kind: str


def _clock(parts: dict[str, Any]) -> float:
    if parts["h"] is None:
        return 0.0
    hours = int(parts["h"]) % 12 + 12 * (parts["half"] == "p") if parts["half"] else int(parts["h"])
    seconds = float((parts["s"] or "0").replace(",", "."))
    return (3600 * hours + 60 * int(parts["min"]) + seconds) / 86400


def _parts(text: str) -> dict[str, Any] | None:
    text = " ".join(text.lower().split())
    for parts in (match.groupdict() for pattern in _DATES if (match := pattern.fullmatch(text))):
        if "name" not in parts:
            return parts
        for month, name in enumerate(_MONTHS.split(), 1):
            if name.startswith(parts["name"]):
                return parts | {"m": month}
    return match.groupdict() if text and (match := _SPAN.fullmatch(text)) else None


def _of_object(value: Any) -> _Moment | None:
    if isinstance(value, dt.datetime):
        offset = value.utcoffset()
        local = value.replace(tzinfo=None) - _EPOCH
        return (
            _Moment(local / _DAY, DATE)
            if offset is None
            else _Moment((local - offset) / _DAY, ZONED)
        )
    if isinstance(value, dt.date):
        return _Moment(value.toordinal() - _EPOCH.toordinal(), DATE)
    if isinstance(value, dt.time):
        value = dt.datetime.combine(_EPOCH, value, None) - _EPOCH
    if isinstance(value, dt.timedelta):
        return _Moment(value / _DAY, DURATION)
    if isinstance(value, np.datetime64 | np.timedelta64):
        days, kind, _ = of_array(np.array([value]))
        return _Moment(days[0], kind)
    return _of_object(value.to_timestamp()) if hasattr(value, "to_timestamp") else None


def _of_text(text: str, order: str | None) -> _Moment:
    if (parts := _parts(text)) is None:
        raise ValueError("is not a date or time, as the other values are. Correct it")
    if "days" in parts:
        sign = -1 if parts["sign"] == "-" else 1
        return _Moment(int(parts["days"] or 0) + sign * _clock(parts), DURATION)
    if len(parts["y"]) < 4:
        raise ValueError("has a year of two digits, which is ambiguous. Write dates as 2024-01-31")
    if "a" in parts:
        parts |= dict(zip("dm" if order == "dmy" else "md", (parts["a"], parts["b"]), strict=True))
    try:
        day = dt.date(int(parts["y"]), int(parts["m"]), int(parts.get("d") or 1))
    except ValueError:
        raise ValueError(
            f"is not a real date{f' in the order {order}' if 'a' in parts else ''}. Write dates "
            "as 2024-01-31"
        ) from None
    zone = (parts["zone"] or "").replace(":", "")
    offset = int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:])) if zone[3:] else 0
    days = day.toordinal() - _EPOCH.toordinal() + _clock(parts) - offset / 1440
    return _Moment(days, ZONED if zone else DATE)


def is_temporal(value: Any) -> bool:
    return (_parts(value) if isinstance(value, str) else _of_object(value)) is not None


def _order_shown(texts: Iterable[str], where: str) -> str | None:
    """Some day above 12 settles it, and so do points, which only day-first dates have."""
    unclear = None
    for text in texts:
        if (parts := _parts(text)) and "a" in parts and len(parts["y"]) == 4:
            first, second = int(parts["a"]), int(parts["b"])
            if max(first, second) > 12 or parts["mark"] == ".":
                return "mdy" if second > 12 else "dmy"
            unclear = unclear or text
    if unclear:
        raise ValueError(
            f"{where}: {unclear!r} could have the day or the month first. Write dates as "
            "2024-01-31, or give a command --dates=dmy or --dates=mdy."
        )
    return None


def of_array(values: np.ndarray) -> Days:
    """For datetime64 and timedelta64. Every unit gives the same days."""
    is_date = values.dtype.kind == "M"
    if np.datetime_data(values.dtype)[0] in "YM":
        values = values.astype(f"{values.dtype.kind}8[D]")
    offsets = values - np.datetime64(0, "D") if is_date else values
    return Days(offsets / np.timedelta64(1, "D"), DATE if is_date else DURATION)


def of_cells(cells: Any, where: str, order: str | None = None) -> Days:
    """For Python's objects, and text. None is missing, and gives NaN."""
    distinct = dict.fromkeys(cell for cell in cells if cell is not None)
    order = order or _order_shown((cell for cell in distinct if isinstance(cell, str)), where)
    moments = {}
    for cell in distinct:
        try:
            moments[cell] = _of_object(cell) or _of_text(str(cell), order)
        except ValueError as error:
            raise ValueError(f"{where}: {str(cell)[:60]!r} {error}.") from None
    kinds = sorted({moment.kind for moment in moments.values()}) or [DATE]
    if len(kinds) > 1:
        raise ValueError(f"{where} mixes a {kinds[0]} and a {kinds[1]}. Use one kind throughout.")
    days = [np.nan if cell is None else moments[cell].days for cell in cells]
    return Days(np.array(days, float), kinds[0], order)
