"""Lists the cells of a sweep, and gives each an identity by which a later run can find its result.

Identities are stored in results files. Any change to what is hashed here would make a resumed sweep
run its cells again.
"""

import dataclasses
import hashlib
import inspect
import itertools
import json
import types
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpx import likelihoods
from gpx.harness.results import Record
from gpx.kernels import ops, parsing
from gpx.kernels.expression import Expression
from gpx.kernels.term import OwnTerm
from gpx.likelihoods import Likelihood
from gpx.methods import Method, Settings, is_built_in
from gpx.model.fitting import job as jobs
from gpx.model.fitting import options as fit_options
from gpx.tables.encoding import Encoded
from gpx.types import Kernel, Params

_DIGEST_DIGITS = 16  # 64 bits, so that no two cells will ever share an identity
_CODE_DIGITS = 6  # enough to tell a few edits apart, and short enough for a plot's legend


def digest(value: Any) -> str:
    """Returns a short hash of anything that JSON can hold. The order of keys does not matter."""
    text = json.dumps(value, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_DIGITS]


def _code_of(function: Any) -> Any:
    """Returns enough of a function or class to notice an edit between two runs of a sweep.

    That is its bytecode, the names that it uses, and the numbers and strings that it holds.
    """
    if isinstance(function, type):
        return [_code_of(each) for each in vars(function).values() if inspect.isfunction(each)]
    code = function if isinstance(function, types.CodeType) else getattr(function, "__code__", None)
    if code is None:
        return type(function).__name__
    defaults = getattr(function, "__defaults__", None) or ()
    closure = getattr(function, "__closure__", None) or ()
    constants = [*code.co_consts, *defaults, *(variable.cell_contents for variable in closure)]
    literals = [repr(each) for each in constants if isinstance(each, int | float | str)]
    nested = [_code_of(each) for each in constants if isinstance(each, types.CodeType)]
    return [code.co_code.hex(), code.co_names, literals, nested]


def _kernel_label(kernel: Kernel) -> str:
    """Returns the kernel's name, followed by a hash of any code of the user's that it holds."""
    name = ops.name_of(kernel)
    if parsing.is_data(kernel):
        return name
    if isinstance(kernel, Expression):
        code = [_code_of(term.function) for term in kernel.terms() if isinstance(term, OwnTerm)]
    else:
        code = _code_of(kernel)
    return f"{name}@{digest(code)[:_CODE_DIGITS]}"


def _likelihood_label(likelihood: Likelihood) -> str:
    """Returns the name of a user's likelihood, followed by a hash of its functions."""
    code = [
        [getattr(each, "__name__", ""), _code_of(each)] for each in likelihood if callable(each)
    ]
    return f"{likelihood.name}@{digest(code)[:_CODE_DIGITS]}"


def _method_digest(method: Method) -> str:
    """Returns a hash of the phases that the user wrote. gpx's own may change between releases."""
    code = []
    for phase in (method.select, method.learn, method.train, method.test):
        if hasattr(phase, "factory"):  # `from_estimator` wraps the user's function in gpx's phase
            code.append(_code_of(phase.factory))
        elif not str(getattr(phase, "__module__", "")).startswith("gpx."):
            code.append(_code_of(phase))
    return digest(code)[:_CODE_DIGITS]


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """One seeded fit of one method at one size.

    Attributes:
      method: what is fitted.
      settings: its size and options.
      params: the hyperparameters to start from or to keep, if the user gave any.
      run: which repetition it is, counting from 0.
      given_kernel: the kernel as the user wrote it, before its columns were bound, or None.
    """

    method: Method
    settings: Settings
    params: Params | None
    run: int
    given_kernel: Kernel | None = None

    @property
    def options(self) -> Record:
        """The options as a record stores them.

        Those at their default are left out, so that a new option leaves old results valid.
        """
        options: Record = {}
        for name, default in fit_options.OPTIONS.items():
            value = getattr(self.settings, name)
            if value != default and name != "budget_s":  # a budget is the cell's size
                options[name] = value
        if isinstance(self.settings.likelihood, Likelihood):
            options["likelihood"] = _likelihood_label(self.settings.likelihood)
        options.update(self.settings.own)

        # For a method that makes these choices, the default is to leave them to it.
        if self.method.chooses_kernel:
            options["kernel"] = self.settings.kernel
            if self.given_kernel is None:
                del options["kernel"]
        if self.method.chooses_transform:
            options["transform"] = self.settings.transform
            if self.settings.transform == "auto":
                del options["transform"]

        if "kernel" in options:
            options["kernel"] = _kernel_label(options["kernel"])
        if self.params is not None:
            options["params"] = [np.asarray(field, float).tolist() for field in self.params]
        if not is_built_in(self.method):
            options["code"] = _method_digest(self.method)
        return options

    @property
    def series(self) -> str:
        """A hash that cells share if they differ only in size and run."""
        return digest([self.method.name, self.options])

    @property
    def size(self) -> float:
        """The time budget in seconds if there is one, and otherwise m."""
        return _size(self.settings)

    @property
    def has_users_code(self) -> bool:
        """Whether the method, kernel or likelihood is a user's own, and so may have been edited."""
        return (
            not is_built_in(self.method)
            or not parsing.is_data(self.settings.kernel)
            or isinstance(self.settings.likelihood, Likelihood)
        )

    def identity(self, shared: Record) -> str:
        """Returns the `cell` field of this cell's record, given those that its split's share."""
        parts = [shared["dataset"], self.series, self.size, self.run]
        # These count only where they are set, so that results from before them are still found.
        where = {name: shared[name] for name in ("fold", "n") if shared[name] is not None}
        if shared["single_thread"]:
            where["single_thread"] = True
        return digest([*parts, where] if where else parts)


def _size(settings: Settings) -> float:
    return settings.budget_s or settings.m


def as_list(value: Any) -> list[Any]:
    """Returns the values to sweep over, given either one value or several."""
    if isinstance(value, Likelihood):  # which is a tuple
        return [value]
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]


def _check_options(options: Record, methods: Sequence[Method], n: int) -> None:
    """Raises ValueError for an option that is unknown, empty, or read by none of the methods."""
    fit_options.require_known(options, methods)
    for name, values in options.items():
        if not as_list(values):
            raise ValueError(f"Option {name} has no values. Give one, or leave it out.")
        if not any(method.reads(name) for method in methods):
            for value in as_list(values):
                # This raises, with a message that names the methods that do read the option.
                fit_options.settings_for(methods[0], None, n, {name: value})


def _sizes(method: Method, m: Sequence[int] | int | None) -> list[int | None]:
    if m is not None:
        return as_list(m)
    return as_list(method.sizes) if method.takes_m else [None]


def plan(
    methods: Sequence[Method],
    m: Sequence[int] | int | None,
    table: Encoded,
    runs: int,
    params: Params | None,
    options: Record,
) -> Iterator[Cell]:
    """Yields the cells of each method, by rising size, for every combination of its options."""
    _check_options(options, methods, len(table.x))
    for method in methods:
        swept = {name: as_list(values) for name, values in options.items() if method.reads(name)}
        # Keying by settings drops repeats, such as two values of m that are both cut down to n.
        given_kernels: dict[Settings, Kernel | None] = {}
        for combination in itertools.product(*swept.values()):
            given = dict(zip(swept, combination, strict=True))
            for size in _sizes(method, m):
                settings = jobs.resolve(table, method, size, params, given).settings
                if settings.likelihood == likelihoods.GAUSSIAN:  # the same cell as without it
                    settings = dataclasses.replace(settings, likelihood=None)
                given_kernels[settings] = given.get("kernel")
        for settings in sorted(given_kernels, key=_size):
            for run in range(runs):
                yield Cell(method, settings, params, run, given_kernels[settings])
