"""What a method is: four phases, and the settings that they are given."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from gpx import kernels
from gpx.checks import whole_number
from gpx.kernels import parsing
from gpx.learning.stopping import Learned
from gpx.types import Kernel, Prediction

CHOICES = {
    "selection": ("random", "fpc", "greedy"),
    "clustering": ("rpc", "fpc"),
    "hyperparameters": ("joint", "separate"),
    "trend": ("constant", "linear"),
    "start": ("authors", "screened", "given"),
    "optimiser": ("auto", "lbfgs"),
    "transform": ("none", "auto", "log"),
}
EVERY_METHOD = ("kernel", "trend", "start", "max_iterations", "fixed", "transform", "robust")
_NOT_IN_A_SEARCH = ("calibrate", "optimiser")  # a search learns and calibrates in its own way


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `gpx.fit`. They are static: a phase may use them for shapes and branches."""

    m: int = 512
    kernel: Kernel = kernels.se_ard
    max_iterations: int = 100
    fixed: bool = False
    calibrate: bool = False
    selection: str = "random"
    optimise_inducing: bool = False
    clustering: str = "rpc"
    hyperparameters: str = "joint"
    budget_s: float | None = None
    max_test_s_per_point: float | None = None
    trend: str = "constant"
    start: str = "authors"  # gpx.fit asks for "screened", and sets "given" when there are params
    optimiser: str = "auto"
    transform: str = "none"  # for the default it is "auto" unless it is given
    robust: bool = False
    own: tuple[tuple[str, Any], ...] = ()  # the values of the method's own `Option`s

    def __getattr__(self, name: str) -> Any:
        if name not in (own := dict(self.own)):
            raise AttributeError(f"There is no setting {name!r}.")
        return own[name]

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        keep("m", whole_number("m", self.m, 1))
        keep("max_iterations", whole_number("max_iterations", self.max_iterations, 0))
        keep("kernel", parsing.resolve(self.kernel))
        keep("trend", self.trend or "constant")
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in allowed:
                raise ValueError(
                    f"Unknown {name} {getattr(self, name)!r}. Use one of {', '.join(allowed)}."
                )
        for name in ("fixed", "calibrate", "optimise_inducing", "robust"):
            if getattr(self, name) not in (True, False):
                raise ValueError(f"{name} must be True or False, but is {getattr(self, name)!r}.")
            keep(name, bool(getattr(self, name)))
        for name in ("budget_s", "max_test_s_per_point"):
            if (seconds := getattr(self, name)) is not None:
                if not isinstance(seconds, numbers.Real) or not 0 < float(seconds) < math.inf:
                    raise ValueError(
                        f"{name} must be a positive number of seconds, but is {seconds!r}."
                    )
                keep(name, float(seconds))


class Option(NamedTuple):
    """An option of a user's own method. Its phases read it as an attribute of `settings`."""

    name: str
    default: Any


def _no_estimate(n: int, settings: Settings) -> float:
    return 0


class Method(NamedTuple):
    """An approximation. Each phase is a pure function, which gpx compiles and times.

    select(key, params, x, y, settings) -> chosen, any pytree
    learn(params, chosen, x, y, settings) -> Learned
    train(params, chosen, x, y, settings) -> posterior, any pytree
    test(posterior, x_test) -> Prediction
    """

    name: str
    select: Callable[..., Any]
    learn: Callable[..., Learned]
    train: Callable[..., Any]
    test: Callable[..., Prediction]
    sizes: tuple[int, ...] = (32, 64, 128, 256, 512)  # the sweep's default m; () if it takes none
    default_m: int = 512
    options: tuple[str | Option, ...] = ()  # what it reads, beyond what every method takes
    memory: Callable[[int, Settings], float] = _no_estimate  # floats held at once

    spreads: bool = True  # whether it runs on several devices; if not, each host runs it whole

    splits_cpu: bool = False  # whether a device for each core beats XLA's own threads

    # Whether x may have a last column of known noise variances, for settings.kernel to read.
    takes_y_std: bool = False

    chooses: bool = False  # whether it picks its own kernel, predictor and error bars

    # For a built-in method, the phases that `gpx.fit` runs in place of these.
    in_fit: Callable[[Settings], dict[str, Any]] | None = None

    @property
    def own_options(self) -> dict[str, Any]:
        return dict(option for option in self.options if isinstance(option, Option))

    def reads(self, option: str) -> bool:
        if option in _NOT_IN_A_SEARCH:
            return not self.chooses and "budget_s" not in self.options
        return option in (*EVERY_METHOD, *self.options, *self.own_options)


def powers_of_two(low: int, high: int) -> tuple[int, ...]:
    return tuple(2**k for k in range(low.bit_length() - 1, high.bit_length()))
