"""Checks and encodes each split of a sweep, and describes it for the records."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gpx import likelihoods, metrics
from gpx.harness import non_gaussian
from gpx.harness.data import dataset as datasets
from gpx.harness.data import folds
from gpx.harness.data.dataset import Dataset
from gpx.harness.results import Record
from gpx.methods import Settings
from gpx.model.fitting import diagnostics, observations
from gpx.model.state import TrainingData
from gpx.tables import arrays, encoding, targets
from gpx.tables.frames import TableLike
from gpx.transforms import features


class Split(NamedTuple):
    """Training and test rows that are ready for a sweep.

    Attributes:
      data: the rows, as numbers.
      table: `data.x_train`, with the encoding and names of its columns.
      fold: its place among its data set's splits, or None if it stands alone.
      n: the size of the sample of training rows, or None if it has them all.
      fields: what every record on it says about the data.
      has_words: whether its targets were two classes in text.
    """

    data: Dataset
    table: encoding.Encoded
    fold: int | None
    n: int | None
    fields: Record
    has_words: bool


def prepared(
    listed: Sequence[folds.Fold],
    n: Sequence[int] | None,
    seed: int,
    drop_overlap: bool,
    wants_classes: bool,
    say: Callable[[str], None],
) -> Iterator[Split]:
    """Yields a split for each fold and each number of training rows.

    If some cell `wants_classes`, a target of two whole numbers becomes 0s and 1s for every cell.
    """
    first_fingerprints: dict[str, str] = {}
    for given, fold in listed:
        data, table, has_words = _as_numbers(given)
        if wants_classes:
            data = _with_zeros_and_ones(data)
        if not fold:  # the other folds have the same columns
            codes = diagnostics.suspected_codes(table.x, data.y_train, table.columns, None)
            diagnostics.announce(diagnostics.on_columns(table.columns))
            diagnostics.announce(codes)
        data, n_overlap = _handle_overlap(data, drop_overlap, say)
        first_fingerprints.setdefault(data.name, _fingerprint(data, table))

        rows = len(data.y_train)
        sizes = [None] if n is None else folds.training_sizes(n, rows)  # None means every row
        for size in sizes:
            sample = data
            if size is not None:
                sample = datasets.with_training_rows(data, folds.sampled_rows(rows, size, seed))
                n_overlap_of_sample, _ = datasets.overlap(sample)
                _require_scorable(sample.y_train, sample.y_test)
            fields = {
                "dataset": data.name,
                "data_fingerprint": _fingerprint(sample, table),
                "splits_fingerprint": first_fingerprints[data.name],
                "data_note": data.note,
                "fold": fold,
                "n": size,
                "n_train": len(sample.y_train),
                "n_test": len(sample.y_test),
                "n_overlap": n_overlap if size is None else n_overlap_of_sample,
                "target_std": float(np.std(data.y_train)),
            }
            yield Split(sample, table._replace(x=sample.x_train), fold, size, fields, has_words)


def _fingerprint(data: Dataset, table: encoding.Encoded) -> str:
    """Returns the fingerprint that results store, which is of the data with text as 0/1 columns."""
    indicators = features.Indicators.of(table.columns)
    expanded = dataclasses.replace(
        data, x_train=indicators.forward(data.x_train), x_test=indicators.forward(data.x_test)
    )
    return datasets.fingerprint(expanded)


def _require_scorable(y_train: np.ndarray, y_test: np.ndarray) -> None:
    """Raises ValueError now if no cell could be scored."""
    metrics.smse(y_test, y_test, y_train)
    metrics.msll(y_test, y_test, 1.0, y_train)


def _read_targets(
    y: TableLike, rows: int, name: str, classes: targets.Classes | None = None
) -> tuple[Float[np.ndarray, " n"], targets.Classes | None]:
    """Returns targets as finite numbers, and their classes if those are words."""
    column = targets.read_as(y, rows, classes, name) if classes else targets.read(y, rows, name)
    if column.censored is not None:
        raise ValueError(f'{name} has limits such as "<0.7". {non_gaussian.CENSORED_REASON}')
    if not targets.are_words(column.classes):
        return arrays.targets(y, rows, name), None
    return arrays.targets(column.values, rows, name), column.classes


def _with_zeros_and_ones(data: Dataset) -> Dataset:
    """Returns the data with a target such as -1 and 1 as a Bernoulli fit would take it."""
    pooled = TrainingData(np.r_[data.x_train, data.x_test], np.r_[data.y_train, data.y_test])
    rows, _ = observations.as_classes(Settings(likelihood=likelihoods.bernoulli), pooled, None)
    y_train, y_test = np.split(rows.y, [len(data.y_train)])
    return dataclasses.replace(data, y_train=y_train, y_test=y_test)


def _as_numbers(data: Dataset) -> tuple[Dataset, encoding.Encoded, bool]:
    """Returns the data as checked arrays, its encoded training inputs, and `Split.has_words`."""
    table = encoding.learn(data.x_train, "x_train")
    x_test = encoding.apply(table.columns, data.x_test)
    y_train, classes = _read_targets(data.y_train, len(table.x), "y_train")
    y_test, _ = _read_targets(data.y_test, len(x_test), "y_test", classes)
    if not len(y_train) or not len(y_test):
        raise ValueError(
            f"A sweep needs training and test rows, but has {len(y_train)} and {len(y_test)}."
        )
    _require_scorable(y_train, y_test)
    numeric = dataclasses.replace(
        data,
        x_train=table.x,
        y_train=y_train,
        x_test=x_test,
        y_test=y_test,
        y_std_train=arrays.known_stds(data.y_std_train, len(y_train), "y_std_train"),
        y_std_test=arrays.known_stds(data.y_std_test, len(y_test), "y_std_test"),
    )
    return numeric, table, classes is not None


def _handle_overlap(data: Dataset, drop: bool, say: Callable[[str], None]) -> tuple[Dataset, int]:
    """Returns the data to use, and how many of its test inputs occur in its training set."""
    same_inputs, same_rows = datasets.overlap(data)
    if not same_inputs:
        return data, 0
    finding = (
        f"{same_inputs:,} test rows also occur in the training inputs ({same_rows:,} with the "
        "same target)."
    )
    if not drop:
        say(f"{finding} --drop_overlap drops them from training.")
        return data, same_inputs
    kept = datasets.without_overlap(data)
    say(f"{finding} Dropped {len(data.y_train) - len(kept.y_train):,} training rows.")
    return kept, 0
