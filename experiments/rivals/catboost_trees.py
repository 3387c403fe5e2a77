"""CatBoost at its defaults, which grow 1,000 trees. Needs: pip install catboost

It gives no error bars, so a twentieth of the rows are held out, and their mean squared error is the
variance of every prediction.
"""

import numpy as np
from catboost import CatBoostRegressor

import gpx


class Boosted:
    random_state = None

    def __init__(self, m: int) -> None:
        self.trees = m

    def fit(self, x: np.ndarray, y: np.ndarray) -> None:
        seed = self.random_state or 0
        held, kept = np.split(np.random.default_rng(seed).permutation(len(y)), [len(y) // 20])
        self.model = CatBoostRegressor(
            iterations=self.trees, random_seed=seed, verbose=0, allow_writing_files=False
        )
        self.model.fit(x[kept], y[kept])
        self.std = float(np.sqrt(np.mean((self.model.predict(x[held]) - y[held]) ** 2)))

    def predict(self, x: np.ndarray, return_std: bool) -> tuple[np.ndarray, float]:
        return self.model.predict(x), self.std


method = gpx.methods.from_estimator("catboost", Boosted, sizes=(1000,))
