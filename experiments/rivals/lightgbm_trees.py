"""LightGBM with up to m trees, stopped early. Needs: pip install lightgbm

A tenth of the rows stop it, and their mean squared error is the variance of every prediction.
"""

import lightgbm
import numpy as np

import gpx


class Boosted:
    random_state = None

    def __init__(self, m: int) -> None:
        self.trees = m

    def fit(self, x: np.ndarray, y: np.ndarray) -> None:
        seed = self.random_state or 0
        held, kept = np.split(np.random.default_rng(seed).permutation(len(y)), [len(y) // 10])
        self.booster = lightgbm.train(
            {
                "objective": "l2",
                "num_leaves": 63,
                "learning_rate": 0.05,
                "verbose": -1,
                "seed": seed,
            },
            lightgbm.Dataset(x[kept], y[kept]),
            self.trees,
            valid_sets=[lightgbm.Dataset(x[held], y[held])],
            callbacks=[lightgbm.early_stopping(50, verbose=False)],
        )

    def predict(self, x: np.ndarray, return_std: bool) -> tuple[np.ndarray, float]:
        return np.asarray(self.booster.predict(x)), self.booster.best_score["valid_0"]["l2"] ** 0.5


method = gpx.methods.from_estimator("lightgbm", Boosted, sizes=(100, 3000))
