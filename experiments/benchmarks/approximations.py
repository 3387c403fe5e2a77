"""Which Gaussian approximation is nearest to exact inference: Laplace's, EP or the variational one?

All three replace each row's likelihood by a Gaussian factor, and differ only in how they set it.
Each is run to its fixed point on small problems at known hyperparameters, in dense NumPy. The
reference is elliptical slice sampling (Murray, Adams & MacKay 2010). It prints the root mean square
errors of the rows' latent means, in posterior stds, and of their log stds.

Example:
  python experiments/benchmarks/approximations.py --steps=60000
"""

from collections.abc import Callable

import numpy as np
from absl import app, flags
from jaxtyping import Float
from numpy.polynomial import hermite_e

from gpx import likelihoods
from gpx.likelihoods import Likelihood, ep

STEPS = flags.DEFINE_integer("steps", 60_000, "The length of each chain.")

Vector = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "n n"]
# (likelihood, y, the marginal means and variances, the factors) -> new factors, which are each
# their precision and their precision times their mean.
Rule = Callable[[Likelihood, Vector, Vector, Vector, np.ndarray], np.ndarray]

ROWS = 30
PROBLEMS = (("bernoulli", 1.0), ("bernoulli", 3.0), ("bernoulli", 8.0), ("poisson", 1.5))
_PASSES = 300
_DAMPING = 0.3
_Z, _MASSES = hermite_e.hermegauss(60)
_MASSES /= _MASSES.sum()


def laplace(likelihood: Likelihood, y: Vector, m: Vector, v: Vector, old: np.ndarray) -> np.ndarray:
    """Takes a Newton step. Both links are canonical, so the log density has slope y - mean."""
    precision = likelihood.variance(m)
    return np.array([precision, precision * m + y - likelihood.mean(m)])


def variational(
    likelihood: Likelihood, y: Vector, m: Vector, v: Vector, old: np.ndarray
) -> np.ndarray:
    """Takes that step with the slope and curvature averaged over the marginal."""
    g = m[:, None] + np.sqrt(v)[:, None] * _Z
    precision = likelihood.variance(g) @ _MASSES
    return np.array([precision, precision * m + y - likelihood.mean(g) @ _MASSES])


def propagation(
    likelihood: Likelihood, y: Vector, m: Vector, v: Vector, old: np.ndarray
) -> np.ndarray:
    """Takes gpx's own step of EP."""
    precision, scaled_mean = np.array([1 / v, m / v]) - old
    ones = np.ones(len(y))
    observed = ep.Observations(y, 0 * ones, ones, np.zeros(len(y), int), 0 * ones)
    new = ep.update(likelihood, observed, ep.Cavity(scaled_mean / precision, 1 / precision), 10.0)
    return np.array([1 / new.variance, new.y / new.variance])


def fixed_point(rule: Rule, likelihood: Likelihood, k: Matrix, y: Vector) -> tuple[Vector, Vector]:
    """Returns the latent means and stds once the rule's factors have settled."""
    factors = np.array([np.ones(ROWS), np.zeros(ROWS)])
    for _ in range(_PASSES):
        precision, scaled_mean = factors
        covariance = np.linalg.solve(np.eye(ROWS) + k * precision, k)
        mean = covariance @ scaled_mean
        variance = np.diag(covariance)
        factors += _DAMPING * (rule(likelihood, y, mean, variance, factors) - factors)
    return mean, np.sqrt(variance)


def sampled(
    likelihood: Likelihood, k: Matrix, y: Vector, rng: np.random.Generator
) -> tuple[Vector, Vector]:
    """Returns the latent means and stds along a chain, less its first tenth."""
    chain = []
    g = np.zeros(ROWS)
    log_density = likelihood.log_density(y, g).sum()
    for prior_draw in rng.multivariate_normal(np.zeros(ROWS), k, STEPS.value):
        level = log_density - rng.exponential()
        angle = rng.uniform(0, 2 * np.pi)
        low = angle - 2 * np.pi
        high = angle
        while True:
            proposal = g * np.cos(angle) + prior_draw * np.sin(angle)
            log_density = likelihood.log_density(y, proposal).sum()
            if log_density > level:
                break
            if angle < 0:
                low = angle
            else:
                high = angle
            angle = rng.uniform(low, high)
        g = proposal
        chain.append(g)
    kept = np.array(chain[len(chain) // 10 :])
    return kept.mean(0), kept.std(0)


def main(_: list[str]) -> None:
    """Prints a line for each problem."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, ROWS)
    for name, signal_std in PROBLEMS:
        likelihood = likelihoods.BY_NAME[name]
        k = signal_std**2 * (np.exp(-((x[:, None] - x) ** 2) / 2) + 1e-8 * np.eye(ROWS))
        mean = likelihood.mean(rng.multivariate_normal(np.zeros(ROWS), k))
        y = (rng.binomial(1, mean) if name == "bernoulli" else rng.poisson(mean)).astype(float)
        true_mean, true_std = sampled(likelihood, k, y, rng)
        cells = []
        for rule in (laplace, variational, propagation):
            mean, std = fixed_point(rule, likelihood, k, y)
            of_mean = np.sqrt(np.mean(((mean - true_mean) / true_std) ** 2))
            of_std = np.sqrt(np.mean(np.log(std / true_std) ** 2))
            cells.append(f"{rule.__name__} {of_mean:.3f}, {of_std:.3f}")
        print(f"{name}, signal std {signal_std}: {'; '.join(cells)}")


if __name__ == "__main__":
    app.run(main)
