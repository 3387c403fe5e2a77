"""The fields of the calendar, as numeric features of a table's main date.

The kernel's cycles only add to the rest of the function. A field is an ordinary input, so it can
also interact: the shape of a day may then depend on the weekday, or on the temperature.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gpx.kernels.expression import array_namespace
from gpx.transforms.division import as_divisor
from gpx.transforms.steps import SAMPLE_ROWS, Feature

TIME_OF_DAY = "time of day"
WEEKDAY = "weekday"
DAY_OF_MONTH = "day of the month"
DAY_OF_YEAR = "day of the year"
# The days after which each field repeats. Model files store these names.
_PERIODS = {TIME_OF_DAY: 1.0, WEEKDAY: 7.0, DAY_OF_MONTH: 30.44, DAY_OF_YEAR: 365.25}

_FEWEST_PERIODS = 1.2  # until a field has come round again, it only repeats the date
# Dates are too far apart for a field if even their short gaps are most of its period.
_SHORT_GAP_QUANTILE = 0.1
_MOST_OF_A_PERIOD = 0.75
_FEWEST_REPEATS = 8  # rows that repeat a value, for a match between two columns to be no accident

# Times are rounded to milliseconds, so that 10:00 is one value on every day. `jax.jit` may already
# have rounded a date to float32, by up to 84 seconds. Such a date goes to the nearest five minutes.
_TICKS_A_DAY = 24 * 60 * 60 * 1000
_TICKS_IN_FIVE_MINUTES = 5 * 60 * 1000

_EPOCH_WEEKDAY = 3  # 1970-01-01 was a Thursday
_EPOCH_SINCE_MARCH_2000 = -11_017  # in days. That 1 March began a cycle of 400 years
_DAYS_IN_400_YEARS = 146_097
_DAYS_IN_100_YEARS = 36_524
_DAYS_IN_4_YEARS = 1461
_DAYS_IN_5_MONTHS = 153  # from March on, the months' lengths repeat as 31, 30, 31, 30, 31
_DAYS_BEFORE_MARCH = 60  # in a leap year


def _days_since_march(days: Any) -> Any:
    """Returns the days since the last 1 March, for whole days since 1970.

    If years begin in March, a leap day is the last day of its year, of its four years, and perhaps
    of its 400 years. So each span is split into equal parts, of which the last may be longer.
    """
    xp = array_namespace(days)
    days = (days + _EPOCH_SINCE_MARCH_2000) % _DAYS_IN_400_YEARS
    days = days - _DAYS_IN_100_YEARS * xp.minimum(days // _DAYS_IN_100_YEARS, 3)
    days = days % _DAYS_IN_4_YEARS
    return days - 365 * xp.minimum(days // 365, 3)


def fields_of(dates: Float[Any, " n"]) -> dict[str, Float[Any, " n"]]:
    """Returns every field of these dates, which are in days since 1970.

    The time of day is a share of a day, and Monday is 0. The day of the year is counted as in a
    leap year, so that 25 December is always 360.
    """
    xp = array_namespace(dates)
    days = xp.floor(dates)
    step = 1.0
    if xp is not np:
        step = xp.where(dates.astype(np.float32) == dates, _TICKS_IN_FIVE_MINUTES, step)
    ticks = xp.round((dates - days) * _TICKS_A_DAY / step) * step
    days = days + ticks // _TICKS_A_DAY  # a time may round up to the next midnight
    time = ticks % _TICKS_A_DAY / as_divisor(float(_TICKS_A_DAY), ticks)
    if xp is not np:  # this adds zero, and restores the slope that rounding removed
        time = time + (dates - jax.lax.stop_gradient(dates))

    since_march = _days_since_march(days)
    months = (5 * since_march + 2) // _DAYS_IN_5_MONTHS
    return {
        TIME_OF_DAY: time,
        WEEKDAY: (days + _EPOCH_WEEKDAY) % 7,
        DAY_OF_MONTH: since_march - (_DAYS_IN_5_MONTHS * months + 2) // 5 + 1,
        DAY_OF_YEAR: (since_march + _DAYS_BEFORE_MARCH) % 366 + 1,
    }


class _Spacing(NamedTuple):
    """How some dates lie: the days from the first to the last, and a short gap between two."""

    span: float
    short_gap: float

    def can_show(self, field: str) -> bool:
        """Returns whether the field comes round again, and the dates are not a period apart."""
        period = _PERIODS[field]
        is_dense = field == TIME_OF_DAY or self.short_gap < _MOST_OF_A_PERIOD * period
        return is_dense and self.span > _FEWEST_PERIODS * period


def _is_among(field: Float[np.ndarray, " n"], x: Float[np.ndarray, "n D"]) -> bool:
    """Returns whether a column of x has the field already, however it numbers the values."""
    _, first_rows, labels = np.unique(field, return_index=True, return_inverse=True)
    if len(field) - len(first_rows) < _FEWEST_REPEATS:
        return False
    follows_field = (x == x[first_rows[labels]]).all(0)
    candidates = x[first_rows][:, follows_field].T
    return any(len(np.unique(column)) == len(first_rows) for column in candidates)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Calendar:
    """A step for inputs that appends some fields of one date.

    Attributes:
      date: the position of the feature that holds the date.
      fields: the names of the fields.
    """

    date: int = dataclasses.field(metadata={"static": True})
    fields: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, x: Float[np.ndarray, "n D"], date: int) -> "Calendar":
        """Returns the step with the fields that these rows can show, and do not have already."""
        rows = np.random.default_rng(0).permutation(len(x))[:SAMPLE_ROWS]
        sample = x[rows]
        sample = sample[~np.isnan(sample[:, date])]
        # One row of each date, or a column that merely follows the date would seem to be a field.
        sample = sample[np.unique(sample[:, date], return_index=True)[1]]
        dates = np.unique(x[~np.isnan(x[:, date]), date])
        if len(dates) < 2 or not len(sample):
            return cls(date, ())
        spacing = _Spacing(np.ptp(dates), np.quantile(np.diff(dates), _SHORT_GAP_QUANTILE))
        fields = [
            name
            for name, values in fields_of(sample[:, date]).items()
            if spacing.can_show(name) and np.ptp(values) > 0 and not _is_among(values, sample)
        ]
        return cls(date, tuple(fields))

    def features(self, given: list[Feature]) -> list[Feature]:
        """Describes the output, from a description of the input."""
        return [*given, *(Feature(given[self.date].owner, f", {name}") for name in self.fields)]

    def forward(self, x: Float[Any, "n D"]) -> Float[Any, "n E"]:
        """Returns the rows, followed by the fields."""
        fields = fields_of(x[:, self.date])
        return array_namespace(x).column_stack([x, *(fields[name] for name in self.fields)])
