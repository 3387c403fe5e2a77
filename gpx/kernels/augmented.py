"""A kernel with a linear trend, or with rows of known noise. Every method takes both this way.

Known noise variances travel as a last column of the inputs, so that they follow their rows into
subsets, clusters and neighbourhoods. The covariance ignores that column.
"""

import dataclasses
from typing import Any

from jaxtyping import Array, Float

from gpx.core import checks
from gpx.core.linalg import dot
from gpx.core.types import Kernel, Params
from gpx.kernels.expression import namespace

PADDING_VARIANCE = 1e30  # the known noise of a row that only fills a shape


@dataclasses.dataclass(frozen=True)
class Augmented:
    kernel: Kernel
    trend: bool = False  # adds 1 + xa . xb: a unit normal prior on an offset and each slope
    known_noise: bool = False
    bare_queries: bool = False  # whether test inputs come without the noise column

    def __call__(
        self, params: Params, xa: Float[Array, "a D"], xb: Float[Array, "b D"]
    ) -> Float[Array, "a b"]:
        xa, xb = inputs(self, xa), inputs(self, xb)
        between = self.kernel(params, xa, xb)
        return between + (1 + dot(xa, xb.T)) if self.trend else between

    def check(self, params: Params, width: int) -> None:
        if hasattr(self.kernel, "check"):
            self.kernel.check(params, width - self.known_noise)


def bare(kernel: Kernel) -> Kernel:
    """The kernel that the user named."""
    return kernel.kernel if isinstance(kernel, Augmented) else kernel


def has_known_noise(kernel: Kernel) -> bool:
    return isinstance(kernel, Augmented) and kernel.known_noise


def with_known_noise(kernel: Kernel, bare_queries: bool = False) -> Augmented:
    whole = kernel if isinstance(kernel, Augmented) else Augmented(kernel)
    return dataclasses.replace(whole, known_noise=True, bare_queries=bare_queries)


def inputs(kernel: Kernel, x: Float[Any, "*rows D"]) -> Float[Any, "*rows d"]:
    """The true inputs, without any column of noise."""
    return x[..., :-1] if has_known_noise(kernel) else x


def with_noise_column(x: Float[Any, "*rows D"], variance: Any = 0) -> Float[Any, "*rows D+1"]:
    xp = namespace(x)
    column = xp.broadcast_to(xp.asarray(variance, x.dtype), x.shape[:-1])
    return xp.concatenate([x, column[..., None]], -1)


def joined(kernel: Kernel, x: Array, y_std: Any, *others: Array) -> tuple[Any, ...]:
    """For a pure function that was given `y_std`: the kernel, x and any other inputs to use."""
    if y_std is None:
        return kernel, x, *others
    noisy = with_noise_column(x, checks.row_stds(y_std, x) ** 2)
    return with_known_noise(kernel, bare_queries=True), noisy, *map(with_noise_column, others)


def queries(kernel: Kernel, x_test: Any, like: Array) -> Float[Array, "t D"]:
    """Test inputs, checked against the training inputs and in their layout."""
    if isinstance(kernel, Augmented) and kernel.bare_queries:
        return with_noise_column(checks.queries(x_test, like.shape[-1] - 1, like.dtype))
    return checks.queries(x_test, like.shape[-1], like.dtype)
