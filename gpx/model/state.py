"""What a fitted model holds.

`Model` adds printing and pickling. The code that does those takes a `ModelState`, which keeps the
imports free of circles.

Throughout this package, inputs take three forms:

    the user's table  ->  x, encoded: C columns of numbers in the user's units, NaN for a gap
                      ->  z, standardised: the D columns that the kernel sees
"""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int, UInt32

from gpx.distributions.shaped import Shape
from gpx.inference import protocol
from gpx.inference.clusters import median_params
from gpx.inference.rows import Rows
from gpx.inference.selection import sites
from gpx.kernels import parsing
from gpx.kernels.augmented import Augmented
from gpx.kernels.coregional import Coregional
from gpx.likelihoods.ep import PseudoObservations
from gpx.likelihoods.response import Response
from gpx.methods import Method, Settings, running
from gpx.methods.calibration import Calibration
from gpx.model.input_distribution import InputDistribution
from gpx.runtime import devices, machine
from gpx.tables.encoding import Columns
from gpx.transforms.scaling import Scaling
from gpx.types import Kernel, Params, Prediction

_SAMPLE_ROWS = 512  # enough to stand for the inputs' distribution, and small in a model file
_NOISE_SHARE_LIMITS = (1e-6, 1e12)  # beyond, a weight would be lost to rounding or overflow


class TrainingData(NamedTuple):
    """Training rows in the user's units.

    Attributes:
      x: the encoded inputs.
      y: the targets. Where there are several, or this is one of several, NaN marks a gap.
      y_std: each row's known noise std, if there is any.
      weight: each row's sample weight, if there are any.
      censored: -1 where the truth is below y, 1 where it is above and 0 elsewhere, if any is.
      pseudo: what the method was given in place of the targets, if they have a likelihood or are
        censored. For a named method they also carry sample weights.
    """

    x: Float[np.ndarray, "n C"]
    y: Float[np.ndarray, " n *k"]
    y_std: Float[np.ndarray, " n"] | None = None
    weight: Float[np.ndarray, " n"] | None = None
    censored: Int[np.ndarray, " n"] | None = None
    pseudo: PseudoObservations | None = None

    def standardised(self, scaling: Scaling, dtype: str) -> Rows:
        """Returns the rows as a method is given them."""
        if self.pseudo is not None:
            return scaling.pseudo_rows(scaling.inputs(self.x), self.pseudo, dtype)
        rows = scaling.rows(self.x, self.y, self.y_std, dtype)
        if self.weight is None:
            return rows
        noise_share = np.clip(scaling.unit_weight / self.weight, *_NOISE_SHARE_LIMITS)
        return rows._replace(known_variance=(noise_share - 1).astype(dtype))

    def with_fields_of(self, other: "TrainingData") -> "TrainingData":
        """Returns these rows with a plain value in each field that only the other has."""
        plain = {"y_std": 0.0, "weight": 1.0, "censored": np.int8(0)}
        lacking = [
            name
            for name in plain
            if getattr(self, name) is None and getattr(other, name) is not None
        ]
        filled: dict[str, Any] = {name: np.full(len(self.y), plain[name]) for name in lacking}
        return self._replace(**filled)

    def take(self, rows: Any) -> "TrainingData":
        """Returns the rows that an index array or a mask picks."""
        return jax.tree.map(lambda field: field[rows], self)

    def sample(self) -> "TrainingData":
        """Returns a few hundred of the rows, and always the same ones."""
        n = len(self.y)
        if n <= _SAMPLE_ROWS:
            return self
        return self.take(np.random.default_rng(0).choice(n, _SAMPLE_ROWS, replace=False))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ModelState:
    """The fields of a `Model`, which explains the public ones. They are the model format."""

    method: Method
    settings: Settings
    params: Params
    feature_names: tuple[str, ...] | None
    target_name: str | None
    n_train: int
    dtype: str
    evaluations: int
    stop_reason: str
    jitter: float
    seconds: dict[str, float]
    warnings: tuple[str, ...]
    _posterior: Any  # what the train phase returned; None if `_targets` hold the posteriors
    _scaling: Scaling  # between the user's units and the method's
    _calibration: Calibration
    _devices: Any = None  # the mesh, perhaps of one device, that the posterior is on
    # For a model fitted on a file: the file's number of columns, and which were the inputs.
    _file_columns: tuple[int, tuple[int, ...]] | None = None
    _columns: Columns = ()  # how each of the user's columns is encoded
    _seen: UInt32[np.ndarray, " n"] | None = None  # hashes of the training rows
    _targets: tuple[Self, ...] = ()  # a model for each target, if there are several
    optimiser: str | None = None
    scores: dict[str, Any] | None = None
    discounted: tuple[int, ...] = ()
    _rows: TrainingData | None = None  # a file may hold only a sample, and an older one none
    _shape: Shape | None = None  # of the default's predictive distribution
    _objective: float | None = None  # what learning reached, in nats per standardised row
    _inputs: InputDistribution | None = None  # from a file that kept only a sample of the rows
    _response: Response | None = None  # from the latent value to a target that has a likelihood

    @property
    def _parts(self) -> tuple[Self, ...]:
        """A model for each target. With one target, that is the model itself."""
        return self._targets or (self,)

    @functools.cached_property
    def _latent(self) -> Self:
        """The model of one target's latent value g, with no likelihood, transform or bounds."""
        scaling = self._scaling._replace(target_steps=(self._scaling.detrend,))
        return dataclasses.replace(self, _scaling=scaling, _response=None)

    @property
    def _has_params(self) -> bool:
        """Whether `params` mean anything. They do not for another library's estimator."""
        return getattr(self._posterior, "has_params", True)

    @property
    def target_names(self) -> tuple[str | None, ...]:
        """The name of each target, or None where it had none."""
        return tuple(part.target_name for part in self._parts)

    @property
    def _is_correlated(self) -> bool:
        """Whether this is a model of correlated targets, or one of its parts."""
        return isinstance(self.settings.kernel, Coregional)

    @property
    def _whole_kernel(self) -> Kernel:
        """The kernel as the method's phases got it."""
        return whole_kernel(self.settings.kernel, self._scaling)

    @functools.cached_property
    def _test_phase(self) -> Callable[..., Prediction]:
        """The method's test phase, with the settings that its other phases got."""
        settings = dataclasses.replace(self.settings, kernel=self._whole_kernel)
        return running.bound_test(self.method, settings)

    @property
    def _standard_params(self) -> Params:
        """The hyperparameters in standardised units; the medians, if clusters have their own."""
        params = self._scaling.standard_params(median_params(self.params), self.settings.kernel)
        return jax.tree.map(lambda field: np.asarray(field, self.dtype), params)

    def _all_rows(self, wanted_by: str) -> TrainingData:
        """Returns every training row, or raises an error that names what wanted them."""
        if self._rows is None or len(self._rows.y) < self.n_train:
            raise ValueError(
                f"{wanted_by} needs the training rows, which this model's file did not keep. Fit "
                "again on them, with params=model.params and fixed=True to learn nothing."
            )
        return self._rows

    def _sample_of_inputs(self) -> Float[np.ndarray, "s C"]:
        """Returns encoded inputs that stand for the training inputs' distribution."""
        if self._rows is not None:
            return self._rows.sample().x
        # An earlier format kept no rows, so undo the scaling of the posterior's own inputs.
        with self._running(on_one_device=True):
            support = protocol.required(devices.fetch(self._posterior), "support", "importance")
            z = support().x
        x = self._scaling.input_steps[0].inverse(self._scaling.standard.inverse(z))
        return TrainingData(x, np.zeros(len(x))).sample().x

    def _distribution_of_inputs(self) -> InputDistribution:
        """Returns weighted draws of the training inputs, with their rare values among them."""
        if self._rows is None:
            return InputDistribution.of(self._sample_of_inputs(), self._columns, self.n_train)
        if self._inputs is None:
            return InputDistribution.of(self._rows.x, self._columns, self.n_train)
        if added := self.n_train - self._inputs.n_train:  # by updates since it was loaded
            return self._inputs.joined(self._rows.x[-added:], self._columns)
        return self._inputs

    def _hashes(self, x: Float[np.ndarray, "n C"], y: Float[np.ndarray, " n"]) -> np.ndarray:
        """Returns hashes of these rows that can be compared with `_seen`."""
        if self._rows is None:  # formats that kept no rows hashed text as 0/1 columns
            x = self._scaling.input_steps[0].forward(x)
        return row_hashes(x, y)

    @contextlib.contextmanager
    def _running(self, on_one_device: bool = False) -> Iterator[None]:
        """Sets JAX's precision and devices for work on the posterior."""
        machine.refuse_if_forked()
        mesh = devices.first_of(self._devices) if on_one_device else self._devices
        with jax.enable_x64(self.dtype == "float64"), devices.using(mesh):
            yield


def whole_kernel(kernel: Kernel, scaling: Scaling) -> Kernel:
    """Returns the kernel as the phases get it: with any linear trend and known noise added.

    A user's own kernel object is copied, so that editing it later does not change the model.
    """
    has_trend = scaling.detrend.slopes is not None
    if not parsing.is_data(kernel):
        with contextlib.suppress(Exception):  # a user's object can fail in any way
            kernel = copy.deepcopy(kernel)
    if has_trend or scaling.known_noise:
        return Augmented(kernel, has_trend, scaling.known_noise)
    return kernel


def row_hashes(x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"]) -> UInt32[np.ndarray, " n"]:
    """Returns a hash of each row, by which a plot tells training rows from new ones.

    It hashes single precision, so that a row is recognised after a trip through a text file.
    """
    with np.errstate(over="ignore"):
        return sites.hashes(np.c_[x, y].astype(np.float32)).astype(np.uint32)
