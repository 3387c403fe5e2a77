"""Training for several targets. Every posterior is linear in y, so one factorisation serves."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from gpx.core.types import Params
from gpx.inference import matrices, patchwork
from gpx.inference.conditionals import NeighbourPosterior
from gpx.inference.patchwork import Patchwork
from gpx.inference.posterior import Posterior
from gpx.kernels import calls
from gpx.methods import interactive
from gpx.methods.automatic import validation
from gpx.methods.automatic.choice import Choice
from gpx.methods.record import Learned, Method, Settings
from gpx.methods.subset import Subset
from gpx.runtime import devices, staging
from gpx.selection import sites

_BLOCKS, _BLOCK_ROWS = 8, 64


def _solved(
    roots: Float[Any, "*c m m"], targets: Float[np.ndarray, "*c m k"]
) -> Float[np.ndarray, "k *c m"]:
    roots = np.asarray(roots)
    return np.moveaxis((roots @ targets).mT @ roots, -2, 0)


def _with_targets(chosen: Any, y: Float[np.ndarray, " n"]) -> Any:
    """What `select` chose, given row numbers in place of targets, with the targets put back."""
    if isinstance(chosen, Subset):
        return chosen._replace(y=y[np.asarray(chosen.y, int)])
    return tuple(c._replace(y=np.where(c.mask, y[np.asarray(c.y, int)], 0)) for c in chosen)


class Sharing:
    """Adapts a method, fitted to a mix of the targets, to give a posterior for each of them."""

    def __init__(self, name: str, targets: Float[np.ndarray, "n k"]) -> None:
        self.name, self.targets, self.sizes = name, targets, np.ones(targets.shape[1])
        self.numbered: Any = None

    def adapted(self, method: Method) -> Method:
        @staging.on_host
        def select(key: Any, params: Params, x: Any, y: Any, settings: Settings) -> Any:
            if self.name in ("vecchia", "patches", "default", "auto"):  # they only shuffle
                return staging.run(method.select, key, params, x, y, settings)
            rows = np.arange(len(y), dtype=np.int32)
            self.numbered = staging.run(method.select, key, params, x, rows, settings)
            return _with_targets(self.numbered, np.asarray(y))

        @staging.on_host
        def learn(params: Params, chosen: Any, x: Any, y: Any, settings: Settings) -> Learned:
            learned = staging.run(method.learn, params, chosen, x, y, settings)
            if not np.ndim(learned.params.log_noise_std):
                self._size_targets(
                    devices.fetch(learned.params), np.asarray(x), np.asarray(y), settings
                )
            return learned

        @staging.on_host
        def train(params: Params, chosen: Any, x: Any, y: Any, settings: Settings) -> tuple:
            if self.name == "pcg":  # it has no factors to share
                each = ((_with_targets(self.numbered, y), x, y) for y in self.targets.T)
                return tuple(staging.run(method.train, params, *data, settings) for data in each)
            if self.name in interactive.STREAMED:
                request = interactive.Padded(method, chosen, x, self.targets, settings).training(
                    params
                )
                together = staging.run(*request)
                return tuple(
                    dataclasses.replace(together, weights=w)
                    for w in devices.fetch(together.weights)
                )
            posterior = staging.run(method.train, params, chosen, x, y, settings)
            return tuple(self._retargeted(posterior, chosen, np.asarray(x)))

        return method._replace(select=select, learn=learn, train=train)

    def _size_targets(
        self, params: Params, x: np.ndarray, mix: np.ndarray, settings: Settings
    ) -> None:
        """Scales each target so that the shared prior finds it as surprising as it does the mix."""
        z, energy = calls.coordinates(settings.kernel, params, x), 0.0
        for centre in z[np.random.default_rng(0).integers(len(z), size=_BLOCKS)]:
            far = np.einsum("nd,nd->n", z, z) - 2 * z @ centre
            rows = np.argpartition(far, min(_BLOCK_ROWS, len(z)) - 1)[:_BLOCK_ROWS]
            covariance = matrices.noisy_covariance(settings.kernel, params, x[rows])
            both = np.c_[self.targets[rows], mix[rows]]
            energy += np.sum(both * np.linalg.solve(covariance, both), 0)
        *own, whole = np.asarray(energy)
        self.sizes = np.sqrt(np.clip(np.array(own) / (whole or 1), 1e-8, None))
        self.targets = (self.targets / self.sizes).astype(self.targets.dtype)

    def _at_sites(self, x: np.ndarray, kept: np.ndarray) -> Float[np.ndarray, "s k"]:
        """The mean of each target at each of the distinct inputs `kept`."""
        site = sites.labels(np.r_[kept[:, : x.shape[1]], x])[1][len(kept) :]
        sums = np.stack([np.bincount(site, y, len(kept)) for y in self.targets.T], 1)
        return (sums / np.bincount(site)[:, None]).astype(x.dtype)

    def _retargeted(self, posterior: Any, chosen: Any, x: np.ndarray) -> list[Any]:
        if isinstance(posterior, Choice):
            reason = f"{posterior.reason} That is for a mix of the targets."
            inner = self._retargeted(posterior.posterior, chosen, x)
            return [dataclasses.replace(posterior, posterior=each, reason=reason) for each in inner]
        if isinstance(posterior, Patchwork):
            return patchwork.with_targets(posterior, self._at_sites(x, posterior.x))
        if isinstance(posterior, NeighbourPosterior):
            merged = len(posterior.y) < len(x)
            targets = self._at_sites(x, posterior.x) if merged else self.targets
            return [dataclasses.replace(posterior, y=y) for y in targets.T]
        if isinstance(posterior, Posterior) and self.numbered is None:  # the default's choice
            rows, found, plan, centres, _ = chosen
            each = (found._replace(y=y) for y in self._at_sites(x, found.x).T)
            return [validation.build(plan, rows.kernel, posterior.params, s, centres) for s in each]
        if isinstance(posterior, Posterior):
            targets = self.targets[np.asarray(self.numbered.y, int)]
            targets = np.pad(targets, ((0, len(posterior.weights) - len(targets)), (0, 0)))
            return [
                dataclasses.replace(posterior, weights=w) for w in _solved(posterior.root, targets)
            ]
        batches = []
        for batch, numbered in zip(devices.fetch(posterior), self.numbered, strict=True):
            targets = (
                self.targets[np.asarray(numbered.y, int)] * np.asarray(numbered.mask)[..., None]
            )
            pairs = zip(np.moveaxis(targets, -1, 0), _solved(batch.roots, targets), strict=True)
            batch = jax.device_put(batch)
            batches.append(
                [
                    dataclasses.replace(batch, clusters=batch.clusters._replace(y=y), weights=w)
                    for y, w in pairs
                ]
            )
        return list(zip(*batches, strict=True))
