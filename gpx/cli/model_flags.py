"""The flags for the options of a fit, which `gpx fit` and `gpx sweep` share.

Most of these flags take a list, because a sweep compares every value in it. `gpx fit` requires
each list to have one value.
"""

import importlib
import math
import os
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
from absl import flags

from gpx import kernels, likelihoods, methods
from gpx.cli import option_flags
from gpx.cli.data_flags import LabelledData
from gpx.kernels import parsing
from gpx.learning.splits import Split
from gpx.methods.record import CHOICES
from gpx.model.fitting import observations
from gpx.model.fitting.options import DTYPES
from gpx.runtime import files
from gpx.tables import encoding
from gpx.tables.files import columns
from gpx.transforms import features
from gpx.types import Kernel, Params

_Number = TypeVar("_Number", int, float)

METHOD_HELP = f"{', '.join(methods.BY_NAME)}; or your own as FILE.py:NAME or MODULE:NAME."
KERNEL_HELP = (
    f'{parsing.CATALOGUE}; an expression such as "linear + se_ard * periodic(7).on([day])"; or '
    "your own as FILE.py:NAME."
)
# The help of each flag whose values are listed in CHOICES, where the first is the default.
_CHOICE_FLAGS = {
    "trend": "The mean",
    "optimiser": "How named methods learn; lbfgs is optax's L-BFGS",
    "selection": "How subsets and inducing points are chosen",
    "learn_from": "The rows that pcg learns from",
    "clustering": "How local clusters",
    "hyperparameters": "Whether local's clusters share hyperparameters",
}
# The help of each flag that is off unless it is given.
_BOOLEAN_FLAGS = {
    "fixed": "Keep --lengthscale, --signal_std and --noise_std, and learn nothing.",
    "calibrate": "Calibrate variances on held-out training rows.",
    "robust": "Give the noise heavy tails, and list the rows that are discounted.",
    "optimise_inducing": "Also learn the inducing locations of fitc, vfe, dtc and sor.",
}


def define(values: flags.FlagValues) -> None:
    """Defines the flags that `options` reads."""
    flags.DEFINE_string(
        "kernel",
        None,
        f"{KERNEL_HELP} Default: se_ard, but default and auto have their own.",
        values,
    )
    flags.DEFINE_string(
        "split",
        None,
        "What will be new in the rows to predict: time:COLUMN, group:COLUMN, space:COLUMN,COLUMN "
        "or random. default and auto hold out training rows in that way.",
        values,
    )
    flags.DEFINE_list(
        "place",
        None,
        "The two columns that are one place, such as east,north, or nothing for none. Default: "
        "recognised by their names.",
        values,
    )
    flags.DEFINE_list(
        "likelihood",
        None,
        "How targets vary about the function: gaussian, bernoulli for two classes, poisson for "
        "counts or, in a sweep, your own as FILE.py:NAME. Default: bernoulli for two classes in "
        "text, and in a default fit for booleans or 0s and 1s; else gaussian.",
        values,
    )
    flags.DEFINE_list(
        "bounds",
        None,
        "The least and the greatest possible target, such as 0,1 or 0,none.",
        values,
    )
    for name, description in _CHOICE_FLAGS.items():
        choices = CHOICES[name]
        help_text = f"{description}: {', '.join(choices)}. Default: {choices[0]}."
        flags.DEFINE_list(name, None, help_text, values)
    flags.DEFINE_list(
        "transform",
        None,
        "What is fitted: none, log, or auto for logarithms where the target is skewed. Default: "
        "auto for default and auto, else none.",
        values,
    )
    flags.DEFINE_enum(
        "start",
        None,
        ["screened", "authors"],
        "Where learning starts. Default: screened in a fit, the authors' in a sweep.",
        values,
    )
    for name, help_text in _BOOLEAN_FLAGS.items():
        flags.DEFINE_bool(name, False, help_text, values)
    flags.DEFINE_integer(
        "max_iterations", 100, "The most iterations of learning.", flag_values=values
    )
    flags.DEFINE_float(
        "max_test_s_per_point",
        None,
        "A limit on the test time of auto's choice.",
        flag_values=values,
    )
    flags.DEFINE_list("batch_size", None, "Rows in each minibatch of svgp. Default: 1024.", values)
    flags.DEFINE_list(
        "learning_rate",
        None,
        "Adam's first rate. Default: 0.01 for svgp, 0.1 for pcg with --learn_from=all.",
        values,
    )
    flags.DEFINE_list(
        "lengthscale",
        None,
        "Starting lengthscales in the data's units: one, or one a column.",
        values,
    )
    flags.DEFINE_float(
        "signal_std", None, "The starting signal standard deviation.", flag_values=values
    )
    flags.DEFINE_float(
        "noise_std", None, "The starting noise standard deviation.", flag_values=values
    )
    define_dtype(values)
    flags.DEFINE_integer("seed", 0, "The seed of the methods' random choices.", flag_values=values)


def define_own_options(values: flags.FlagValues, arguments: Sequence[str]) -> None:
    """Defines flags for the options of gpx's methods, and of the user's that `arguments` name."""
    references = []
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        name, has_value, value = argument.partition("=")
        if name.startswith("-") and name.lstrip("-") in ("method", "methods"):
            references += (value if has_value else following).split(",")
    own = [method(reference.strip()) for reference in references if ":" in reference]
    option_flags.define(values, [*own, *methods.BY_NAME.values()])


def define_dtype(values: flags.FlagValues) -> None:
    """Defines --dtype, which `gpx bench` takes without the other flags."""
    flags.DEFINE_enum("dtype", "float64", DTYPES, "The precision to compute in.", values)


def options(
    values: flags.FlagValues, width: int, data: LabelledData | None = None
) -> dict[str, Any]:
    """Returns keyword arguments for `gpx.sweep`, for data with `width` input columns.

    An option that can be swept over is a list, and is present only if its flag was given. `data` is
    the file that was read, if any, whose columns flags such as --split and --exposure refer to.
    """
    keywords: dict[str, Any] = option_flags.given(values)
    if values.split is not None:
        kind, names = Split.parse(values.split)
        keywords["split"] = [str(Split(kind, _input_names(names, "--split", data)))]
    if values.place is not None:
        keywords["place"] = [_input_names(values.place, "--place", data)]
    exposure = None
    if values.exposure is not None:
        (exposure,) = _input_names([values.exposure], "--exposure", data)
        keywords["exposure"] = [exposure]
    if values.likelihood is not None:
        keywords["likelihood"] = [_likelihood(text) for text in values.likelihood]
    if values.bounds is not None:
        keywords["bounds"] = [_bounds(values.bounds)]
    for name in (*_CHOICE_FLAGS, "transform"):
        if values[name].value is not None:
            keywords[name] = values[name].value
    if values.kernel is not None:
        keywords["kernel"] = [
            kernel(text) for text in option_flags.split_outside_brackets(values.kernel)
        ]
    if values.batch_size is not None:
        keywords["batch_size"] = numbers("batch_size", values.batch_size, int)
    if values.learning_rate is not None:
        keywords["learning_rate"] = numbers("learning_rate", values.learning_rate, float)
    if values.start is not None:
        keywords["start"] = [values.start]

    for name in (*_BOOLEAN_FLAGS, "max_iterations", "max_test_s_per_point", "dtype", "seed"):
        keywords[name] = values[name].value
    is_isotropic = kernels.se_iso in keywords.get("kernel", ())
    keywords["params"] = _starting_params(values, width, data, exposure, is_isotropic)
    return keywords


def numbers(
    flag: str, texts: Sequence[str] | None, convert: Callable[[str], _Number]
) -> list[_Number] | None:
    """Converts the texts of a list flag with `int` or `float`. A flag not given stays None."""
    if texts is None:
        return None
    try:
        return [convert(text) for text in texts]
    except ValueError:
        noun = "whole numbers" if convert is int else "numbers"
        raise ValueError(
            f"--{flag} takes {noun} separated by commas, but is {','.join(texts)!r}."
        ) from None


def method(reference: str) -> methods.Method:
    """Returns a built-in method by name, or the user's own from FILE.py:NAME or MODULE:NAME."""
    if ":" in reference:
        return methods.resolve(_import_object(reference))
    return methods.resolve(reference)


def kernel(reference: str) -> Kernel:
    """Returns the kernel that a name, an expression, FILE.py:NAME or MODULE:NAME stands for."""
    if re.search(r":\w+$", reference):
        return parsing.resolve(_import_object(reference))
    return parsing.resolve(reference)


def metric(reference: str) -> tuple[str, Any]:
    """Returns the name and the function that FILE.py:NAME or MODULE:NAME stands for."""
    location, _, name = reference.rpartition(":")
    if not location:
        raise ValueError(f"--metrics takes FILE.py:NAME or MODULE:NAME, but has {reference!r}.")
    return name, _import_object(reference)


def _likelihood(reference: str) -> likelihoods.Likelihood | str:
    """Returns a name as it is, or the record that FILE.py:NAME or MODULE:NAME stands for."""
    return _import_object(reference) if ":" in reference else reference


def _input_names(names: Sequence[str], flag: str, data: LabelledData | None) -> tuple[str, ...]:
    """Turns a flag's columns, which count among a file's, into names or positions of inputs."""
    if data is None:
        return tuple(names)
    inputs = data.layout.features
    labels = columns.names_of(data.table, inputs)
    found = []
    for name in names:
        column = columns.find(data.table, name, flag)
        if column not in inputs:
            raise ValueError(
                f"{flag} names column {name}, which is not an input. Keep it among the inputs: "
                "see --features, --ignore and --target."
            )
        position = inputs.index(column)
        label = labels[position] if labels else ""
        found.append(label if label and "," not in label else str(position))
    return tuple(found)


def _bounds(texts: Sequence[str]) -> tuple[float | None, float | None]:
    """Returns the two ends of --bounds. One that is empty or "none" has no limit."""
    try:
        low, high = (None if text.lower() in ("", "none") else float(text) for text in texts)
    except ValueError:
        raise ValueError(
            f"--bounds takes LOW,HIGH, such as 0,1 or 0,none, but is {','.join(texts)!r}."
        ) from None
    return low, high


def _import_object(reference: str) -> Any:
    """Returns the object that FILE.py:NAME or MODULE:NAME refers to."""
    location, _, name = reference.rpartition(":")
    if location.endswith(".py"):
        path = files.expanded(location).resolve()
        if not path.is_file():
            raise FileNotFoundError(f"There is no file {location}, which {reference} names.")
        module = _import_file(path)
    else:
        sys.path.append(os.getcwd())  # an installed command does not search the working folder
        module = importlib.import_module(location)
    if not hasattr(module, name):
        raise ValueError(f"{reference} does not exist: that module defines no {name!r}.")
    return getattr(module, name)


def _import_file(path: Path) -> ModuleType:
    """Imports a file through `sys.path`, so that it can import the files beside it."""
    sys.path.insert(0, str(path.parent))
    module = importlib.import_module(path.stem)
    if Path(module.__file__ or "").resolve() != path:
        raise ValueError(
            f"{path.name} has the name of a module that is already in use. Rename the file."
        )
    return module


def _feature_owners(width: int, data: LabelledData | None, exposure: str | None) -> list[int]:
    """Returns the input column behind each feature. Text and gaps make several features of one."""
    if data is None:
        return [column for column in range(width) if str(column) != exposure]
    table = observations.without_exposure(encoding.learn(data.x, in_utc=True), exposure)
    steps = features.for_any_kernel(table.x, table.columns)
    return [feature.owner for feature in features.features_of(steps, table.columns)]


def _starting_params(
    values: flags.FlagValues,
    width: int,
    data: LabelledData | None,
    exposure: str | None,
    is_isotropic: bool,
) -> Params | None:
    """Returns the hyperparameters that the flags give, or None if the fit is to choose them."""
    lengthscales = numbers("lengthscale", values.lengthscale, float)
    stds = [values.signal_std, values.noise_std]
    if lengthscales is None and stds == [None, None] and not values.fixed:
        return None
    if (
        lengthscales is None
        or None in stds
        or not all(0 < value < math.inf for value in lengthscales + stds)
    ):
        raise ValueError(
            "Give all of --lengthscale, --signal_std and --noise_std, as positive numbers."
        )

    log_lengthscale: Any = np.log(lengthscales)  # NumPy's array, where Params declares JAX's
    owners = _feature_owners(width, data, exposure)
    if exposure is not None and data is not None:  # it is the last input, and has no lengthscale
        width -= 1
    if len(lengthscales) == 1:
        shape = () if is_isotropic else (len(owners),)
        log_lengthscale = np.full(shape, log_lengthscale[0])
    elif len(lengthscales) == width and len(owners) != width:
        log_lengthscale = log_lengthscale[owners]
    return Params(log_lengthscale, np.log(values.signal_std), np.log(values.noise_std))
