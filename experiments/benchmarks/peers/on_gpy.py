"""GPy, with one model update for each evaluation."""

from collections.abc import Callable
from typing import Any

import GPy
import numpy as np

from peers.work import Problem, Runner, Vector


def _kernel(problem: Problem) -> Any:
    return GPy.kern.RBF(
        len(problem.lengthscale), problem.signal_std**2, problem.lengthscale, ARD=True
    )


def _regression(problem: Problem, x: np.ndarray, y: np.ndarray) -> Any:
    return GPy.models.GPRegression(x, y[:, None], _kernel(problem), noise_var=problem.noise_std**2)


def _evaluator(model: Any) -> Callable[[Vector], Vector]:
    def evaluate(logs: Vector) -> Vector:
        # GPy's order is signal variance, lengthscales, noise variance, after any inducing points.
        values = np.exp([2 * logs[-2], *logs[:-2], 2 * logs[-1]])
        model[-len(values) :] = values
        by_log = model.gradient[-len(values) :] * values
        return np.hstack([np.ravel(model.log_likelihood()), by_log[1:-1], 2 * by_log[[0, -1]]])

    return evaluate


def objective(problem: Problem) -> Callable[[Vector], Vector]:
    return _evaluator(_regression(problem, problem.x, problem.y))


def exact(problem: Problem) -> dict[str, Runner]:
    evaluate = objective(problem)
    return {"": lambda: evaluate(problem.log_params())}


def _sparse(problem: Problem, inference: Any) -> Runner:
    noise = GPy.likelihoods.Gaussian(variance=problem.noise_std**2)
    inference.const_jitter = 1e-10
    model = GPy.core.SparseGP(
        problem.x,
        problem.y[:, None],
        problem.points,
        _kernel(problem),
        noise,
        inference_method=inference,
    )
    model.Z.fix()
    evaluate = _evaluator(model)
    return lambda: evaluate(problem.log_params())


def fitc(problem: Problem) -> dict[str, Runner]:
    return {"FITC": _sparse(problem, GPy.inference.latent_function_inference.FITC())}


def vfe(problem: Problem) -> dict[str, Runner]:
    return {"SGPR": _sparse(problem, GPy.inference.latent_function_inference.VarDTC())}


def local(problem: Problem) -> dict[str, Runner]:
    """GPy has no batched GP. Its inference routine in a loop avoids a model for each cluster."""
    kernel, noise = _kernel(problem), GPy.likelihoods.Gaussian(variance=problem.noise_std**2)
    inference = GPy.inference.latent_function_inference.ExactGaussianInference()

    def one(x: np.ndarray, y: np.ndarray) -> Vector:
        _, value, by = inference.inference(kernel, x, noise, y[:, None])
        kernel.update_gradients_full(by["dL_dK"], x)
        by_signal = 2 * problem.signal_std**2 * kernel.variance.gradient
        by_noise = 2 * problem.noise_std**2 * by["dL_dthetaL"]
        return np.hstack(
            [value, kernel.lengthscale.gradient * problem.lengthscale, by_signal, by_noise]
        )

    clusters = [pair for group in problem.cluster_groups() for pair in zip(*group, strict=True)]
    return {"loop": lambda: np.sum([one(*cluster) for cluster in clusters], 0)}


def predict(problem: Problem) -> dict[str, Runner]:
    model = _regression(problem, problem.x, problem.y)
    assert problem.points is not None
    chunks = np.array_split(problem.points, 30)
    return {
        "": lambda: np.hstack(
            [np.stack(model.predict_noiseless(x))[..., 0] for x in chunks]
        ).ravel()
    }
