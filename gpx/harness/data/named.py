"""The named data sets, and how each is split."""

import contextlib
import dataclasses
import math
import zipfile
from pathlib import Path

import numpy as np
import scipy.io

from gpx.harness.data import sources, synthetic
from gpx.harness.data.dataset import Dataset, split
from gpx.runtime import cache, files

_NOTES = {
    "co2": "A forecast: the test rows are the last five years.",
    "heaton": "Most test cells lie in large gaps, under a real cloud mask.",
    "sarcos": "The published split leaks: its test targets also occur among the training targets.",
    "sarcos_ias": (
        "Not the paper's SARCOS recording. Test rows lie very close to training rows, which "
        "favours local and neighbour methods."
    ),
}


def _text(path: Path, columns: int) -> np.ndarray:
    table = np.loadtxt(path, delimiter="," if ".csv" in path.suffixes else None, ndmin=2)
    if table.shape[1] < columns:
        raise ValueError(f"{path} has {table.shape[1]} columns where {columns} are expected")
    return table[:, :columns]


def _generated(dimensions: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    path = cache.folder() / f"synth{dimensions}-degree{synthetic.DEGREE[dimensions]}-seed{seed}.npz"
    with (
        contextlib.suppress(OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile),
        np.load(path) as cached,
    ):
        return cached["x"], cached["y"]
    x, y = synthetic.generate(dimensions, seed)
    with contextlib.suppress(OSError), files.replacing(path) as file:  # the cache only saves time
        np.savez(file, x=x, y=y)
    return x, y


def _synth(name: str, seed: int) -> Dataset:
    dimensions = int(name.removeprefix("synth"))
    if not sources.files_on_disk(name):
        return split(name, *_generated(dimensions, seed), seed)
    main, *noise = map(scipy.io.loadmat, sources.fetch(name))
    y = main["y"].ravel()
    if noise:
        y = y + math.sqrt(synthetic.NOISE_VARIANCE[dimensions]) * noise[0]["noise"].ravel()
    x = main["x"] if len(main["x"]) == len(y) else main["x"].T
    return dataclasses.replace(split(name, x, y, seed), note="Read from the authors' own files.")


def _terrain(name: str, seed: int) -> Dataset:
    from matplotlib import cbook  # slow to import

    with np.load(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as grid:
        elevation = grid["elevation"].astype(float)
    return split(name, np.indices(elevation.shape, float).reshape(2, -1).T, elevation.ravel(), seed)


def _target_last(name: str, seed: int) -> Dataset:
    table = _text(sources.fetch(name)[0], {"chem": 16, "protein": 10, "power": 5}[name])
    return split(name, table[:, :-1], table[:, -1], seed)


def _fixed_split(name: str, seed: int) -> Dataset:
    x_train, y_train, x_test, y_test = map(np.loadtxt, sources.fetch(name))
    return Dataset(name, x_train, y_train, x_test, y_test)


def _elevators(name: str, seed: int) -> Dataset:
    data, folds = sources.fetch(name)
    table, tested = _text(data, 19), _text(folds, 10)[:, seed % 10] == 1
    train, test = table[~tested], table[tested]
    return Dataset(name, train[:, :-1], train[:, -1], test[:, :-1], test[:, -1])


def _snelson(name: str, seed: int) -> Dataset:
    x, y = (_text(path, 1) for path in sources.fetch(name))
    return split(name, x, y[:, 0], seed)


def _sarcos(name: str, seed: int) -> Dataset:
    train, test = (scipy.io.loadmat(path)[path.stem] for path in sources.fetch(name))
    return Dataset(name, train[:, :21], train[:, 21], test[:, :21], test[:, 21])


def _sarcos_ias(name: str, seed: int) -> Dataset:
    data = scipy.io.loadmat(sources.fetch(name)[0])
    # The even test rows are copies of training rows.
    return Dataset(
        name, data["X_train"], data["Y_train"][:, 0], data["X_test"][1::2], data["Y_test"][1::2, 0]
    )


def _co2(name: str, seed: int) -> Dataset:
    table = _text(sources.fetch(name)[0], 4)
    table = table[table[:, 3] > 0]  # some editions mark a missing month with -99.99
    year, ppm, forecast = table[:, 2:3], table[:, 3], -5 * 12
    return Dataset(name, year[:forecast], ppm[:forecast], year[forecast:], ppm[forecast:])


def _heaton(name: str, seed: int) -> Dataset:
    data = scipy.io.loadmat(sources.fetch(name)[0])
    return Dataset(name, data["x"].T, data["meas"].ravel(), data["xtrg"].T, data["truetrg"].ravel())


LOADERS = {
    "terrain": _terrain,
    "synth2": _synth,
    "synth8": _synth,
    "chem": _target_last,
    "sarcos": _sarcos,
    "sarcos_ias": _sarcos_ias,
    "kin40k": _fixed_split,
    "pol": _fixed_split,
    "elevators": _elevators,
    "protein": _target_last,
    "power": _target_last,
    "snelson": _snelson,
    "co2": _co2,
    "heaton": _heaton,
}


def load_dataset(name: str, seed: int = 0) -> Dataset:
    """A named data set in its own units. The seed fixes any random split or draw."""
    if name not in LOADERS:
        raise ValueError(f"Unknown data set {name!r}. Use one of {', '.join(LOADERS)}.")
    try:
        data = LOADERS[name](name, seed)
    except (KeyError, IndexError, ValueError, EOFError, scipy.io.matlab.MatReadError) as error:
        raise ValueError(
            f"The files of data set {name} are not in the published layout ({error}). Replace them "
            "with the published ones."
        ) from error
    return dataclasses.replace(data, note=_NOTES.get(name, data.note))
