"""What a method is: four phases, and the settings that they are given."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gpx import kernels, likelihoods
from gpx.checks import column_pair, one_column, whole_number
from gpx.kernels import parsing
from gpx.learning.splits import Split
from gpx.learning.stopping import Learned
from gpx.likelihoods import Likelihood
from gpx.types import Kernel, Prediction

# What the last column of the phases' x holds, if `kernel` says that there is such a column.
KNOWN_VARIANCES = "known variances"
PSEUDO_OBSERVATIONS = "variances of pseudo-observations"
NOISE_SHARES = "shares of the learned noise, less 1"  # only for the default, with sample weights

# The values that each option of several choices may take.
CHOICES = {
    "selection": ("random", "fpc", "greedy"),
    "clustering": ("rpc", "fpc"),
    "hyperparameters": ("joint", "separate"),
    "trend": ("constant", "linear"),
    "start": ("authors", "screened", "given"),
    "optimiser": ("auto", "lbfgs"),
    "learn_from": ("subset", "all"),
    "transform": ("none", "auto", "log"),
}
# The options that a method takes without listing them.
EVERY_METHOD = (
    "kernel",
    "trend",
    "start",
    "max_iterations",
    "fixed",
    "transform",
    "robust",
    "bounds",
    "likelihood",
    "exposure",
)
# Every method takes these too, unless it learns and calibrates in its own way, as the default does.
_LEARNING_OPTIONS = ("calibrate", "optimiser")


def _checked_bounds(given: Any) -> tuple[float | None, float | None] | None:
    """Returns the pair as floats, with None for an end that has no limit, or None for neither."""
    if given is None:
        return None
    ends = list(given) if np.iterable(given) else []
    if len(ends) != 2 or not all(end is None or isinstance(end, numbers.Real) for end in ends):
        raise ValueError(
            "bounds must be the least and the greatest possible target, such as (0, 1) or "
            f"(0, None), but is {given!r:.80}."
        )
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if not low < high:
        raise ValueError(f"bounds must be (low, high) with low below high, but is {given!r}.")
    if math.isinf(low) and math.isinf(high):
        return None
    return None if math.isinf(low) else low, None if math.isinf(high) else high


def _likelihood_option(given: Any, exposure: str | None) -> str | Likelihood | None:
    """Returns the checked option, with a built-in record as its name. An exposure means counts."""
    record = likelihoods.resolve(given)
    if exposure is not None and given is not None and record is not likelihoods.poisson:
        raise ValueError('exposure is for counts. Use likelihood="poisson", or leave exposure out.')
    if exposure is not None:
        return likelihoods.poisson.name
    is_built_in = record is not None and likelihoods.BY_NAME.get(record.name) is record
    return record.name if record and is_built_in else given


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of a fit, checked, as a method's phases receive them.

    They are static under `jit`, so a phase may use them for shapes and branches. `gpx.fit` explains
    each at more length.

    Args:
      m: the subset size, number of inducing points, cluster size or number of neighbours.
      kernel: the covariance function. A name or an expression in text is parsed.
      max_iterations: the most iterations of the optimiser.
      fixed: whether to skip the learn phase.
      calibrate: whether to rescale the variances on held-out training rows.
      selection: how a subset or inducing points are picked: "random", "fpc" or "greedy".
      optimise_inducing: whether the inducing points are learned too.
      clustering: how rows are clustered: "rpc" or "fpc".
      hyperparameters: "joint" for one set for all clusters, or "separate" for a set each.
      budget_s: the seconds that fitting should take.
      max_test_s_per_point: the seconds that predicting one point may take.
      trend: the prior mean: "constant" or "linear".
      start: where learning starts: "authors", "screened" or "given". `gpx.fit` asks for
        "screened", and sets "given" when it has params.
      optimiser: "auto", or "lbfgs" for L-BFGS alone.
      transform: of the targets: "none", "log" or "auto".
      robust: whether outlying targets are discounted.
      bounds: the least and the greatest possible target, in the user's units. Either may be None.
      split: what will be new in the rows to predict, such as "time:date".
      place: the two columns that are one place, or () for none. None goes by their names.
      split_features: the positions, in the phases' x, of the split's columns. gpx sets it.
      batch_size: the rows in a minibatch.
      learning_rate: Adam's, at the first step. None leaves it to the method.
      learn_from: the rows whose likelihood is maximised: "subset" or "all".
      likelihood: "gaussian", "bernoulli", "poisson" or a record. None goes by the targets. Phases
        need not read it, as they are given Gaussian pseudo-observations.
      exposure: the column that a Poisson count is in proportion to.
      noise_column: what any column of known noise in the phases' x stands for. gpx sets it.
      own: the (name, value) of each of the method's own `Option`s. Each is an attribute too.

    Raises:
      ValueError: if a value is not one that its option takes.

    Example:
      >>> from gpx.methods import Settings
      >>> Settings(m=32, selection="fpc").max_iterations
      100
    """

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
    start: str = "authors"
    optimiser: str = "auto"
    transform: str = "none"
    robust: bool = False
    bounds: tuple[float | None, float | None] | None = None
    split: str | None = None
    place: tuple[str, ...] | None = None
    split_features: tuple[int, ...] = ()
    batch_size: int = 1024
    learning_rate: float | None = None
    learn_from: str = "subset"
    likelihood: str | Likelihood | None = None
    exposure: str | None = None
    noise_column: str = KNOWN_VARIANCES
    own: tuple[tuple[str, Any], ...] = ()

    def __getattr__(self, name: str) -> Any:
        own = dict(self.own)
        if name not in own:
            raise AttributeError(f"There is no setting {name!r}.")
        return own[name]

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        keep("m", whole_number("m", self.m, 1))
        keep("max_iterations", whole_number("max_iterations", self.max_iterations, 0))
        keep("batch_size", whole_number("batch_size", self.batch_size, 1))
        if self.learning_rate is not None:
            rate = self.learning_rate
            if not isinstance(rate, numbers.Real) or not 0 < float(rate) < math.inf:
                raise ValueError(f"learning_rate must be a positive number, but is {rate!r}.")
            keep("learning_rate", float(rate))
        keep("kernel", parsing.resolve(self.kernel))
        keep("trend", self.trend or "constant")
        if self.split is not None:
            keep("split", str(Split.parse(self.split)))
        keep("place", column_pair("place", self.place))
        keep("bounds", _checked_bounds(self.bounds))
        keep("exposure", one_column("exposure", self.exposure))
        keep("likelihood", _likelihood_option(self.likelihood, self.exposure))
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
            seconds = getattr(self, name)
            if seconds is None:
                continue
            if not isinstance(seconds, numbers.Real) or not 0 < float(seconds) < math.inf:
                raise ValueError(
                    f"{name} must be a positive number of seconds, but is {seconds!r}."
                )
            keep(name, float(seconds))


class Option(NamedTuple):
    """An option of a user's own method. Its phases read it as an attribute of `settings`.

    Args:
      name: the keyword that `gpx.fit` and `gpx.sweep` then accept.
      default: its value when the keyword is absent. Values must be hashable.

    Example:
      >>> from gpx.methods import Option, sod
      >>> sod._replace(name="mine", options=(Option("ridge", 0.1),)).own_options
      {'ridge': 0.1}
    """

    name: str
    default: Any


def _no_estimate(n: int, settings: Settings) -> float:
    """The memory of a method that states none, which is therefore never refused."""
    return 0


class Method(NamedTuple):
    """An approximation to GP regression, as four phases that gpx runs and times.

    The phases see standardised inputs and targets::

        select(key, params, x, y, settings) -> chosen, any pytree
        learn(params, chosen, x, y, settings) -> Learned
        train(params, chosen, x, y, settings) -> posterior, any pytree
        test(posterior, x_test) -> Prediction, or test(posterior, x_test, settings)

    gpx compiles each phase, which must then be a pure JAX function. A phase marked with `on_host`
    is instead called as ordinary Python, and may use NumPy, loop on its data or keep state.

    Args:
      name: what results and printed models call it.
      select: picks what the approximation rests on, such as a subset or clusters.
      learn: finds the hyperparameters. It is skipped under `fixed=True`.
      train: does all the work that does not depend on the test points.
      test: predicts at test points.
      sizes: the values of m that a sweep tries by default, or () if the method takes no m.
      default_m: the m of a fit that is given none.
      options: what it takes beyond the options of every method: names of fields of `Settings`,
        and `Option`s of its own.
      memory: a function of (n, settings) that estimates the most floats held at once.
      spreads: whether it can spread its rows over devices. If not, each host runs it whole.
      splits_cpu: whether a device for each core is faster than XLA's own threads.
      takes_y_std: whether x may end with a column of known noise variances, which
        `settings.kernel` reads.
      chooses: whether it picks its own kernel, transform and error bars, as the default does.
      in_fit: for a built-in method, a function from the settings to the phases, by name, that
        `gpx.fit` runs instead. Those pad their arrays, so that new sizes rarely need compiling.
      is_exact: whether it is the exact GP on every row.
      update_grows_m: whether the rows that `gpx.update` adds count toward m.
      caps_m: whether m counts rows, and so is cut down to their number.

    Example:
      >>> import numpy as np, gpx
      >>> small = gpx.methods.sod._replace(name="small", default_m=8)
      >>> x = np.linspace(0, 6, 20)
      >>> gpx.fit(x, np.sin(x), small).settings.m
      8
    """

    # Users' methods are pickled by position, so a new field goes last and has a default.
    name: str
    select: Callable[..., Any]
    learn: Callable[..., Learned]
    train: Callable[..., Any]
    test: Callable[..., Prediction]
    sizes: tuple[int, ...] = (32, 64, 128, 256, 512)
    default_m: int = 512
    options: tuple[str | Option, ...] = ()
    memory: Callable[[int, Settings], float] = _no_estimate
    spreads: bool = True
    splits_cpu: bool = False
    takes_y_std: bool = False
    chooses: bool = False
    in_fit: Callable[[Settings], dict[str, Any]] | None = None
    is_exact: bool = False
    update_grows_m: bool = False
    caps_m: bool = True

    @property
    def own_options(self) -> dict[str, Any]:
        """The default value of each `Option` that the method defines, by name."""
        return dict(option for option in self.options if isinstance(option, Option))

    @property
    def takes_m(self) -> bool:
        """Whether the caller sets m. If not, `settings.m` is the number of training rows."""
        return bool(self.sizes)

    @property
    def takes_correlated(self) -> bool:
        """Whether it can fit several targets with `correlated=True`."""
        return self.is_exact or self.chooses

    @property
    def has_budget(self) -> bool:
        """Whether a clock decides how much work it does."""
        return self.reads("budget_s")

    @property
    def chooses_kernel(self) -> bool:
        """Whether it brings its own kernel and starting values, when the caller gives none."""
        return self.chooses

    @property
    def chooses_transform(self) -> bool:
        """Whether it settles `transform="auto"` itself, and so is handed untransformed targets."""
        return self.chooses

    @property
    def chooses_likelihood(self) -> bool:
        """Whether it takes a target of 0s and 1s for two classes, without being asked."""
        return self.chooses

    @property
    def chooses_noise(self) -> bool:
        """Whether it predicts a noise variance of its own, which `params` do not describe."""
        return self.chooses

    @property
    def validates_itself(self) -> bool:
        """Whether it judges and calibrates its fit by leave-one-out errors."""
        return self.chooses

    def reads(self, option: str) -> bool:
        """Returns whether the method takes the option of `gpx.fit` that has this name."""
        if option in _LEARNING_OPTIONS:
            return not self.validates_itself and not self.has_budget
        return option in (*EVERY_METHOD, *self.options, *self.own_options)


def powers_of_two(low: int, high: int) -> tuple[int, ...]:
    """Returns the powers of two from `low` to `high`, which are themselves such powers."""
    return tuple(2**k for k in range(low.bit_length() - 1, high.bit_length()))
