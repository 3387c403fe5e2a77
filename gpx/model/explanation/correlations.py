"""The correlations between targets that a model with `correlated=True` prints."""

from typing import Any

import numpy as np
from jaxtyping import Float

from gpx.inference import matrices
from gpx.kernels.coregional import NEW_RECORD, Measurements
from gpx.model.state import ModelState
from gpx.runtime import machine
from gpx.types import Params

Matrix = Float[np.ndarray, "k k"]

_POINTS = 80  # training inputs to average over; printing must stay quick
_TINY = 1e-300  # keeps a variance positive


def _weighted_params(part: ModelState) -> list[tuple[float, Params]]:
    """Returns the weight and standardised hyperparameters of each GP that the model averages."""
    if members := getattr(part._posterior, "members", None):
        return [(member.weight, member.posterior.params) for member in members]
    return [(1, part._standard_params)]


def _signal_covariance(part: ModelState) -> Matrix:
    """Returns the covariance of the targets' functions over the inputs.

    Let K_ij be the prior covariance between targets i and j at some training inputs. The sample
    covariance of f_i and f_j over those inputs has the expectation mean(diag(K_ij)) - mean(K_ij).
    """
    kernel: Any = part.settings.kernel
    k = kernel.targets
    z = part._scaling.inputs(part._sample_of_inputs()[:_POINTS])
    x = Measurements.unpack(z).x
    points = np.concatenate([Measurements(x, target, NEW_RECORD).pack() for target in range(k)])
    signal = np.zeros((k, k))
    for weight, params in _weighted_params(part):
        with part._running(on_one_device=True):
            blocks = matrices.kernel_matrix(kernel, params, points, points).reshape(
                k, len(z), k, len(z)
            )
        signal += weight * (np.einsum("iaja->ij", blocks) / len(z) - blocks.mean((1, 3)))
    return signal


def _correlation(covariance: Matrix) -> Matrix:
    variances = np.diag(covariance) + _TINY
    return covariance / np.sqrt(np.outer(variances, variances))


def of_noises(part: ModelState) -> Matrix:
    """Returns the correlations between the noises of one record, given any target's model."""
    kernel: Any = part.settings.kernel
    noise = np.zeros((kernel.targets, kernel.targets))
    for weight, params in _weighted_params(part):
        independent = np.exp(2 * params.log_noise_std) * np.eye(kernel.targets)
        noise += weight * np.asarray(kernel.noise(params, part._scaling.width) + independent)
    return _correlation(noise)


def lines(model: ModelState) -> list[str]:
    """Returns a line for each pair of targets, or none if they were not fitted as correlated."""
    if not model._is_correlated:
        return []
    if machine.is_forked():
        return ["correlations: unknown in a forked process, where JAX cannot run"]
    names = [name or f"target {i}" for i, name in enumerate(model.target_names)]
    signal = _correlation(_signal_covariance(model._targets[0]))
    noise = of_noises(model._targets[0])
    return [
        f"correlation of {names[i]} and {names[j]}: {signal[i, j]:.2f}, "
        f"and of their noises {noise[i, j]:.2f}"
        for i, j in zip(*np.triu_indices(len(names), 1), strict=True)
    ]
