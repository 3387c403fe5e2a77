"""Writes and reads the model file, which is an .npz archive that needs no pickling.

Its entries are `format_version`, the JSON `description` of the model, the arrays that the
description names, and their `shapes` as a check for damage.
"""

import dataclasses
import json
import math
import os
import zipfile
import zlib
from collections.abc import Sequence
from typing import IO, Any, TypeVar

import jax
import numpy as np

from gpx import methods
from gpx.kernels import ops
from gpx.learning import splits
from gpx.methods import Method
from gpx.model.released import migrations
from gpx.model.state import ModelState
from gpx.model.storage.description import Decoder, Encoder, NeedsCodeError
from gpx.runtime import devices, machine
from gpx.tables import encoding
from gpx.transforms import features
from gpx.types import Kernel

M = TypeVar("M", bound=ModelState)

FORMAT_VERSION = 4

# These methods' posteriors do not grow with the data, so their files should not either.
_SMALL_METHODS = ("sod", "fitc", "vfe", "dtc", "sor", "hybrid", "svgp", "rff")
# What reading a damaged or foreign file can raise.
_SIGNS_OF_DAMAGE = (
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)


def gathered(model: M) -> M:
    """Returns the model as it is stored: in host memory, perhaps with only a sample of its rows."""
    posterior = devices.fetch(model._posterior)
    targets = tuple(gathered(target) for target in model._targets)
    rows = model._rows
    is_small = model.method.name in _SMALL_METHODS or not methods.is_built_in(model.method)
    inputs = model._inputs
    if rows is not None and is_small:
        rows = rows.sample()
        if not targets and len(rows.y) < model.n_train:  # the sample may lack rare values
            inputs = model._distribution_of_inputs()
    return dataclasses.replace(
        model, _posterior=posterior, _devices=None, _targets=targets, _rows=rows, _inputs=inputs
    )


def write(model: ModelState, file: IO[bytes], objects: list[Any] | None = None) -> None:
    """Writes a model file. For a pickle, whatever a file cannot hold is appended to `objects`."""
    encoder = Encoder(model.settings.kernel, objects)
    description = encoder.encode(gathered(model))
    shapes = {name: array.shape for name, array in encoder.arrays.items()}
    entries: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "description": json.dumps(description),
        "shapes": json.dumps(shapes),
        **encoder.arrays,
    }
    np.savez(file, **entries)


def restored(model: M, version: int) -> M:
    """Upgrades a model that was decoded from this format, and puts its posterior on the device."""
    targets = tuple(restored(target, version) for target in model._targets)
    model = dataclasses.replace(model, method=methods.resolve(model.method), _targets=targets)
    model = migrations.upgraded_model(model, version)
    if model.scores and "split" not in model.scores:  # earlier formats knew no other way
        model = dataclasses.replace(model, scores=model.scores | {"split": splits.RANDOM})
    # JAX cannot run in a forked process. An error while unpickling would hang a pool of such
    # workers, so it is raised later, when the model is used.
    if machine.is_forked():
        return model
    posterior = model._posterior
    if not getattr(model.method.test, "on_host", False):
        with jax.enable_x64(model.dtype == "float64"):
            posterior = jax.device_put(posterior)
    return dataclasses.replace(model, _posterior=posterior, _devices=devices.mesh_of(None))


def _read_entries(file: IO[bytes]) -> dict[str, np.ndarray]:
    """Reads an .npz. It checks each header first, as a false one could ask for any memory."""
    with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        assert archive.zip is not None
        for entry in archive.zip.infolist():
            with archive.zip.open(entry) as member:
                np.lib.format.read_magic(member)
                shape, _, dtype = np.lib.format.read_array_header_1_0(member)
                if member.tell() + math.prod(shape) * dtype.itemsize != entry.file_size:
                    raise ValueError(f"{entry.filename} is not as long as its header says")
        return dict(archive)


def _check_saved_shapes(entries: dict[str, np.ndarray]) -> None:
    shapes = json.loads(str(entries.get("shapes", "{}")))  # earlier formats lack them
    for name, shape in shapes.items():
        if entries[name].shape != tuple(shape):
            raise ValueError(f"{name} was saved with shape {tuple(shape)}")


def _bound_to_columns(kernel: Kernel, model_fields: dict[str, Any], decoder: Decoder) -> Kernel:
    """Replaces the names of columns in a user's kernel by their positions, as `gpx.fit` did."""
    names = decoder.decode(model_fields["feature_names"])
    scaling = decoder.decode(model_fields["_scaling"])
    columns = decoder.decode(model_fields["_columns"]) or encoding.numeric_columns(
        scaling.width, names
    )
    # The scaling of formats 1 and 2 has no steps.
    steps = getattr(scaling, "input_steps", [features.Indicators.of(columns)])
    return ops.bound(kernel, names, features.groups_of(steps, columns))


def _decode_model(decoder: Decoder, version: int) -> Any:
    _check_saved_shapes(decoder.arrays)
    description = json.loads(decoder.arrays["description"].item())
    description = migrations.upgraded(description, version)
    if decoder.kernel is not None:
        kernel = _bound_to_columns(decoder.kernel, description["fields"], decoder)
        decoder = dataclasses.replace(decoder, kernel=kernel)
    return restored(decoder.decode(description), version)


def read(
    file: IO[bytes],
    source: str | os.PathLike[str],
    model_type: type[M],
    *,
    kernel: Kernel | None = None,
    method: Method | None = None,
    objects: Sequence[Any] = (),
) -> M:
    """Reads a model file of any format up to the present one.

    `source` names the file in errors. The other arguments are those of `Decoder`.
    """
    try:
        entries = _read_entries(file)
        version = int(entries["format_version"])
        if version <= FORMAT_VERSION:
            return _decode_model(Decoder(entries, model_type, kernel, method, objects), version)
    except NeedsCodeError:
        raise
    except _SIGNS_OF_DAMAGE as error:
        raise ValueError(
            f"{source} is damaged or is not a gpx model ({type(error).__name__}: {error}). "
            "Copy it again, or refit."
        ) from error
    raise ValueError(
        f"{source} has format version {version}, which is newer than the {FORMAT_VERSION} that "
        "this gpx reads. Upgrade gpx."
    )
