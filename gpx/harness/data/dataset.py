"""A data set split for evaluation, and the checks that the split is honest."""

import dataclasses
import hashlib

import numpy as np
from jaxtyping import Bool, Float


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """Training and test rows, as `gpx.sweep` takes them."""

    name: str
    x_train: Float[np.ndarray, "n D"] = dataclasses.field(repr=False)
    y_train: Float[np.ndarray, " n"] = dataclasses.field(repr=False)
    x_test: Float[np.ndarray, "t D"] = dataclasses.field(repr=False)
    y_test: Float[np.ndarray, " t"] = dataclasses.field(repr=False)
    note: str = ""  # what a reader of any result on it should know
    # Each row's known noise std. The test rows' adds to the variance that is scored.
    y_std_train: Float[np.ndarray, " n"] | None = dataclasses.field(default=None, repr=False)
    y_std_test: Float[np.ndarray, " t"] | None = dataclasses.field(default=None, repr=False)


def fingerprint(data: Dataset) -> str:
    digest = hashlib.sha256()
    stds = [each for each in (data.y_std_train, data.y_std_test) if each is not None]
    for array in (data.x_train, data.y_train, data.x_test, data.y_test, *stds):
        digest.update(repr(array.shape).encode() + np.ascontiguousarray(array, "<f8").tobytes())
    return digest.hexdigest()[:16]


def split(
    name: str,
    x: Float[np.ndarray, "n D"],
    y: Float[np.ndarray, " n"],
    seed: int,
    test_fraction: float = 0.5,
    y_std: Float[np.ndarray, " n"] | None = None,
) -> Dataset:
    """A seeded random split. Halves by default, with any odd row tested, as in the paper."""
    if not 0 < test_fraction < 1:
        raise ValueError(f"test_fraction must be between 0 and 1, but is {test_fraction}.")
    order = np.random.default_rng(seed).permutation(len(x))
    train, test = np.split(order, [int(round(len(x) * (1 - test_fraction), 6))])
    stds = (None, None) if y_std is None else (y_std[train], y_std[test])
    return Dataset(name, x[train], y[train], x[test], y[test], "", *stds)


def _occurs_in(
    rows: Float[np.ndarray, "a D"], others: Float[np.ndarray, "b D"]
) -> Bool[np.ndarray, " a"]:
    def as_bytes(array: np.ndarray) -> np.ndarray:
        whole_row = np.dtype((np.void, 8 * array.shape[1]))
        return np.ascontiguousarray(array + 0.0, np.float64).view(whole_row)[:, 0]  # -0.0 is 0.0

    return np.isin(as_bytes(rows), as_bytes(others))


def overlap(data: Dataset) -> tuple[int, int]:
    """How many test rows have their inputs in the training set, and how many their target too."""
    test, train = np.c_[data.x_test, data.y_test], np.c_[data.x_train, data.y_train]
    return int(_occurs_in(data.x_test, data.x_train).sum()), int(_occurs_in(test, train).sum())


def without_overlap(data: Dataset) -> Dataset:
    """Drops the training rows whose inputs occur in the test set."""
    keep = ~_occurs_in(data.x_train, data.x_test)
    if not keep.any():
        raise ValueError("Every training input also occurs in the test set. Use other test data.")
    y_std = None if data.y_std_train is None else data.y_std_train[keep]
    return dataclasses.replace(
        data, x_train=data.x_train[keep], y_train=data.y_train[keep], y_std_train=y_std
    )
