"""CatBoost at its defaults, which grow 1,000 trees. Needs: pip install catboost

Its default loss gives only a mean. So a twentieth of the rows are held out, and their mean squared
error is the variance of every prediction.

    gpx sweep --dataset=power --methods=experiments/rivals/catboost_trees.py:method
"""

import numpy as np
from catboost import CatBoostRegressor
from jaxtyping import Float

import gpx


class Boosted:
    """CatBoost with m trees and one error bar for all inputs."""

    random_state: int | None = None  # gpx sets this from the run's seed

    def __init__(self, m: int) -> None:
        self.trees = m

    def fit(self, x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"]) -> None:
        """Grows the trees, and measures their error on the held-out rows."""
        seed = self.random_state or 0
        shuffled = np.random.default_rng(seed).permutation(len(y))
        held_out, training = np.split(shuffled, [len(y) // 20])
        self.model = CatBoostRegressor(
            iterations=self.trees, random_seed=seed, verbose=0, allow_writing_files=False
        )
        self.model.fit(x[training], y[training])
        errors = self.model.predict(x[held_out]) - y[held_out]
        self.std = float(np.sqrt(np.mean(errors**2)))

    def predict(
        self, x: Float[np.ndarray, "t D"], return_std: bool
    ) -> tuple[Float[np.ndarray, " t"], float]:
        """Returns the mean and standard deviation of new observations."""
        return self.model.predict(x), self.std


method = gpx.methods.from_estimator("catboost", Boosted, sizes=(1000,))
