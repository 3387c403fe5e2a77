"""Turns the `data`, `folds` and `n` of a sweep into the splits that it runs on."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from gpx.checks import whole_number
from gpx.harness.data import dataset, named
from gpx.harness.data.dataset import Dataset
from gpx.tables import encoding
from gpx.tables.frames import Frame, TableLike

Data = Dataset | str | Sequence[Dataset | str]


class Fold(NamedTuple):
    """One split of a data set.

    Attributes:
      data: its training and test rows.
      number: its place among the data set's splits, from 0, or None if it stands alone.
    """

    data: Dataset
    number: int | None


def listed(data: Data, count: int | None) -> list[Fold]:
    """Returns the splits that `data` stands for, with `count` folds of each named data set.

    In a list, the splits that share a name are the folds of one data set.
    """
    if count is not None:
        count = whole_number("folds", count, 1)
    is_list = isinstance(data, list | tuple)
    items: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not items or not all(isinstance(item, Dataset | str) for item in items):
        raise ValueError(
            "data must be a name or gpx.Dataset(name, x_train, y_train, x_test, y_test), or a "
            "list of them."
        )
    found = []
    seen: collections.Counter[str] = collections.Counter()
    for item in items:
        name = item if isinstance(item, str) else item.name
        if seen[name] and (count is not None or isinstance(item, str)):
            raise ValueError(
                f"data lists {name} twice. Give either one entry and folds, or a list of splits."
            )
        if count is not None:
            found += [Fold(fold, number) for number, fold in enumerate(_folds_of(item, count))]
        elif isinstance(item, str):
            found.append(Fold(named.load_dataset(item), None))
        else:
            found.append(Fold(item, seen[name] if is_list else None))
        seen[name] += 1
    return found


def _folds_of(data: Dataset | str, count: int) -> Iterator[Dataset]:
    """Yields the first of a UCI set's standard folds, or else random folds of all the rows."""
    if isinstance(data, str) and data in named.FOLD_FILES:
        if count > named.STANDARD_FOLDS:
            raise ValueError(
                f"{data} has {named.STANDARD_FOLDS} standard folds, but folds is {count}."
            )
        yield from (named.load_dataset(data, fold=number) for number in range(count))
        return
    if isinstance(data, str):
        data = named.load_dataset(data)
    table = encoding.learn(data.x_train, "x_train")
    if any(column.levels or column.clock for column in table.columns):
        raise ValueError(
            "folds cannot pool the training and test rows of a table with text or times. Pass a "
            "list of gpx.Dataset splits that share a name, or use gpx sweep --data --folds."
        )
    if (data.y_std_train is None) != (data.y_std_test is None):
        raise ValueError(
            "folds pools the rows, so give both y_std_train and y_std_test or neither."
        )
    x = np.concatenate([table.x, encoding.apply(table.columns, data.x_test)])
    y = np.concatenate([np.ravel(data.y_train), np.ravel(data.y_test)])
    y_std = None
    if data.y_std_train is not None and data.y_std_test is not None:
        y_std = np.r_[
            np.broadcast_to(data.y_std_train, len(table.x)),
            np.broadcast_to(data.y_std_test, len(x) - len(table.x)),
        ]
    if len(y) != len(x):
        raise ValueError(f"There are {len(x)} rows of inputs, but {len(y)} targets.")
    note = f"Random folds of the training and test rows together. {data.note}".strip()
    # Options such as `exposure` may refer to the columns by name.
    inputs: TableLike = Frame(list(x.T), table.names) if table.names else x
    for fold in dataset.random_folds(data.name, inputs, y, count, 0, y_std):
        yield dataclasses.replace(fold, note=note)


def training_sizes(n: Sequence[int], rows: int) -> list[int | None]:
    """Returns the distinct numbers of training rows to try, rising. None stands for all of them."""
    if not n:
        raise ValueError("n has no values. Give a number of training rows, or leave it out.")
    sizes = sorted(whole_number("n", size, 2) for size in n)
    return list(dict.fromkeys(size if size < rows else None for size in sizes))


def sampled_rows(rows: int, n: int, seed: int) -> Int[np.ndarray, " n"]:
    """Returns n of the rows at random, in their own order. Each sample holds the smaller ones."""
    return np.sort(np.random.default_rng(seed).permutation(rows)[:n])
