"""The log marginal likelihood of a model's training targets, in the user's units."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from gpx.inference.matrices import ConditioningSet
from gpx.inference.selection import kmeans
from gpx.methods.record import NOISE_SHARES
from gpx.model.several_targets import stacking
from gpx.model.state import ModelState

_MOST_EXACT = 4096  # rows in one dense factorisation, whose matrix then takes 134 MB
_ROWS_FOR_AXIS = 2048  # about so many rows estimate a block's principal axis


def _blocks(
    coordinates: Float[np.ndarray, "n E"], rows: Int[np.ndarray, " r"]
) -> Iterator[Int[np.ndarray, " b"]]:
    """Yields blocks of close rows, by halving along the principal axis until they are small."""
    if len(rows) <= _MOST_EXACT:
        yield rows
        return
    sample = rows[:: len(rows) // _ROWS_FOR_AXIS]
    axis = kmeans.principal_axes(coordinates[sample])[:, 0]
    order = np.argsort(coordinates[rows] @ axis)
    for half in np.array_split(rows[order], 2):
        yield from _blocks(coordinates, half)


def _log_jacobian(model: ModelState) -> float:
    """Returns sum_i log |dt_i / dy_i|, for one target y and its standardised values t.

    A censored target has a probability and not a density, so its logarithm adds nothing.
    """
    rows = model._all_rows("log_likelihood")
    is_present = ~np.isnan(rows.y)
    is_measured = is_present if rows.censored is None else rows.censored == 0
    logarithm = model._scaling.logarithm
    of_logarithm = np.sum(np.log(logarithm.slope(rows.y[is_measured]))) if logarithm else 0
    return float(of_logarithm - is_present.sum() * np.log(model._scaling.detrend.spread))


def log_marginal_likelihood(model: ModelState) -> float:
    """Returns log p(y) under the exact GP with the model's hyperparameters.

    For the standardised targets t, with K + noise = L L^T, a change of variables gives

        log p(y) = -t^T inv(L L^T) t / 2 - sum(log diag(L)) - n log(2 pi) / 2 + sum(log |dt / dy|).

    With many rows, K is taken to be block diagonal. Targets that were fitted apart are independent.

    With a likelihood or censoring, t holds the pseudo-observations, and their log scales are added.
    That is EP's approximation (Rasmussen & Williams 2006, equation 3.65).
    """
    from scipy.linalg import cho_factor, cho_solve  # slow to import

    if model._targets and not model._is_correlated:
        return sum(map(log_marginal_likelihood, model._targets))
    rows = stacking.standardised_rows(model, "log_likelihood")
    total = sum(map(_log_jacobian, model._parts))
    first = model._parts[0]  # correlated targets share their kernel and hyperparameters
    pseudo = first._all_rows("log_likelihood").pseudo
    if pseudo is not None:
        total += np.sum(pseudo.log_scale)
    if model.settings.noise_column == NOISE_SHARES:
        noise = np.exp(2 * model._standard_params.log_noise_std)
        rows = rows._replace(known_variance=noise * rows.known_variance)
    with model._running(on_one_device=True):
        gp = ConditioningSet.of(first._whole_kernel, first._standard_params, rows)
        for block in _blocks(gp.coordinates(gp.x), np.arange(rows.size)):
            factor, is_lower = cho_factor(gp.noisy_covariance(block))
            t = rows.y[block]
            total -= t @ cho_solve((factor, is_lower), t) / 2 + np.sum(np.log(np.diag(factor)))
    return float(total - rows.size * math.log(2 * math.pi) / 2)
