"""GPBoost's Vecchia approximation with m neighbours. Needs: pip install gpboost

A Matérn 3/2 kernel with a range for each column, and otherwise its defaults.
"""

import gpboost
import numpy as np

import gpx


class Vecchia:
    random_state = None

    def __init__(self, m: int) -> None:
        self.m = m

    def fit(self, x: np.ndarray, y: np.ndarray) -> None:
        self.varies = np.ptp(x, 0) > 0
        self.model = gpboost.GPModel(
            gp_coords=x[:, self.varies],
            cov_function="matern_ard",
            cov_fct_shape=1.5,
            gp_approx="vecchia",
            num_neighbors=self.m,
            seed=self.random_state or 0,
        )
        self.model.fit(y=y)

    def predict(self, x: np.ndarray, return_std: bool) -> tuple[np.ndarray, np.ndarray]:
        found = self.model.predict(gp_coords_pred=x[:, self.varies], predict_var=True)
        return found["mu"], np.sqrt(found["var"])


method = gpx.methods.from_estimator("gpboost vecchia", Vecchia, sizes=(20,))
