"""The steps from the user's columns to the features that a kernel sees.

Their input has one number for each of the user's C columns. A categorical column holds the code of
its level (0, 1, ...), which is negative for a level not seen in training. A gap is NaN.

    for_any_kernel    Indicators, Gaps, Scatter: every feature is a real number
    for_table_kernel  Gaps, Place, Calendar, Arrange: codes stay codes, which `Tabular` compares

Each step has `forward`, which maps the rows, and `features`, which describes the resulting columns.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gpx.kernels import seasonal, tabular
from gpx.kernels.columnwise import level_coordinates
from gpx.kernels.coregional import LABEL_COLUMNS, NEW_RECORD, Measurements
from gpx.kernels.expression import OFF, Groups, array_namespace
from gpx.kernels.tabular import Tabular
from gpx.tables import dates
from gpx.tables.encoding import Columns
from gpx.transforms.calendar import Calendar
from gpx.transforms.places import Pair, Place
from gpx.transforms.steps import Feature, InputStep, thinned
from gpx.types import Params

MOST_INDICATED = 40  # a column with up to this many levels is one-hot encoded
_LEVEL_DIMENSIONS = 8  # features for a column with more levels than that

_UNUSED = -1  # in `Indicators.counts`, a column that is dropped
_UNSEEN = -1  # the code of a level that was not seen in training
_HALFWAY = 0.5  # the one feature of a column of two levels, for a level that is neither
_PADDING = -1  # in place of a column's position, where a feature comes from no column

# `Tabular` is padded to one of a few widths, so that similar tables share compiled programs.
_NUMERIC_WIDTHS = (4, 8, 16, 32)
_CATEGORICAL_WIDTHS = (0, 4, 8)
_WIDTH_STEP = 16  # beyond those, a width is a multiple of this

_MIN_DISTINCT_DATES = 3  # fewer show neither a trend nor a cycle
_STATIC = {"static": True}  # marks a field that decides shapes, and so is not traced


def _side_by_side(blocks: Sequence[Float[Any, "n _"]]) -> Float[Any, "n D"]:
    return array_namespace(blocks[0]).concatenate(blocks, 1)


def _indicated_levels(count: int) -> range:
    """Returns the codes that get a 0/1 feature, in a column that has `count` levels."""
    if not 0 < count <= MOST_INDICATED:
        return range(0)
    if count <= 2:  # one feature tells two levels apart
        return range(count - 1, count)
    return range(count)


def _code_of(block: Float[Any, "n w"], count: int) -> Float[Any, "n 1"]:
    """Returns the code that the 0/1 features of a column of `count` levels stand for."""
    xp = array_namespace(block)
    total = block.sum(1, keepdims=True)
    if count == 2:
        code = (total > _HALFWAY).astype(block.dtype)
        is_unseen = total == _HALFWAY
    else:
        code = block.argmax(1, keepdims=True).astype(block.dtype)
        is_unseen = total < _HALFWAY
    return xp.where(xp.isnan(total), np.nan, xp.where(is_unseen, _UNSEEN, code))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Indicators:
    """One-hot encodes the columns that have few levels, and drops unused columns.

    Its output is the layout that `gpx.predictor` takes.

    Attributes:
      counts: each column's number of levels. It is 0 if numeric, and -1 if unused.
    """

    counts: tuple[int, ...] = dataclasses.field(metadata=_STATIC)

    @classmethod
    def of(cls, columns: Columns) -> "Indicators":
        """Returns the step for these columns."""
        return cls(tuple(len(column.levels) if column.is_used else _UNUSED for column in columns))

    def features(self, columns: Columns) -> list[Feature]:
        """Describes the output. As this step is always first, it takes the user's columns."""
        features = []
        for owner, (count, column) in enumerate(zip(self.counts, columns, strict=True)):
            indicated = _indicated_levels(count)
            if indicated:
                features += [Feature(owner, f" = {column.levels[code]}") for code in indicated]
            elif count != _UNUSED:
                features.append(Feature(owner, is_code=count > 0))
        return features

    def forward(self, x: Float[Any, "n C"]) -> Float[Any, "n D"]:
        """Encodes the rows. A gap is NaN in each of its column's features."""
        if not any(self.counts):
            return x
        xp = array_namespace(x)
        blocks = []
        for position, count in enumerate(self.counts):
            values = x[:, position : position + 1]
            indicated = _indicated_levels(count)
            if indicated:
                one_hot = (values == np.array(indicated, float)).astype(float)
                if count == 2:
                    one_hot = xp.where(values < 0, _HALFWAY, one_hot)
                blocks.append(xp.where(xp.isnan(values), np.nan, one_hot))
            elif count != _UNUSED:
                blocks.append(values)
        return _side_by_side(blocks)

    def inverse(self, z: Float[Any, "n D"]) -> Float[Any, "n C"]:
        """Decodes the rows, a blend of levels as its largest. An unused column becomes zeros."""
        if not any(self.counts):
            return z
        xp = array_namespace(z)
        columns = []
        start = 0
        for count in self.counts:
            if count == _UNUSED:
                columns.append(xp.zeros_like(z[:, :1]))
                continue
            indicated = _indicated_levels(count)
            width = len(indicated) or 1
            block = z[:, start : start + width]
            start += width
            columns.append(_code_of(block, count) if indicated else block)
        return _side_by_side(columns)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gaps:
    """Fills each gap, and appends a 0/1 feature for each input that had gaps in training.

    Attributes:
      fills: the value that fills a gap in each feature.
      flagged: the features whose gaps are flagged.
    """

    fills: Float[np.ndarray, " D"]
    flagged: tuple[int, ...] = dataclasses.field(metadata=_STATIC)

    def features(self, given: list[Feature]) -> list[Feature]:
        """Describes the output, from a description of the input."""
        return [*given, *(Feature(given[i].owner, " is missing") for i in self.flagged)]

    def forward(self, x: Float[Any, "n D"]) -> Float[Any, "n E"]:
        """Returns the filled rows, followed by the flags."""
        xp = array_namespace(x)
        if xp is np and not self.flagged and not np.isnan(x).any():
            return x
        flags = xp.isnan(x[:, list(self.flagged)]).astype(x.dtype)
        return _side_by_side([xp.where(xp.isnan(x), self.fills, x), flags])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scatter:
    """Replaces the code of each level by a point that is about equally far from all the others.

    Most kernels would take levels with neighbouring codes to be alike.

    Attributes:
      codes: the features that hold codes.
    """

    codes: tuple[int, ...] = dataclasses.field(metadata=_STATIC)

    def features(self, given: list[Feature]) -> list[Feature]:
        """Describes the output, from a description of the input."""
        features = [feature for feature in given if not feature.is_code]
        for i in self.codes:
            features += [Feature(given[i].owner, f", place {k}") for k in range(_LEVEL_DIMENSIONS)]
        return features

    def forward(self, x: Float[Any, "n D"]) -> Float[Any, "n E"]:
        """Returns the other features, followed by the levels' coordinates."""
        others = [i for i in range(x.shape[1]) if i not in self.codes]
        points = self._points(x[:, list(self.codes)])
        points = points.reshape(len(x), _LEVEL_DIMENSIONS * len(self.codes))
        return _side_by_side([x[:, others], points])

    def _points(self, codes: Float[Any, "n c"]) -> Float[Any, "n c dimensions"]:
        return level_coordinates(codes, _LEVEL_DIMENSIONS)

    def tabulated(self, columns: Columns) -> "TabulatedScatter":
        """Returns the same step, with the points of these columns' levels computed in advance."""
        gap_code = max(len(column.levels) for column in columns)
        codes = np.arange(gap_code + 1, dtype=float)
        return TabulatedScatter(self.codes, self._points(codes[:, None])[:, 0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TabulatedScatter(Scatter):
    """`Scatter` for JAX, whose own cosines can differ from NumPy's in the last bit.

    The kernel `levels` would take such a point for another level.

    Attributes:
      table: the point of each code, from 0 up to that of a gap.
    """

    table: Float[Any, "codes dimensions"]

    def _points(self, codes: Float[Any, "n c"]) -> Float[Any, "n c dimensions"]:
        xp = array_namespace(codes)
        rows = xp.clip(codes, 0, len(self.table) - 1).astype(np.int32)
        return xp.where((rows == codes)[..., None], self.table[rows], super()._points(codes))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Arrange:
    """Selects and reorders features, and pads them with columns of zeros.

    Attributes:
      order: for each column of the output, its position in the input, or -1 for zeros.
    """

    order: tuple[int, ...] = dataclasses.field(metadata=_STATIC)

    def features(self, given: list[Feature]) -> list[Feature]:
        """Describes the output, from a description of the input."""
        return [Feature(_PADDING) if i == _PADDING else given[i] for i in self.order]

    def forward(self, x: Float[Any, "n D"]) -> Float[Any, "n E"]:
        """Returns the arranged rows."""
        mask = np.array(self.order) != _PADDING
        # Adding zero turns -0.0 into 0.0, since `Tabular` finds duplicate rows by their bits.
        return x[:, list(self.order)] * mask + 0.0


class Label(NamedTuple):
    """Makes each row a measurement of one of several correlated targets, in a new record.

    Attributes:
      target: that target's number.
    """

    target: Float[np.ndarray, ""]

    def features(self, given: list[Feature]) -> list[Feature]:
        """Describes the output, from a description of the input."""
        return given + [Feature(_PADDING)] * LABEL_COLUMNS

    def forward(self, x: Float[Any, "n D"]) -> Float[Any, "n E"]:
        """Returns the rows as packed `Measurements`."""
        return Measurements(x, self.target, NEW_RECORD).pack()


def features_of(steps: Sequence[InputStep], columns: Columns) -> list[Feature]:
    """Describes the features that these steps make from the user's columns."""
    if steps and isinstance(steps[0], Indicators):
        features = steps[0].features(columns)
        steps = steps[1:]
    else:
        features = [Feature(i, is_code=bool(column.levels)) for i, column in enumerate(columns)]
    for step in steps:
        if hasattr(step, "features"):  # a step that only rescales keeps the columns as they are
            features = step.features(features)
    return features


def groups_of(steps: Sequence[InputStep], columns: Columns) -> Groups:
    """Returns, for each of the user's columns, the positions of the features that it becomes."""
    owners = np.array([feature.owner for feature in features_of(steps, columns)])
    return [np.flatnonzero(owners == owner).tolist() for owner in range(len(columns))]


def _fit_gaps(
    x: Float[np.ndarray, "n D"], given: list[Feature], columns: Columns, flag_codes: bool
) -> Gaps:
    """Fills a number with its median, an indicator with its mean, and a code with a new level.

    Each of the user's columns that has gaps gets one flag; a column of codes only if `flag_codes`.
    """
    fills: list[float] = []
    flag_of_owner: dict[int, int] = {}
    for position, feature in enumerate(given):
        column = columns[feature.owner]
        if feature.is_code:
            fills.append(len(column.levels))
        else:
            values = x[:, position]
            present = thinned(values[~np.isnan(values)])
            is_indicator = bool(feature.note)
            fills.append(np.mean(present) if is_indicator else np.median(present))
        if column.gaps and (flag_codes or not feature.is_code):
            flag_of_owner.setdefault(feature.owner, position)
    return Gaps(np.array(fills, float), tuple(flag_of_owner.values()))


def for_any_kernel(x: Float[np.ndarray, "n C"], columns: Columns) -> tuple[InputStep, ...]:
    """Returns the steps that turn these columns into real numbers with no gaps."""
    indicators = Indicators.of(columns)
    given = indicators.features(columns)
    gaps = _fit_gaps(indicators.forward(x), given, columns, flag_codes=True)
    codes = tuple(i for i, feature in enumerate(given) if feature.is_code)
    if codes:
        return indicators, gaps, Scatter(codes)
    return indicators, gaps


def _padded(positions: list[int], widths: Sequence[int]) -> list[int]:
    """Pads the list to the first of these widths that holds it."""
    count = len(positions)
    rounded_up = math.ceil(count / _WIDTH_STEP) * _WIDTH_STEP
    width = next((width for width in widths if width >= count), rounded_up)
    return positions + [_PADDING] * (width - count)


def main_date(
    x: Float[np.ndarray, "n C"], columns: Columns, preferred: int | None = None
) -> int | None:
    """Returns the `preferred` column of dates, or else the one with the most distinct values.

    It returns None if no column has enough distinct dates.
    """
    counts = {
        i: len(np.unique(thinned(x[:, i])))
        for i, column in enumerate(columns)
        if column.kind in (dates.DATE, dates.ZONED)
    }
    varying = [i for i, count in counts.items() if count >= _MIN_DISTINCT_DATES]
    if preferred in varying:
        return preferred
    return max(varying, key=lambda i: counts[i], default=None)


class TableLayout(NamedTuple):
    """One way for the default method to see a table.

    Attributes:
      steps: their output has the numeric features, led by any main date and then by any place, and
        then the codes.
      kernel: the kernel that reads that output.
      calendar: the positions of the calendar's fields in that output.
    """

    steps: tuple[InputStep, ...]
    kernel: Tabular
    calendar: tuple[int, ...] = ()

    def suits(self, params: Params) -> bool:
        """Returns whether these hyperparameters can be those of a fit with this layout.

        The calendar's fields may take the place of padding, and so leave the size as it was. A fit
        without them has switched off the effects of that padding.
        """
        width = self.kernel.numbers + self.kernel.codes
        if np.shape(params.log_lengthscale) != (self.kernel.size(width),):
            return False
        if not self.calendar:
            return True
        log_stds = np.asarray(params.log_lengthscale)[list(self.calendar)]  # `effect_std` is first
        return bool(np.any(log_stds > OFF / 2))


def for_table_kernel(
    x: Float[np.ndarray, "n C"],
    columns: Columns,
    time: int | None = None,
    pair: Pair | None = None,
    has_calendar: bool = True,
) -> TableLayout:
    """Returns the default method's steps and kernel.

    Args:
      x: the encoded training inputs.
      columns: how they were encoded.
      time: the column that a split in time names. If it holds dates, it is the main date.
      pair: the columns that are one place, if any.
      has_calendar: whether to add the calendar's fields, which models of format 3 lack.
    """
    gaps = _fit_gaps(x, features_of((), columns), columns, flag_codes=False)
    steps: list[InputStep] = [gaps]
    features = features_of(steps, columns)
    used = [i for i, feature in enumerate(features) if columns[feature.owner].is_used]
    numbers = [i for i in used if not features[i].is_code]
    codes = [i for i in used if features[i].is_code]

    coordinates: list[int] = []
    if pair is not None:
        place = Place.of(gaps.forward(x), pair)
        steps.append(place)
        coordinates = [len(features) + axis for axis in range(place.width)]
        numbers = coordinates + [i for i in numbers if i not in (pair.east, pair.north)]

    date = main_date(x, columns, time)
    numbers.sort(key=lambda i: i != date)  # stable, so the others keep their order
    fields: tuple[int, ...] = ()
    if date is not None and has_calendar:
        calendar = Calendar.of(x, date)
        if calendar.fields:
            steps.append(calendar)
            first = len(features) + len(coordinates)
            fields = tuple(range(len(numbers), len(numbers) + len(calendar.fields)))
            numbers += range(first, first + len(fields))

    numbers = _padded(numbers, _NUMERIC_WIDTHS)
    codes = _padded(codes, _CATEGORICAL_WIDTHS)
    steps.append(Arrange((*numbers, *codes)))
    make_kernel = tabular.table if date is None else seasonal.dated_table
    kernel = make_kernel(len(numbers), len(codes), len(coordinates))
    return TableLayout(tuple(steps), kernel, fields)
