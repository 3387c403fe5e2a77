"""The kinds of member that the default averages, and the prior of each."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from gpx.inference.rows import Rows
from gpx.kernels import augmented, flexible, tabular
from gpx.kernels.expression import Slot, unpacked
from gpx.kernels.tabular import OFF, PIECES, Tabular
from gpx.knobs import K
from gpx.learning import screening, start
from gpx.learning.prior import Prior
from gpx.learning.space import Space
from gpx.types import Kernel, Params


class Kind(NamedTuple):
    name: str
    is_rough: bool
    is_smooth: bool
    on_logs: bool = False
    spread: float = 1.4  # of the columns' log scales about their common level
    mixes: bool = False
    warps: bool = True
    screens: bool = False


def kinds_for(kernel: Kernel, is_skewed: bool) -> list[Kind]:
    if not isinstance(augmented.bare(kernel), Tabular):
        kinds = [Kind("given kernel", False, False)]
        return kinds + [Kind("given kernel, on logarithms", False, False, True)] * is_skewed
    smooth = Kind("smooth", False, True, mixes=True, screens=True)
    rough = Kind("rough", True, False)
    both = Kind("rough and smooth" + ", on logarithms" * is_skewed, True, True, is_skewed)
    if K("kinds", None):
        return [Kind(str(i), **k) for i, k in enumerate(K("kinds", None)) if is_skewed or not k.get("on_logs")]
    return [both, smooth, rough]


def _warp(values: Float[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
    """Knots at quantiles, and log slopes that put a column half-way between ranks and values."""
    levels = np.linspace(0, 1, PIECES + 1)
    knots = np.unique(np.quantile(values, levels))
    if len(knots) <= 2:
        knots = np.unique(np.quantile(np.unique(values), levels, method="nearest"))
    if len(knots) == 1:
        return np.zeros(PIECES + 1), np.zeros(PIECES)
    widths = np.diff(knots)
    size = np.interp(values, knots, np.r_[0, np.cumsum(np.sqrt(widths))]).std()
    padding = (0, PIECES - len(widths))
    return np.pad(knots, padding, "edge"), np.pad(-np.log(widths) / 2 - np.log(size), padding, "edge")


class Belief(NamedTuple):
    """About one hyperparameter, as it is stored."""

    centre: float
    own_std: float
    level_std: float = 0.0


def _about_a_table(kind: Kind, columns: int, has_twins: bool) -> dict[str, Belief]:
    """For standardised data. Scales grow with the number of columns, to keep rows correlated."""
    log, off = math.log(columns), Belief(OFF, 0.0)
    return {
        "std": Belief(K("const", -0.5), K("const_sd", 1.0)),
        "noise_std": Belief(K("noise", -1.5), K("noise_sd", 2.5)),
        "twin_std": Belief(-2.0, 2.0) if has_twins else off,
        "effect_std": Belief(-1.15 - log / 2, 1.0, 2.0),
        "effect_std of codes": Belief(-2.3, 1.5, 1.0),
        "rough_std": Belief(-0.35, 1.5) if kind.is_rough else off,
        "rough_scale": Belief(log + 0.9, kind.spread, 2.0),
        "rough_scale of codes": Belief(log + 1.6, 2.0, 1.0),
        "warp": Belief(0.0, K("warp", 1.0) * kind.warps),
        "smooth_std": Belief(0.0, 1.5) if kind.is_smooth else off,
        "smooth_scale": Belief(log / 2 + 0.7, kind.spread, 1.2),
        "smooth_scale of codes": Belief(log / 2 + 1.6, 2.0, 1.0),
        "matern32_weight": Belief(-1.0, 5.0),
        "matern12_weight": Belief(-4.0, 6.0),
        "mixing": Belief(0.0, K("mix", 0.2) * kind.mixes),
        "knot": Belief(0.0, 0.0),
    }


def _table_prior(kernel: Tabular, kind: Kind, slots: list[Slot], rows: Rows, has_twins: bool) -> Prior:
    varies = np.ptp(rows.x, 0) > 0 if np.ptp(rows.x, 0).any() else np.ones(rows.x.shape[1], bool)
    count = varies[: kernel.numbers].sum() + varies[kernel.numbers :].sum() / 2
    beliefs = _about_a_table(kind, max(count, 1), has_twins)
    names = np.array([s.name + " of codes" * ((s.column or 0) >= kernel.numbers) for s in slots])
    centre, own_std, level_std = np.array([beliefs[name] for name in names]).T
    is_idle = np.array([s.column is not None and not varies[s.column] for s in slots])
    centre[is_idle & np.char.startswith(names, "effect_std")] = OFF
    if kind.is_rough:
        knots, slopes = zip(*map(_warp, rows.x[:4096, : kernel.numbers].T), strict=True)
        centre[names == "knot"] = np.ravel(np.array(knots)[:, 1:-1], "F")
        centre[names == "warp"] = np.ravel(slopes, "F")
    if "mixing" in names:
        among = varies[: kernel.numbers]
        own_std[names == "mixing"] *= (among & ~np.eye(len(among), dtype=bool)).ravel()
    return Prior(centre, own_std * ~is_idle, level_std, np.unique(names, return_inverse=True)[1])


def _any_prior(space: Space) -> Prior:
    """Broad, about the kernel's own start."""
    names = np.array([f"{slot.name} {slot.term}" for slot in space.slots])
    own_std = np.select([space.is_mixing, space.is_weight], [0.2, 5.0], 1.4 * space.strides)
    level_std = np.where(space.is_mixing, 0, 2.0 * space.strides)
    return Prior(space.start, own_std * space.free, level_std, np.unique(names, return_inverse=True)[1])


def _screened(kernel: Tabular, names: np.ndarray, values: np.ndarray, rows: Rows) -> np.ndarray:
    """A fast wave looks like noise from a long scale, with no gradient toward it."""
    x = rows.x[:, : kernel.numbers]
    if not (varies := np.ptp(x, 0) > 0).any():
        return values
    shapes = [tuple(value for _, value in flexible.extras), start.SMOOTH_SHAPE]
    guesses = screening.screen(flexible, shapes, x[:, varies].astype(float), rows.y.astype(float), False)
    guess = guesses[guesses[1].loss < guesses[0].loss - start.CLEARLY_BETTER]
    values = values.copy()
    values[np.flatnonzero(names == "smooth_scale")[: kernel.numbers][varies]] = np.log(guess.lengthscale)
    values[names == "smooth_std"], values[-1] = np.log([guess.signal_std, guess.noise_std])
    values[np.char.endswith(names, "_weight")] = np.log(guess.extras)
    return values


def prior_and_start(
    kind: Kind, kernel: Kernel, params: Params, rows: Rows, has_twins: bool, is_given: bool
) -> tuple[Space, Prior, Float[np.ndarray, " slots"]]:
    """For a member's own kernel and rows. With `is_given`, `params` are the user's start."""
    named, values = augmented.bare(kernel), unpacked(params)
    if is_given or not isinstance(named, Tabular):
        space = Space(kernel, params)
        if not is_given and start.can_start(kernel, rows.y, 1):
            values = start.Coarse(kernel, params, start.shuffled(rows)).screened()
        return space, _any_prior(space), values
    slots = named.every_slot(rows.x.shape[1])
    prior = _table_prior(named, kind, slots, rows, has_twins)
    space = Space(kernel, named.packed(prior.centre.astype(rows.x.dtype)))
    if kind.screens and start.can_start(flexible, rows.y, 1) and rows.size > K("screen_n", 0):
        return space, prior, _screened(named, space.names, prior.centre, start.shuffled(rows))
    return space, prior, prior.centre
