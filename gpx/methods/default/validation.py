"""Judging predictors on training rows that they were not given: random rows, and whole blocks."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from gpx.inference import low_rank, patchwork
from gpx.inference.rows import Rows
from gpx.inference.selection import picking
from gpx.inference.selection.sites import Sites, labels, merged
from gpx.kernels import calls
from gpx.methods import calibration
from gpx.methods.calibration import Calibration
from gpx.methods.default import choice, error_bars
from gpx.methods.default.choice import Choice, Trial
from gpx.runtime import devices, progress, staging
from gpx.types import Kernel, Params

_BLOCKS, _BLOCK_SHARE = 8, 1 / 200
_FOLDS = 10
_BLOCK_WEIGHT = 0.2  # of the error in gaps, beside that on random rows
_DAMPING = 1.0
_MOST_SPREAD_OVER = 2**15  # rows that inducing points are chosen from


class Data(NamedTuple):
    kernel: Kernel
    x: Float[np.ndarray, "n D"]
    y: Float[np.ndarray, " n"]
    known: Any

    def sites(self, rows: Any = slice(None)) -> Sites:
        return merged(Rows(*self[1:]).take(rows))


class Plan(NamedTuple):
    method: str  # "full", "patches", "neighbours" or "inducing"
    m: int
    thrift: int = 0  # how many times the number of patches is halved


class Split(NamedTuple):
    kept: Sites
    random: Int[np.ndarray, " r"]
    blocks: Int[np.ndarray, " b"]


class Judged(NamedTuple):
    plan: Plan
    choice: Choice  # without its predictor
    centres: Any
    score: float  # a weighted log of the squared errors
    latent_share: float  # of a typical point's variance

    @property
    def trial(self) -> Trial:
        return self.choice.trials[0]


def _blocks(z: Float[np.ndarray, "n E"], size: int) -> list[np.ndarray]:
    """Balls of rows around the first few, which are shuffled."""
    return [np.argpartition(np.sum((z - centre) ** 2, 1), size)[:size] for centre in z[:_BLOCKS]]


def _without(rows: Data, *held: np.ndarray) -> Sites:
    return rows.sites(np.delete(np.arange(len(rows.y)), np.concatenate(held)))


def one_split(rows: Data, params: Params, held: int, rng: np.random.Generator) -> list[Split]:
    """The last `held` rows, which learning has not seen, and some blocks."""
    n, z = len(rows.y), calls.coordinates(rows.kernel, params, rows.x)
    blocks = np.unique(_blocks(z, math.ceil(_BLOCK_SHARE * n)))
    random = np.setdiff1d(np.arange(n - held, n), blocks)
    return [Split(_without(rows, random, blocks), random, rng.permutation(blocks)[: held // 4])]


def folds(rows: Data, params: Params, most: int) -> list[Split]:
    """Cross-validation, for when rows are too few to spare any."""
    n, z = len(rows.y), calls.coordinates(rows.kernel, params, rows.x)
    none, parts = np.arange(0), np.array_split(np.arange(n), _FOLDS)
    random = [part[:most] for part in parts[: math.ceil(most / len(parts[0]))]]
    gaps = _blocks(z, n // 20)[:4]
    return [Split(_without(rows, part), part, none) for part in random] + [
        Split(_without(rows, gap), none, gap[: most // 4]) for gap in gaps
    ]


def _spread_out(count: staging.Static, key: Any, z: Any) -> Any:
    return picking.farthest_points(key, z, count.value)


def centres_for(plan: Plan, kernel: Kernel, params: Params, sites: Sites) -> np.ndarray:
    """Patches' centres, or inducing points. No target moves them, so the final model keeps them."""
    if plan.method == "inducing":
        x = np.resize(sites.rows.x, (_MOST_SPREAD_OVER, sites.rows.x.shape[1]))
        z = calls.coordinates(kernel, params, x)
        return x[devices.fetch(staging.run(_spread_out, staging.Static(plan.m), staging.key(0), z))]
    if plan.method == "patches":
        return patchwork.centres_for(kernel, params, sites.rows.x, plan.m, plan.thrift)
    return calls.coordinates(kernel, params, sites.rows.x[:0])


def build(plan: Plan, kernel: Kernel, params: Params, sites: Sites, centres: np.ndarray) -> Any:
    rows = sites.at(params.log_noise_std)
    if plan.method != "inducing":
        most = 4096 * (plan.method == "full")
        return patchwork.Patchwork.over(
            kernel, params, rows, centres, plan.m, surprises=True, most_exact=most
        )
    rows = rows.padded(1 << (sites.size - 1).bit_length())  # one program serves every split
    arguments = (
        staging.Static(low_rank.Variant(kernel, False)),
        params,
        rows,
        low_rank.Inducing(centres),
    )
    return devices.fetch(staging.run(staging.unwrapping(low_rank.train), *arguments))


def _worst_clash(rows: Data, sites: Sites) -> float:
    """The largest squared difference between the targets of equal inputs."""
    if not sites.scatter > 0:
        return 0.0
    first, site = labels(rows.x)
    return float(np.max((rows.y - rows.y[first][site]) ** 2))


def judge(
    plan: Plan, rows: Data, sites: Sites, params: Params, splits: list[Split], learner: str
) -> Judged:
    progress.note(f"trying {plan.method} with m = {plan.m}")
    centres, parts = centres_for(plan, rows.kernel, params, sites), []
    for kept, *held in splits:
        predictor = build(plan, rows.kernel, params, kept, centres)
        parts.append(choice.answers(predictor, rows.x[np.concatenate(held)]))
    found = jax.tree.map(lambda *each: np.concatenate(each), *parts)
    held_rows = np.concatenate([part for split in splits for part in split[1:]])
    typical = np.concatenate([np.arange(len(r) + len(b)) < len(r) for _, r, b in splits])
    x, known, y = rows.x[held_rows], rows.known[held_rows].astype(float), rows.y[held_rows]
    weights = 1 / (1 + known)  # a row that is known to be noise cannot judge

    def smse(found: patchwork.Answers, where: np.ndarray) -> float:
        return float(np.average((found.mean - y)[where] ** 2, weights=weights[where])) + 1e-300

    def score(found: patchwork.Answers) -> float:
        return math.log(smse(found, typical)) + _BLOCK_WEIGHT * math.log(smse(found, ~typical))

    wild = score(choice.damped(found, _DAMPING)) < score(found) - 0.02
    found, noise = choice.damped(found, wild * _DAMPING), math.exp(2 * params.log_noise_std)
    in_gaps = jax.tree.map(lambda a: a[~typical], (found, x, y, known))
    random, x, y_random, known = jax.tree.map(lambda a: a[typical], (found, x, y, known))
    bars = error_bars.widened_in_gaps(
        error_bars.fit(noise, random, x, y_random, known, _worst_clash(rows, sites)),
        noise,
        *in_gaps,
    )
    seen = bars.apply(random, noise, x)
    seen = seen._replace(noise_variance=seen.noise_variance + known)
    trivial = float(np.average(y[typical] ** 2, weights=weights[typical])) or 1.0
    trial = Trial(
        plan.method,
        plan.m,
        learner,
        len(rows.y) - (len(splits[0].random) if len(splits) == 1 else 0),
        smse(found, typical) / trivial,
        calibration.log_loss(seen, y_random),
        block_smse=smse(found, ~typical) / trivial,
        coverage_95=calibration.coverage_95(seen, y_random),
    )
    result = Choice(None, *plan[:2], Calibration(), (trial,), "", (), bars, wild * _DAMPING)
    share = float(np.median(random.variance / (random.variance + noise + known)))
    return Judged(plan, result, centres, score(found), share)


def relevance(rows: Data, params: Params) -> Float[np.ndarray, " D"]:
    """How far shuffling each column moves a row, as the kernel sees it, in shares of one."""
    x = rows.x[:256].astype(float)
    z, moves = calls.coordinates(rows.kernel, params, x), []
    for column in range(x.shape[1]):
        shuffled = x.copy()
        shuffled[:, column] = np.roll(x[:, column], 1)
        squares = np.sum((calls.coordinates(rows.kernel, params, shuffled) - z) ** 2, 1)
        moves.append(math.sqrt(np.mean(squares / (1 + squares))))
    return np.array(moves) / (sum(moves) or 1)
