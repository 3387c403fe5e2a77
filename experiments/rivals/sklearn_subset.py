"""scikit-learn's exact GP on m random rows. Needs: pip install scikit-learn"""

import warnings
from typing import Any

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import gpx


class OnSubset:
    random_state = None

    def __init__(self, m: int) -> None:
        self.m = m

    def fit(self, x: np.ndarray, y: np.ndarray) -> None:
        rows = np.random.default_rng(self.random_state).permutation(len(y))[: self.m]
        start = np.full(x.shape[1], max(x.shape[1] / 8, 1) ** 0.5)
        kernel = 1.0 * kernels.RBF(start) + kernels.WhiteKernel(0.0625, (1e-8, 10))
        with warnings.catch_warnings(action="ignore"):  # of lengthscales at their bounds
            self.model = GaussianProcessRegressor(kernel).fit(x[rows], y[rows])

    def predict(self, x: np.ndarray, return_std: bool) -> Any:
        parts = np.array_split(x, len(x) // 4096 + 1)
        return np.hstack([self.model.predict(part, return_std=True) for part in parts])


method = gpx.methods.from_estimator("sklearn", OnSubset, sizes=(512, 2048))
