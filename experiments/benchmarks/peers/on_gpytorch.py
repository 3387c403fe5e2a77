"""GPyTorch with Cholesky solves, no debug checks, and cached test-time factors."""

import contextlib
from collections.abc import Iterator
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch import settings

from peers.work import Problem, Runner, Vector

torch.set_default_dtype(torch.float64)


def _log_scale() -> Any:
    return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)


class Model(gpytorch.models.ExactGP):
    def __init__(self, problem: Problem, x: np.ndarray, y: np.ndarray, sparse: bool) -> None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=_log_scale())
        super().__init__(torch.tensor(x), torch.tensor(y), likelihood)
        rbf = gpytorch.kernels.RBFKernel(
            ard_num_dims=x.shape[-1], lengthscale_constraint=_log_scale()
        )
        self.sparse = sparse
        self.kernel = scaled = gpytorch.kernels.ScaleKernel(
            rbf, outputscale_constraint=_log_scale()
        )
        self.raw = [rbf.raw_lengthscale, scaled.raw_outputscale, likelihood.noise_covar.raw_noise]
        if sparse:
            points = torch.tensor(problem.points)
            self.kernel = gpytorch.kernels.InducingPointKernel(scaled, points, likelihood)
            self.kernel.inducing_points.requires_grad_(False)
        self.assign(problem.log_params())

    def assign(self, logs: Vector) -> None:
        for raw, value in zip(self.raw, (logs[:-2], 2 * logs[-2], 2 * logs[-1]), strict=True):
            raw.data = torch.tensor(value).reshape(raw.shape)

    def forward(self, x: torch.Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(torch.zeros(x.shape[:-1]), self.kernel(x))

    def value_and_gradient(self, logs: Vector) -> Vector:
        self.assign(logs)
        with _best_settings(self.sparse):
            objective = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
            y = self.train_targets
            value = objective(self(*self.train_inputs), y).sum() * y.shape[-1]
            lengthscale, signal, noise = torch.autograd.grad(value, self.raw)
        return np.hstack([value.item(), lengthscale.ravel(), 2 * signal.item(), 2 * noise.item()])


@contextlib.contextmanager
def _best_settings(sparse: bool = False) -> Iterator[None]:
    # For SGPR, "fast" means the exact Woodbury identity. Elsewhere it means iterative estimates.
    with settings.fast_computations(False, sparse, sparse), settings.debug(False):
        yield


def objective(problem: Problem) -> Any:
    return Model(problem, problem.x, problem.y, sparse=False).value_and_gradient


def exact(problem: Problem) -> dict[str, Runner]:
    evaluate = objective(problem)
    return {"": lambda: evaluate(problem.log_params())}


def vfe(problem: Problem) -> dict[str, Runner]:
    model = Model(problem, problem.x, problem.y, sparse=True)
    return {"SGPR": lambda: model.value_and_gradient(problem.log_params())}


def local(problem: Problem) -> dict[str, Runner]:
    def runner(elements: int) -> Runner:
        models = [
            Model(problem, x[i : i + step], y[i : i + step], sparse=False)
            for x, y in problem.cluster_groups()
            for step in [max(elements // y.shape[1] ** 2, 1)]
            for i in range(0, len(x), step)
        ]
        return lambda: np.sum([m.value_and_gradient(problem.log_params()) for m in models], 0)

    return {"one batch": runner(2**40), "small batches": runner(2**19)}


def predict(problem: Problem) -> dict[str, Runner]:
    def runner(cached: bool) -> Runner:
        model = Model(problem, problem.x, problem.y, sparse=False).eval()

        def run(points: Any = problem.points) -> Vector:
            with torch.no_grad(), _best_settings(), settings.fast_pred_var(cached):
                parts = (model(x) for x in torch.tensor(points).split(1000))
                return np.hstack([np.stack([p.mean, p.variance]) for p in parts]).ravel()

        run(problem.x[:2] + 1)  # fills the caches, which is training
        return run

    return {"solve": runner(False), "cached root": runner(True)}
