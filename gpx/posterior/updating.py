"""gpx.update: more rows at the same hyperparameters."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gpx import methods
from gpx.core import jitter, tiles
from gpx.core.linalg import dot, transposed, with_part
from gpx.core.types import Kernel, Scalar
from gpx.inference import dense, matrices, patchwork
from gpx.inference.conditionals import NeighbourPosterior
from gpx.inference.patchwork import Patchwork
from gpx.inference.posterior import Posterior
from gpx.kernels import augmented, calls
from gpx.kernels.augmented import PADDING_VARIANCE
from gpx.local import LocalPosterior
from gpx.methods import interactive, overlapping, padding, preconditioned
from gpx.methods.automatic.choice import Choice
from gpx.methods.preconditioned import IterativePosterior
from gpx.methods.record import Settings
from gpx.methods.subset import Subset
from gpx.models import encoding, memory, targets
from gpx.models.model import Model, row_hashes
from gpx.posterior import anatomy
from gpx.runtime import devices, staging, tuning
from gpx.selection.sites import Sites

_BLOCK = 64
_LARGEST_EXACT, _THEN_PATCHES = 4096, 256


def _append(
    old: Posterior, n: Array, x: Float[Array, "b D"], y: Float[Array, " b"], shift: Scalar
) -> Posterior:
    """Puts rows in place of padding, from row n on, in O(n^2 b). Old targets fall by `shift`."""
    cross = (
        calls.matrix(old.kernel, old.params, old.inputs, x)
        * (jnp.arange(len(old.inputs)) < n)[:, None]
    )
    whitened = dot(old.root, jnp.c_[cross, jnp.arange(len(cross)) < n])
    solved, v = dot(transposed(whitened), old.root), whitened[:, :-1]

    def attempt(amount: Scalar, x: Array) -> tuple[Array]:
        return (
            tiles.inverse_factor(
                dense.covariance(old.kernel, old.jitter + amount, old.params, x) - dot(v.T, v)
            ),
        )

    (corner,), _ = jitter.escalate(attempt, x)
    weights = old.weights - shift * solved[-1]
    rows = with_part(-dot(corner, solved[:-1]), corner, n, 1)
    weights += dot(dot(corner, y - dot(weights, cross)), rows)
    return dataclasses.replace(
        old, inputs=with_part(old.inputs, x, n), weights=weights, root=with_part(old.root, rows, n)
    )


def _with_room(posterior: Posterior, rows: int) -> Posterior:
    if (extra := tuning.bucket(rows) - len(posterior.inputs)) <= 0:
        return posterior
    memory.require_bytes(
        24 * rows**2, f"An exact GP on {rows:,} rows", "Fit the default method instead."
    )
    inputs = np.pad(posterior.inputs, ((0, extra), (0, 0)), mode="edge")
    inputs[-extra:, -1] = PADDING_VARIANCE
    grown: dict[str, Any] = {
        name: np.pad(getattr(posterior, name), (0, extra)) for name in ("weights", "root")
    }
    grown["inputs"] = inputs
    return dataclasses.replace(posterior, **grown)


def _exact(
    posterior: Posterior, x: np.ndarray, y: np.ndarray, shift: float, bare: bool
) -> Posterior:
    """`bare` says whether its test inputs will come without a column of noise."""
    if not augmented.has_known_noise(posterior.kernel):
        kernel = augmented.with_known_noise(posterior.kernel, bare_queries=bare)
        posterior = dataclasses.replace(
            posterior,
            inputs=augmented.with_noise_column(np.asarray(posterior.inputs)),
            kernel=kernel,
        )
    x, n = (
        anatomy.in_layout(x, posterior.inputs),
        int(np.sum(np.asarray(posterior.inputs)[:, -1] < PADDING_VARIANCE / 2)),
    )
    size = 1 if len(y) <= 4 else _BLOCK
    for start in range(0, len(y), size):
        block = x[start : start + size], y[start : start + size]
        block = padding.padded(*block) if size > 1 else block
        posterior = _with_room(posterior, n + start + size)
        posterior = staging.run(
            _append, posterior, np.int32(n + start), *block, y.dtype.type(shift * (start == 0))
        )
    return posterior


def _low_rank(posterior: Posterior, x: np.ndarray, y: np.ndarray, variational: bool) -> Posterior:
    """A Kalman step on the inducing values, in whitened form, for each block of rows."""
    from scipy.linalg import cholesky, qr, solve_triangular  # slow to import

    kernel, params, inputs = posterior.kernel, posterior.params, posterior.inputs
    x, prior = anatomy.in_layout(x, inputs), matrices.between(kernel, params, inputs, inputs)
    is_padding = inputs[:, -1] > PADDING_VARIANCE / 2 if augmented.has_known_noise(kernel) else 0
    factor = cholesky(
        prior + np.diag(posterior.jitter * np.diag(prior) + PADDING_VARIANCE * is_padding),
        lower=True,
    )
    mean, root = factor.T @ posterior.weights, posterior.root @ factor
    for start in range(0, len(y), 4 * _BLOCK):
        rows = slice(start, start + 4 * _BLOCK)
        v = solve_triangular(factor, matrices.between(kernel, params, inputs, x[rows]), lower=True)
        own = np.diag(matrices.between(kernel, params, x[rows], x[rows]))
        noise = np.diag(matrices.noisy_covariance(kernel, params, x[rows])) - own
        gain = v - root.T @ (root @ v)
        residual = 0 if variational else np.maximum(own - np.sum(v**2, 0), 0)
        spread = cholesky(
            v.T @ gain + np.diag(noise + residual + jitter.smallest(y.dtype) * own), lower=True
        )
        step = solve_triangular(spread, gain.T, lower=True)
        mean = mean + step.T @ solve_triangular(spread, y[rows] - v.T @ mean, lower=True)
        root = qr(np.r_[root, step][:, ::-1], mode="r")[0][: len(root)][::-1, ::-1]
    weights, root = (
        solve_triangular(factor, each.T, lower=True, trans="T").T for each in (mean, root)
    )
    return dataclasses.replace(
        posterior, weights=weights.astype(y.dtype), root=root.astype(y.dtype)
    )


def _owners(tree: Any, x: Array) -> Array:
    return tree.assign(x)


def _clustered(batch: LocalPosterior, x: np.ndarray, y: np.ndarray, shift: float) -> LocalPosterior:
    """New rows join the clusters that they would be tested in."""
    old: Any = batch.clusters
    padded = np.resize(x, (tuning.bucket(len(x)), x.shape[1]))
    owner = np.asarray(staging.run(_owners, old.tree, padded))[: len(x)]
    own = owner < len(old.x)  # the others belong to another batch
    owner = np.r_[np.nonzero(old.mask)[0], owner[own]]
    x, y = np.r_[old.x[old.mask], x[own]], np.r_[old.y[old.mask] - y.dtype.type(shift), y[own]]
    sizes = np.bincount(owner, minlength=len(old.x))[:, None]
    place = np.arange(max(old.mask.shape[1], 16 * tuning.ceil_div(sizes.max(), 16)))
    first = np.cumsum(sizes)[:, None] - sizes
    rows = np.argsort(owner, kind="stable")[np.clip(first + np.minimum(place, sizes - 1), 0, None)]
    clusters = old._replace(x=x[rows], y=y[rows] * (place < sizes), mask=place < sizes)
    return staging.run(
        interactive.train_clusters, batch.params, (clusters,), Settings(kernel=batch.kernel)
    )[0]


def _more_rows(
    old: Any, x: np.ndarray, y: np.ndarray, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    return np.r_[old.x, anatomy.in_layout(x, old.x)], np.r_[old.y - y.dtype.type(shift), y]


def _patches(
    old: Patchwork, x: np.ndarray, y: np.ndarray, shift: float, m: int | None
) -> Patchwork:
    """`m` is None for the default's exact GP, which stays exact while it can."""
    x, y = _more_rows(old, x, y, shift)
    m, centres = m or (len(y) if len(y) <= _LARGEST_EXACT else _THEN_PATCHES), old.centres
    if len(centres):
        order = np.random.default_rng(0).permutation(len(y))
        centres = overlapping.centres_for(old.kernel, old.params, x[order], m)
    new = overlapping.assemble(
        old.kernel, old.params, Sites(x, y, np.ones_like(y)), centres, m, old.surprises
    )
    patchwork.store(new)
    return new


def _iterative(
    old: IterativePosterior, x: np.ndarray, y: np.ndarray, shift: float
) -> IterativePosterior:
    kernel: Kernel = old.subset.kernel
    inputs, values = _more_rows(old.neighbours, x, y, shift)
    chosen = Subset(old.subset.inputs, 0 * old.subset.weights)  # only its variances are used
    return preconditioned.pcg.train(
        old.subset.params, chosen, inputs, values, Settings(kernel=kernel)
    )


def _updated(model: Model, x: np.ndarray, y: np.ndarray, shift: float) -> Any:
    old, choice = anatomy.inner(model, "update"), model._posterior
    chosen = choice.method if isinstance(choice, Choice) else None
    if isinstance(old, Posterior):
        if not (chosen or methods.is_built_in(model.method)):
            raise ValueError(
                f"gpx.update cannot tell how {model.method.name} treats new rows. Fit it again."
            )
        new: Any = (
            _low_rank(old, x, y, model.method.name == "vfe")
            if anatomy.is_low_rank(model)
            else _exact(old, x, y, shift, bare=not chosen)
        )
    elif isinstance(old, Patchwork):
        new = _patches(
            old,
            x,
            y,
            shift,
            None if chosen == "full" else max(old.m, model.settings.m * (not chosen)),
        )
    elif isinstance(old, NeighbourPosterior):
        inputs, values = _more_rows(old, x, y, shift)
        m = len(values) if old.m == len(old.y) and len(values) <= _THEN_PATCHES else old.m
        new = dataclasses.replace(old, x=inputs, y=values, m=m)
    elif isinstance(old, IterativePosterior):
        new = _iterative(old, x, y, shift)
    else:
        new = tuple(_clustered(batch, x, y, shift) for batch in old)
    if chosen == "full":
        name, m = ("full", len(new.y)) if len(new.centres) == 1 else ("patches", new.m)
        choice = dataclasses.replace(choice, method=name, m=m)
    return dataclasses.replace(choice, posterior=new) if chosen else new


def _update_one(
    model: Model, x: Float[np.ndarray, "b D"], y: Float[np.ndarray, " b"], y_std: Any
) -> Model:
    scaling, n = model._scaling, model.n_train + len(y)
    if y_std is not None and not scaling.known_noise:
        raise ValueError(
            "The model was fitted without y_std. Fit it with y_std=0 to allow it here."
        )
    y_std = np.zeros(len(y)) if y_std is None else y_std
    if scaling.slopes is None and not anatomy.is_low_rank(model):
        telling = y_std <= 5 * scaling.y_std
        scaling = scaling._replace(
            y_mean=np.asarray(scaling.y_mean + np.sum((y - scaling.y_mean)[telling]) / n)
        )
    shift = float((scaling.y_mean - model._scaling.y_mean) / scaling.y_std)
    mesh = devices.first_of(model._devices)
    with jax.enable_x64(model.dtype == "float64"), devices.using(mesh):
        posterior = _updated(
            model, scaling.inputs(x, model.dtype, y_std), scaling.targets(x, y, model.dtype), shift
        )
    grows = model.method.name == "sod" or not model.method.sizes
    return dataclasses.replace(
        model,
        settings=dataclasses.replace(model.settings, m=model.settings.m + grows * len(y)),
        n_train=n,
        _posterior=posterior,
        _scaling=scaling,
        _devices=mesh,
        _seen=None if model._seen is None else np.r_[model._seen, row_hashes(x, y)],
    )


def update(model: Model, x_new: Any, y_new: Any, y_std: Any = None) -> Model:
    """A new model with these rows too, and the same hyperparameters. The old one is untouched.

    `full` then equals a fit to all the rows with `params=model.params, fixed=True`, in O(n^2) for
    each row. What a method had selected stays: `sod` adds the rows to its subset, `fitc`, `hybrid`
    and `vfe` keep their inducing points and constant mean, and `local` its cluster borders.

    >>> import numpy as np, gpx
    >>> model = gpx.fit(x := np.linspace(0, 6, 30), np.sin(x), "full")
    >>> gpx.update(model, [7.0], [np.sin(7.0)]).n_train
    31
    """
    model = anatomy.checked(model)
    x, parts = encoding.apply(model._columns, x_new, "x_new"), model._targets or (model,)
    table, stds = targets.matched(model, y_new, y_std, len(x))
    if not len(x):
        return model
    updated = [
        _update_one(part, x, y, std) for part, y, std in zip(parts, table, stds, strict=True)
    ]
    return dataclasses.replace(
        targets.joined(updated, model.seconds), _file_columns=model._file_columns
    )
