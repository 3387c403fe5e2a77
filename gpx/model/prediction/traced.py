"""The steps of `predictive.predict_encoded` for one target, as a pytree that JAX can trace.

Everything here runs with JAX's float64 on. The shapes of its arrays are padded, so that they seldom
change when a model is updated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gpx import runtime
from gpx.inference import protocol
from gpx.kernels.coregional import NEW_RECORD, Measurements
from gpx.likelihoods.response import Response
from gpx.methods.calibration import Calibration
from gpx.model.prediction import imputation, predictive
from gpx.model.prediction.imputer import IMPUTATIONS, Imputer, mixture
from gpx.model.state import ModelState
from gpx.runtime import blocks, devices, tuning
from gpx.transforms.division import as_divisor
from gpx.transforms.features import Indicators, Scatter
from gpx.transforms.scaling import Scaling
from gpx.transforms.steps import through
from gpx.types import Prediction

_FEWEST_PADDED_ROWS = 512


def padded(rows: Float[np.ndarray, "n ..."]) -> Float[np.ndarray, "p ..."]:
    """Appends rows of NaN, up to a power of two."""
    length = max(1 << (len(rows) - 1).bit_length(), _FEWEST_PADDED_ROWS)
    return np.concatenate([rows, np.full((length - len(rows), *rows.shape[1:]), np.nan)])


@jax.custom_batching.custom_vmap
def _any_in_batch(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Returns whether any flag is set, in any member of a `vmap`.

    A `lax.cond` on it still skips its branch, where on a batch of conditions it would run both.
    """
    return flags.any()


@_any_in_batch.def_vmap
def _over_the_batch(size: int, is_batched: list, flags: Array) -> tuple[Array, bool]:
    return _any_in_batch(flags), False


class _Imputation(NamedTuple):
    """What `imputation.averaged_over` takes from a model.

    Attributes:
      imputer: the values to try.
      for_gap: whether a gap in each column needs imputing.
      for_new_level: whether a negative code in each column does.
    """

    imputer: Imputer
    for_gap: Bool[Any, " C"]
    for_new_level: Bool[Any, " C"]

    @classmethod
    def of(cls, model: ModelState) -> Self | None:
        """Returns None if the model has kept no inputs to impute from."""
        if model._rows is None and not hasattr(model._posterior, "support"):
            return None
        imputer = Imputer.of(model._sample_of_inputs(), model._columns)
        gaps_and_new_levels = np.outer([np.nan, -1], np.ones(len(model._columns)))
        for_gap, for_new_level = imputation.is_unknown(model, gaps_and_new_levels)
        return cls(imputer._replace(sample=padded(imputer.sample)), for_gap, for_new_level)

    def averaged_over(
        self, x: Float[Array, "t C"], predict: Callable[[Float[Array, "t C"]], Prediction]
    ) -> Prediction:
        """Returns `predict(x)`, but with the moments of a mixture for rows with unknown cells.

        It loops over the imputations, so that `predict` is compiled once. If no cell is unknown,
        all but the first are skipped.
        """
        unknown = (self.for_gap & jnp.isnan(x)) | (self.for_new_level & (x < 0))
        is_needed = _any_in_batch(unknown)

        def find_donors() -> Int[Array, "t imputations"]:
            rows = (jax.lax.stop_gradient(x), unknown)
            at_once = tuning.batch_size(len(self.imputer.sample))
            return blocks.map_blocks(lambda block: self.imputer.donors(*block), rows, at_once)

        donors = jax.lax.cond(
            is_needed, find_donors, lambda: jnp.zeros((len(x), IMPUTATIONS), np.int32)
        )
        predict = jax.jit(predict)  # one trace then serves both `eval_shape` and the loop
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(predict, x))

        @jax.checkpoint  # or a gradient would keep room for the work of every imputation
        def imputed(k: Int[Array, ""]) -> Prediction:
            filled = self.imputer.filled(x, unknown, donors, k)
            return jax.lax.cond(is_needed | (k == 0), predict, lambda _: zeros, filled)

        each = jax.lax.map(imputed, np.arange(IMPUTATIONS, dtype=np.int32))
        return Prediction._make(
            jnp.where(unknown.any(1), mixed, field[0]) if mixed.ndim else field[0]
            for mixed, field in zip(mixture(each), each, strict=True)
        )


class _Records(NamedTuple):
    """The training rows that lack a correlated target, for `predictive.kernel_inputs`.

    Attributes:
      x: their encoded inputs, in which infinity stands for NaN, so that a gap equals a gap.
      numbers: their places in the user's table.
    """

    x: Float[Any, "g C"]
    numbers: Float[Any, " g"]

    @classmethod
    def of(cls, model: ModelState) -> Self | None:
        """Returns None unless the model is one of several correlated targets."""
        if not model._is_correlated or model._rows is None:
            return None
        gaps = np.flatnonzero(np.isnan(model._rows.y))
        return cls(padded(np.nan_to_num(model._rows.x[gaps], nan=np.inf)), padded(gaps))

    def at(self, x: Float[Array, "t C"]) -> Float[Array, " t"]:
        """Returns the number of the first row that equals each point, or else `NEW_RECORD`."""

        def of_point(point: Float[Array, " C"]) -> Float[Array, ""]:
            first = jnp.where((self.x == point).all(1), self.numbers, np.inf).min()
            return jnp.where(first < np.inf, first, NEW_RECORD)

        points = jax.lax.stop_gradient(jnp.where(jnp.isnan(x), np.inf, x))
        return blocks.map_items(of_point, (points,), tuning.batch_size(self.x.size))


class _Fixed(NamedTuple):
    """The part of a `Target` that decides which program is compiled."""

    test: Callable[..., Prediction] | None  # the method's test phase, if that is a JAX function
    dtype: str
    known_noise: bool
    indicators: Indicators  # from encoded inputs to the columns that the caller passes
    owners: tuple[int, ...]  # for each of those, the position of the encoded column


class Target(NamedTuple):
    """What predicting one target needs."""

    fixed: runtime.Static  # a `_Fixed`
    posterior: Any
    scaling: Scaling
    calibration: Calibration
    record_noise: float | None  # see `predictive.record_noise`
    records: _Records | None
    imputation: _Imputation | None
    response: Response | None

    @classmethod
    def of(cls, model: ModelState) -> Self:
        """Gathers it in host memory."""
        posterior = model._posterior
        test: Callable[..., Prediction] | None = model._test_phase
        if getattr(test, "on_host", False):  # it cannot be traced, so `moments` stands in for it
            test = None
            protocol.required(posterior, "moments", "predictor")
            if hasattr(posterior, "compact"):
                with model._running():
                    posterior = posterior.compact()

        columns = model._columns
        indicators = Indicators.of(columns)
        owners = tuple(feature.owner for feature in indicators.features(columns))
        fixed = _Fixed(test, model.dtype, model._scaling.known_noise, indicators, owners)
        steps = tuple(
            step.tabulated(columns) if isinstance(step, Scatter) else step
            for step in model._scaling.input_steps
        )
        return cls(
            fixed=runtime.Static(fixed),
            posterior=devices.fetch(posterior),
            # The flag must be static, so it travels in `fixed`.
            scaling=model._scaling._replace(input_steps=steps, known_noise=None),  # type: ignore[arg-type]
            calibration=model._calibration,
            record_noise=predictive.record_noise(model),
            records=_Records.of(model),
            imputation=_Imputation.of(model),
            response=model._response,
        )

    def _kernel_inputs(
        self, x: Float[Array, "t C"], blend: Float[Array, "t D"]
    ) -> Float[Array, "t E"]:
        """Returns `predictive.kernel_inputs`, to the last bit, as kernels test for equality."""
        *steps, standard = self.scaling.input_steps
        features = x
        if steps and isinstance(steps[0], Indicators):
            own = steps.pop(0)  # it differs from the caller's in leaving out any exposure
            is_input = np.array([own.counts[owner] >= 0 for owner in self.fixed.value.owners])
            features = own.forward(x) + blend[:, is_input]
        features = through(steps, features)
        z = standard._replace(spread=as_divisor(standard.spread, features)).forward(features)
        if self.records is None:
            return z
        return Measurements.unpack(z)._replace(record=self.records.at(x)).pack()

    def _at_known_cells(self, x: Float[Array, "t C"], blend: Float[Array, "t D"]) -> Prediction:
        """Takes the steps of `predictive.timed_prediction`, up to any likelihood."""
        fixed = self.fixed.value
        scaling = self.scaling._replace(known_noise=fixed.known_noise)
        z = self._kernel_inputs(x, blend)
        if fixed.test:
            prediction = fixed.test(self.posterior, scaling.for_phases(z.astype(fixed.dtype)))
        else:
            prediction = self.posterior.moments(z.astype(fixed.dtype))
        prediction = Prediction._make(jnp.asarray(field, x.dtype) for field in prediction)
        prediction = self.calibration.apply(prediction)
        prediction = predictive.with_record_noise(prediction, self.record_noise, z)
        return scaling.user_prediction(prediction, z)

    def predict(self, given: Float[Array, "t D"]) -> Prediction:
        """Predicts at rows whose text is in 0/1 columns.

        A kernel that takes those columns as numbers also sees how far the caller's lie from 0 and
        1. So it can predict for a blend of levels, and has slopes in them.
        """
        fixed = self.fixed.value
        x = fixed.indicators.inverse(given)
        is_seen = (x >= 0)[:, np.array(fixed.owners)]
        blend = jnp.where(is_seen, given - fixed.indicators.forward(x), 0)
        if self.imputation is None:
            prediction = self._at_known_cells(x, blend)
        else:
            prediction = self.imputation.averaged_over(x, lambda x: self._at_known_cells(x, blend))
        return self.response.predict(prediction, x) if self.response else prediction
