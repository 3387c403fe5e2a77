"""`gpx.save` and `gpx.load`, which keep a model in a file that holds data and no code."""

import os

import jax

from gpx.methods import Method
from gpx.model.model import Model
from gpx.model.storage import archive
from gpx.runtime import files
from gpx.types import Kernel


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Writes a model to a file, which this and later versions of gpx can load.

    The file holds training data: every row for most methods, and a sample for `sod`, `rff` and the
    inducing-point methods. In a job of several processes, each must call this, and the first one
    writes.

    Args:
        model: A model from `gpx.fit`, `gpx.update` or `gpx.load`.
        path: Where to write it, by convention with the suffix ".npz". Any earlier file there is
            replaced only once the new one is complete.

    Returns:
        None.

    Raises:
        ValueError: If `model` is not a model, or its posterior holds an object of your own or an
            estimator. Such a model can be pickled.
        OSError: If the file cannot be written.

    Example:
        >>> import os, tempfile
        >>> import numpy as np, gpx
        >>> x = np.linspace(0, 6, 20)
        >>> model = gpx.fit(x, np.sin(x), method="full")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gpx.save(model, os.path.join(folder, "model.npz"))
        ...     os.listdir(folder)
        ['model.npz']
    """
    if not isinstance(model, Model):
        raise ValueError(
            f"Call gpx.save(model, path); the first argument is a {type(model).__name__}."
        )
    if jax.process_index() != 0:
        archive.gathered(model)  # every process must hand over its share
        return
    with files.replacing(path) as file:
        archive.write(model, file)


def load(
    path: str | os.PathLike[str], *, kernel: Kernel | None = None, method: Method | None = None
) -> Model:
    """Reads a model that this or an earlier version of gpx saved. No code in the file is run.

    Args:
        path: The file that `gpx.save` wrote.
        kernel: Your own kernel, if the model was fitted with one.
        method: Your own method, if the model was fitted with one.

    Returns:
        A model that predicts what the saved one did.

    Raises:
        ValueError: If the file is damaged, is not a model, comes from a newer gpx, or needs a
            kernel or method that was not passed.
        OSError: If the file cannot be opened.

    Example:
        >>> import os, tempfile
        >>> import numpy as np, gpx
        >>> x = np.linspace(0, 6, 20)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = os.path.join(folder, "model.npz")
        ...     gpx.save(gpx.fit(x, np.sin(x), method="full"), path)
        ...     model = gpx.load(path)
        >>> model.method.name, model.n_train
        ('full', 20)
    """
    with open(files.expanded(path), "rb") as file:
        return archive.read(file, path, Model, kernel=kernel, method=method)
