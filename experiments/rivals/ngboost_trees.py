"""NGBoost at its defaults: 500 rounds, for a normal distribution. Needs: pip install ngboost"""

import numpy as np
from ngboost import NGBRegressor

import gpx


class Boosted:
    random_state = None

    def __init__(self, m: int) -> None:
        self.rounds = m

    def fit(self, x: np.ndarray, y: np.ndarray) -> None:
        self.model = NGBRegressor(
            n_estimators=self.rounds, random_state=self.random_state or 0, verbose=False
        )
        self.model.fit(x, y)

    def predict(self, x: np.ndarray, return_std: bool) -> tuple[np.ndarray, np.ndarray]:
        found = self.model.pred_dist(x)
        return found.loc, found.scale


method = gpx.methods.from_estimator("ngboost", Boosted, sizes=(500,))
