"""A data set split for evaluation, and the check that its test rows are not also training rows."""

import dataclasses
import hashlib

import numpy as np
from jaxtyping import Bool, Float

_FINGERPRINT_DIGITS = 16  # results store this many, so it cannot change


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """Training and test rows, as `gpx.sweep` takes them. The sweep checks them.

    Args:
      name: what results and reports call it.
      x_train: the training inputs, in any form that `gpx.fit` takes.
      y_train: the training targets, which are numbers or two classes.
      x_test: the test inputs.
      y_test: the test targets.
      note: what a reader of any result on it should know. Reports show it.
      y_std_train: each training row's known noise std, if there is one.
      y_std_test: the same for the test rows. Its square adds to the variance that is scored.

    Example:
      >>> import numpy as np, gpx
      >>> x = np.linspace(0, 6, 20)
      >>> gpx.Dataset("sine", x[:15], np.sin(x[:15]), x[15:], np.sin(x[15:]), note="A forecast.")
      Dataset(name='sine', note='A forecast.')
    """

    name: str
    x_train: Float[np.ndarray, "n D"] = dataclasses.field(repr=False)
    y_train: Float[np.ndarray, " n"] = dataclasses.field(repr=False)
    x_test: Float[np.ndarray, "t D"] = dataclasses.field(repr=False)
    y_test: Float[np.ndarray, " t"] = dataclasses.field(repr=False)
    note: str = ""
    y_std_train: Float[np.ndarray, " n"] | None = dataclasses.field(default=None, repr=False)
    y_std_test: Float[np.ndarray, " t"] | None = dataclasses.field(default=None, repr=False)


def fingerprint(data: Dataset) -> str:
    """Returns a hash of the arrays, the same on every machine, by which results know their data."""
    digest = hashlib.sha256()
    stds = [each for each in (data.y_std_train, data.y_std_test) if each is not None]
    for array in (data.x_train, data.y_train, data.x_test, data.y_test, *stds):
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array, "<f8").tobytes())
    return digest.hexdigest()[:_FINGERPRINT_DIGITS]


def split(
    name: str,
    x: Float[np.ndarray, "n D"],
    y: Float[np.ndarray, " n"],
    seed: int,
    test_fraction: float = 0.5,
    y_std: Float[np.ndarray, " n"] | None = None,
) -> Dataset:
    """Returns a seeded random split: by default halves, with an odd row tested, as in the paper."""
    if not 0 < test_fraction < 1:
        raise ValueError(f"test_fraction must be between 0 and 1, but is {test_fraction}.")
    # Rounding first keeps a product such as 10 * (1 - 0.9) = 0.99999... from losing a row.
    n_train = int(round(len(x) * (1 - test_fraction), 6))
    train, test = np.split(np.random.default_rng(seed).permutation(len(x)), [n_train])
    return _of_rows(name, x, y, y_std, train, test)


def random_folds(
    name: str,
    x: Float[np.ndarray, "n D"],
    y: Float[np.ndarray, " n"],
    count: int,
    seed: int,
    y_std: Float[np.ndarray, " n"] | None = None,
) -> list[Dataset]:
    """Returns the splits of a seeded cross-validation, in which each row is tested once."""
    if not 2 <= count <= len(x):
        raise ValueError(f"folds must be from 2 to the {len(x)} rows, but is {count}.")
    rows = np.random.default_rng(seed).permutation(len(x))
    return [
        _of_rows(name, x, y, y_std, np.setdiff1d(rows, test), test)
        for test in np.array_split(rows, count)
    ]


def _of_rows(
    name: str,
    x: Float[np.ndarray, "n D"],
    y: Float[np.ndarray, " n"],
    y_std: Float[np.ndarray, " n"] | None,
    train: np.ndarray,
    test: np.ndarray,
) -> Dataset:
    """Returns the data set whose training and test rows are those that `train` and `test` pick."""
    data = Dataset(name, x[train], y[train], x[test], y[test])
    if y_std is None:
        return data
    return dataclasses.replace(data, y_std_train=y_std[train], y_std_test=y_std[test])


def _occurs_in(
    rows: Float[np.ndarray, "a D"], others: Float[np.ndarray, "b D"]
) -> Bool[np.ndarray, " a"]:
    """Returns whether each row is exactly one of the others."""

    def as_bytes(array: Float[np.ndarray, "n D"]) -> np.ndarray:
        """Views each row as a single value, which `np.isin` can sort."""
        floats = np.ascontiguousarray(array + 0.0, np.float64)  # adding 0 turns -0.0 into 0.0
        whole_row = np.dtype((np.void, floats.itemsize * floats.shape[1]))
        return floats.view(whole_row).ravel()

    return np.isin(as_bytes(rows), as_bytes(others))


def overlap(data: Dataset) -> tuple[int, int]:
    """Counts the test rows whose inputs are in the training set, and those whose target is too."""
    same_inputs = _occurs_in(data.x_test, data.x_train)
    same_rows = _occurs_in(np.c_[data.x_test, data.y_test], np.c_[data.x_train, data.y_train])
    return int(same_inputs.sum()), int(same_rows.sum())


def without_overlap(data: Dataset) -> Dataset:
    """Returns the data without the training rows whose inputs occur in the test set."""
    keep = ~_occurs_in(data.x_train, data.x_test)
    if not keep.any():
        raise ValueError("Every training input also occurs in the test set. Use other test data.")
    return with_training_rows(data, keep)


def with_training_rows(data: Dataset, keep: np.ndarray) -> Dataset:
    """Returns the data with only the training rows that an index array or a mask picks."""
    y_std = None if data.y_std_train is None else data.y_std_train[keep]
    return dataclasses.replace(
        data, x_train=data.x_train[keep], y_train=data.y_train[keep], y_std_train=y_std
    )
