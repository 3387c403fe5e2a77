"""GPyTorch's SVGP with m learned inducing points. Needs: pip install gpytorch

As in its tutorial: a Cholesky variational distribution, Adam, and minibatches of 1,024 in float32.
It takes a set number of steps, as epochs would give small data sets too few.
"""

from typing import Any

import gpytorch
import numpy as np
import torch

import gpx

STEPS, BATCH, RATE = 500, 1024, 0.05


class _Model(gpytorch.models.ApproximateGP):
    def __init__(self, inducing: torch.Tensor) -> None:
        variational = gpytorch.variational
        distribution = variational.CholeskyVariationalDistribution(len(inducing))
        super().__init__(variational.VariationalStrategy(self, inducing, distribution, True))
        width = inducing.shape[1]
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=width))
        self.kernel.base_kernel.lengthscale = max(width / 8, 1) ** 0.5

    def forward(self, x: torch.Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


class Svgp:
    random_state = None

    def __init__(self, m: int) -> None:
        self.m = m

    def fit(self, x: np.ndarray, y: np.ndarray) -> None:
        torch.manual_seed(self.random_state or 0)
        inputs, targets = (torch.as_tensor(a, dtype=torch.float32) for a in (x, y))
        self.model = _Model(inputs[torch.randperm(len(y))[: self.m]])
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()
        bound = gpytorch.mlls.VariationalELBO(self.likelihood, self.model, len(y))
        adam = torch.optim.Adam(bound.parameters(), RATE)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, STEPS)
        for rows in torch.randint(len(y), (STEPS, min(BATCH, len(y)))):
            adam.zero_grad()
            (-bound(self.model(inputs[rows]), targets[rows])).backward()
            adam.step()
            schedule.step()
        bound.eval()

    def predict(self, x: np.ndarray, return_std: bool) -> Any:
        with torch.no_grad():
            batches = torch.as_tensor(x, dtype=torch.float32).split(BATCH)
            found = (self.likelihood(self.model(batch)) for batch in batches)
            return np.hstack([[each.mean.numpy(), each.stddev.numpy()] for each in found])


method = gpx.methods.from_estimator("gpytorch svgp", Svgp, sizes=(256, 1024))
