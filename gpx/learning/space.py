"""The space that an optimiser searches: the packed hyperparameters, their bounds and their scales.

A slot is one entry of the vector that `gpx.kernels.packing.pack` makes. Most are logarithms, and
all are in the units of standardised data.
"""

import math

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from gpx.kernels import augmented
from gpx.kernels.expression import Expression, Slot, array_namespace
from gpx.kernels.packing import NOISE, SIGNAL, pack, unpack
from gpx.types import Kernel, Params

Values = Float[np.ndarray, " slots"]

_WIDEST_LOG = 12.0  # a factor of 160,000 either way from the data's own scale
_LARGEST_LOG_STD = 7.0  # of the signal and the noise: 1,100 times the targets' std
_MOST_DENSE_SLOTS = 1200  # beyond this, a full preconditioner is too costly to factorise
RELATIVE_RIDGE = 1e-10  # times a curvature's own diagonal, so that it factorises despite rounding


def log_noise_floor(dtype: DTypeLike) -> float:
    """Returns the log of the least noise std. Below it, rounding error would act as the noise."""
    return math.log(1e-4 if np.dtype(dtype) == np.float64 else 3e-3)


def slots_of(kernel: Kernel, params: Params) -> list[Slot]:
    """Describes each packed hyperparameter. A user's own function is taken to have lengthscales."""
    bare = augmented.bare(kernel)
    if isinstance(bare, Expression):
        *others, noise = bare.slots_of(params)
    else:
        count = math.prod(np.shape(params.log_lengthscale))
        lengthscales = [Slot("lengthscale", 0.0, "x", column) for column in range(count)]
        others = [Slot("std", 0.0, "y"), *lengthscales]
        noise = Slot("noise_std", 0.0, "y")
    if isinstance(kernel, augmented.Augmented) and kernel.holds_noise:
        noise = noise._replace(held=True)
    return [*others, noise]


class SearchSpace:
    """The hyperparameters of one kernel as a vector, with bounds and a natural step for each.

    `start`, `lower`, `upper` and `strides` are float64 NumPy arrays, or traced if the start is.

    Attributes:
      shape: the shape of `log_lengthscale`.
      dtype: the dtype of the `Params` that the likelihood takes.
      start: the starting values.
      slots: a description of each value.
      names: the name of each value, such as "lengthscale".
      free: which values are learned. The user holds the others at their start.
      is_mixing: which values are off-diagonal entries of a full metric, as in `kernels.flexible`.
      is_weight: which values weigh the rough parts of such a kernel against the smooth part.
      lower: the least of each value. The bounds always include the start.
      upper: the greatest of each value.
      strides: the size of a natural step in each value.
    """

    def __init__(self, kernel: Kernel, start: Params) -> None:
        self.start = pack(start)
        xp = array_namespace(self.start)
        self.shape = np.shape(start.log_lengthscale)
        self.dtype = xp.asarray(start.log_lengthscale).dtype
        self.slots = slots_of(kernel, start)
        self.names = np.array([slot.name for slot in self.slots])
        self.free = np.array([not slot.held for slot in self.slots])
        self.is_mixing = self.names == "mixing"
        self.is_weight = np.char.endswith(self.names, "_weight")

        lower = np.full(len(self.slots), -_WIDEST_LOG)
        lower[NOISE] = log_noise_floor(self.dtype)
        lower[self.is_weight] *= 2  # a weight is a variance, where the others are stds
        upper = np.full(len(self.slots), _WIDEST_LOG)
        upper[[SIGNAL, NOISE]] = _LARGEST_LOG_STD
        self.lower = xp.where(self.free, xp.minimum(lower, self.start), self.start)
        self.upper = xp.where(self.free, xp.maximum(upper, self.start), self.start)

        # The phase 2 pi x / period moves by 2 pi x / period for a unit step in log period. So a
        # step of period / (2 pi) moves it by a radian across standardised data, where x is near 1.
        one_radian = xp.minimum(xp.exp(self.start) / (2 * math.pi), 1)
        self.strides = xp.where(self.names == "period", one_radian, 1)

    def params(self, values: Float[np.ndarray | Array, " slots"]) -> Params:
        """Returns the values as `Params`, with the shape and dtype of the start."""
        return unpack(values, self.shape, self.dtype)

    def preconditioner(
        self, moves: Bool[np.ndarray, " slots"]
    ) -> Float[np.ndarray, "slots *slots"]:
        """Returns L-BFGS's preconditioner where no curvature is known: the strides of `moves`."""
        no_curvature = np.zeros((1, len(self.slots)))
        return inverse_root(no_curvature, self.strides**-2.0, moves)


def inverse_root(
    root: Float[np.ndarray, "r slots"], ridge: Values, free: Bool[np.ndarray, " slots"]
) -> Float[np.ndarray, "slots *slots"]:
    """Returns R with R R^T = inv(H) among the free values, and zeros elsewhere.

    H = root^T root + diag(ridge) is a curvature. With its Cholesky factorisation H = U^T U, R is
    inv(U). For very many values the result is a vector, which does the same for H's diagonal.
    """
    from scipy.linalg import lapack  # slow to import

    if len(free) > _MOST_DENSE_SLOTS:
        return np.where(free, 1 / np.sqrt(np.sum(root**2, 0) + ridge), 0)
    result = np.zeros((len(free), len(free)))
    if free.any():
        curvature = root[:, free].T @ root[:, free]
        curvature += np.diag(ridge[free] + RELATIVE_RIDGE * np.diag(curvature))
        upper_factor, _ = lapack.dpotrf(curvature)
        inverse, _ = lapack.dtrtri(upper_factor)
        result[np.ix_(free, free)] = inverse
    return result
