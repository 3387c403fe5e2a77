"""LightGBM as a careful user runs it, stopped early on a tenth of the rows."""

from typing import Any

import lightgbm
import numpy as np


def fit(x: np.ndarray, y: np.ndarray, seed: int = 0, trees: int = 3000) -> tuple[Any, float]:
    """The booster, and the mean squared error on the held-out rows."""
    held, kept = np.split(np.random.default_rng(seed).permutation(len(y)), [len(y) // 10])
    booster = lightgbm.train(
        {"objective": "l2", "num_leaves": 63, "learning_rate": 0.05, "verbose": -1, "seed": seed},
        lightgbm.Dataset(x[kept], y[kept]),
        trees,
        valid_sets=[lightgbm.Dataset(x[held], y[held])],
        callbacks=[lightgbm.early_stopping(50, verbose=False)],
    )
    return booster, booster.best_score["valid_0"]["l2"]
