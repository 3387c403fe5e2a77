"""How tables.py divides a table into training and test rows.

A split is written as `gpx.fit` takes it. The test rows are then:

    random            a fifth of the rows, at most 4,000; smaller tables get two or three such folds
    time:COLUMN       the latest 15% of the rows
    group:COLUMN      a fifth of the groups
    space:COLUMN,...  a fifth of 40 blocks of nearby places

This file does not import gpx, so that a rival's time does not include that.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

RANDOM = "random"
TEST_SEED = 7

_ONE_IN = 5  # of the rows, groups or blocks are tested
_MOST_TESTED = 4000
_EARLIER_SHARE = 0.85
_BLOCKS = 40
_ISO_DATE = r"\d{4}-\d\d-\d\d"


class Fold(NamedTuple):
    """Training rows, test rows, and the split that divided them."""

    x: pd.DataFrame
    y: Float[np.ndarray, " n"]
    x_test: pd.DataFrame
    y_test: Float[np.ndarray, " t"]
    split: str


def _read(path: str, rows: int | None = None) -> pd.DataFrame:
    return pd.read_csv(path, nrows=rows, low_memory=False, keep_default_na=False, na_values=[""])


def holds_dates(column: pd.Series) -> bool:
    """Returns whether a column is text in which every value begins as 2024-01-31 does."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    return bool(column.astype("string").str.match(_ISO_DATE, na=True).all())


def is_on_a_date(path: str, split: str) -> bool:
    """Returns whether the split is in time, on a column of dates rather than of numbers."""
    kind, _, column = split.partition(":")
    return kind == "time" and holds_dates(_read(path, rows=100)[column])


def random_test_size(rows: int) -> int:
    """Returns the number of test rows in a random fold."""
    return min(rows // _ONE_IN, _MOST_TESTED)


def is_held_out(x: pd.DataFrame, split: str, seed: int) -> Bool[np.ndarray, " n"]:
    """Returns which rows a split holds out. A random one takes the first, which are shuffled."""
    kind, _, names = split.partition(":")
    rng = np.random.default_rng(seed)
    if kind == RANDOM:
        return np.arange(len(x)) < random_test_size(len(x))
    if kind == "time":
        first_tested = x[names].sort_values().iloc[int(_EARLIER_SHARE * len(x))]
        return (x[names] >= first_tested).to_numpy()
    if kind == "group":
        labels, _ = pd.factorize(x[names], sort=True)
    else:
        from scipy.cluster.vq import kmeans2

        places = x[names.split(",")].to_numpy(float)
        standardised = (places - places.mean(0)) / places.std(0)
        _, labels = kmeans2(standardised, _BLOCKS, minit="++", seed=rng)
    distinct = np.unique(labels)
    return np.isin(labels, rng.permutation(distinct)[: len(distinct) // _ONE_IN])


def folds(path: str, split: str = RANDOM) -> Iterator[Fold]:
    """Yields the folds of a table. Their test rows are disjoint."""
    table = _read(path)
    rows = len(table)
    if split == RANDOM:
        table = table.iloc[np.random.default_rng(TEST_SEED).permutation(rows)]
        table = table.reset_index(drop=True)
        count = 3 if rows < 1500 else 2 if rows < 4000 else 1
        masks = [np.arange(rows) // random_test_size(rows) == fold for fold in range(count)]
    else:
        masks = [is_held_out(table, split, TEST_SEED)]
    x = table.iloc[:, :-1]
    target = table.iloc[:, -1]
    if not pd.api.types.is_numeric_dtype(target):  # of two classes, the second in order is 1
        target = target == target.max()
    y = target.to_numpy(float)
    for is_test in masks:
        yield Fold(x[~is_test], y[~is_test], x[is_test], y[is_test], split)
