"""scikit-learn, which has exact GPs only. Its gradient holds an (n, n, D) array."""

from collections.abc import Callable

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from peers.work import Problem, Runner, Vector


def _fitted(problem: Problem) -> GaussianProcessRegressor:
    signal = kernels.ConstantKernel(problem.signal_std**2) * kernels.RBF(problem.lengthscale)
    kernel = signal + kernels.WhiteKernel(problem.noise_std**2)
    return GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(problem.x, problem.y)


def objective(problem: Problem) -> Callable[[Vector], Vector]:
    model = _fitted(problem)

    def evaluate(logs: Vector) -> Vector:
        theta = np.array([2 * logs[-2], *logs[:-2], 2 * logs[-1]])
        value, by = model.log_marginal_likelihood(theta, eval_gradient=True, clone_kernel=False)
        return np.hstack([value, by[1:-1], 2 * by[[0, -1]]])

    return evaluate


def exact(problem: Problem) -> dict[str, Runner]:
    evaluate = objective(problem)
    return {"": lambda: evaluate(problem.log_params())}


def predict(problem: Problem) -> dict[str, Runner]:
    model = _fitted(problem)
    assert problem.points is not None
    chunks = np.array_split(problem.points, 30)

    def run() -> Vector:
        mean, std = np.hstack([np.stack(model.predict(x, return_std=True)) for x in chunks])
        return np.hstack([mean, std**2 - problem.noise_std**2])

    return {"": run}
