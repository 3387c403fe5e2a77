"""Learning one member's hyperparameters, round by round."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from gpx.inference.rows import Rows
from gpx.inference.selection.sites import Sites
from gpx.kernels import calls
from gpx.knobs import K
from gpx.learning import adam, batches
from gpx.learning.prior import Prior
from gpx.learning.space import Space
from gpx.runtime import staging, tuning
from gpx.types import Kernel, Params

BATCH = K("batch", 240)
_FIRST_RATE, _LAST_RATE = K("rate", 0.25), K("last", 0.02)
_CLEARANCE = K("clear", 1.2)  # of the log noise std above that of the jitter, for single precision to serve
_MOST_SEARCHED = 2**16  # rows in which a round looks for close ones


def _cast(values: Any, dtype: Any) -> np.ndarray:
    kind = np.asarray(values).dtype.kind
    return np.asarray(values, {"f": dtype, "i": np.int32}.get(kind))


class Learner:
    def __init__(
        self, kernel: Kernel, space: Space, prior: Prior, values: Float[np.ndarray, " slots"], sites: Sites, rng: np.random.Generator
    ) -> None:
        self.kernel, self.space, self.prior, self.sites, self.rng = kernel, space, prior, sites, rng
        self.state, self.steps, self.failures = adam.State.at(values), 0, 0
        self.dtype = np.dtype(np.float32)  # until the noise is too small for it
        self._widen_if_needed()
        self.size = min(tuning.bucket(sites.size), BATCH)

    def _log_floor(self, dtype: Any) -> float:
        """The noise std that the jitter amounts to."""
        signal = np.max(self.state.values[np.char.endswith(self.space.names, "std")])
        return math.log(adam.least_jitter(dtype)) / 2 + float(signal)

    def _widen_if_needed(self) -> None:
        if self.failures or self.state.values[-1] < self._log_floor(np.float32) + _CLEARANCE:
            self.dtype = self.space.dtype

    @property
    def params(self) -> Params:
        """With the jitter in the noise. Under a large signal it has been doing the noise's work."""
        values = np.array(self.state.values, float)
        if self.steps and self.space.free[-1]:
            values[-1] = np.logaddexp(2 * values[-1], 2 * self._log_floor(self.dtype)) / 2
        return self.space.params(values)

    def _batches(self, rows: Int[np.ndarray, " r"]) -> Int[np.ndarray, "steps size"]:
        """With -1 for padding."""
        if len(rows) <= self.size:
            padded = np.pad(rows, (0, self.size - len(rows)), constant_values=-1)
            return np.tile(padded, (adam.STEPS_A_ROUND, 1))
        if len(rows) > _MOST_SEARCHED:
            rows = self.rng.choice(rows, _MOST_SEARCHED, replace=False)
        z = calls.coordinates(self.kernel, self.params, self.sites.rows.x[rows])
        return rows[batches.draw(z, adam.STEPS_A_ROUND, self.size, self.rng)]

    def request(self, chosen: Int[np.ndarray, "steps size"], rows: int, done: Any) -> tuple:
        """The call of one round. `done` is the share of the work that is behind each step."""
        space, dtype, free = self.space, self.dtype, self.prior.own_std > 0
        strides = np.where(space.is_mixing, K("mix_rate", 0.2), space.strides) * free
        lower = np.where(free, space.lower, -np.inf)
        lower[-1] = np.log(adam.least_jitter(dtype)) / 2 if free[-1] else -np.inf
        course = adam.Course(self.prior, lower, np.where(free, space.upper, np.inf), strides, float(rows))
        batch = Sites(self.sites.rows.take(chosen)._replace(real=chosen >= 0), self.sites.share[chosen], None, None)
        rates = (_FIRST_RATE + (_LAST_RATE - _FIRST_RATE) * np.minimum(done, 1))
        arguments = jax.tree.map(lambda field: _cast(field, dtype), (self.state, course, batch, rates))
        return adam.one_round, staging.Static((self.kernel, space.shape)), *arguments

    def example(self) -> tuple:
        return self.request(np.zeros((adam.STEPS_A_ROUND, self.size), int), 1, np.zeros(adam.STEPS_A_ROUND))

    def learn(self, rows: Int[np.ndarray, " r"], steps: int, begun: float = 0.0, seconds: float = math.inf) -> None:
        """On these of its rows, until either runs out. `begun` skips that share of the fast steps."""
        began, done, count = staging.now(), 0.0, 0
        while steps and done < 1:
            stride = done / count if count else 1 / steps
            shares = begun + (1 - begun) * (done + stride * np.arange(adam.STEPS_A_ROUND))
            self.state, failures = jax.device_get(staging.run(*self.request(self._batches(rows), len(rows), shares)))
            count, self.failures = count + adam.STEPS_A_ROUND, self.failures + int(failures)
            self._widen_if_needed()
            done = max(count / steps, (staging.now() - began) / seconds)
        self.steps += count
