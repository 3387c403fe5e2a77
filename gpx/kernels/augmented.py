"""Adds a linear trend to a kernel, and carries known noise through a method's phases.

The phases are the four functions of a `gpx.methods.Method`: select, learn, train and test. They get
each row's known noise variance as a last column of their inputs, so that a user's method can carry
it without knowing of it. `with_noise_column` and `split_noise_column` are the only code that knows
that layout. The column comes off on the way in, so nothing below the phases and the public pure
functions ever sees it.
"""

import dataclasses
from typing import Any

from jax.typing import ArrayLike
from jaxtyping import Array, Float

from gpx import checks
from gpx.kernels.expression import array_namespace
from gpx.linalg.products import dot
from gpx.types import InputsA, InputsB, Kernel, Pairwise, Params


def with_noise_column(
    x: Float[Any, "*n D"], variance: Float[Any, "*n"] | float = 0
) -> Float[Any, "*n D+1"]:
    """Appends each row's known noise variance to its inputs. A scalar serves every row."""
    xp = array_namespace(x)
    column = xp.broadcast_to(xp.asarray(variance, x.dtype), x.shape[:-1])
    return xp.concatenate([x, column[..., None]], -1)


def split_noise_column(x: Float[Any, "*n D+1"]) -> tuple[Float[Any, "*n D"], Float[Any, "*n"]]:
    """Returns the inputs and the known noise variances that `with_noise_column` joined."""
    return x[..., :-1], x[..., -1]


@dataclasses.dataclass(frozen=True)
class Augmented:
    """A kernel, with what `gpx.fit` adds to it.

    Attributes:
      kernel: the kernel that the user named.
      trend: whether 1 + xa . xb is added, which is a unit normal prior on an offset and each slope.
      known_noise: whether the inputs of the phases end with the column of known noise variances.
      holds_noise: whether the noise std stays at its start, and is not learned.
    """

    kernel: Kernel
    trend: bool = False
    known_noise: bool = False
    holds_noise: bool = False

    def between(self, params: Params, xa: InputsA, xb: InputsB) -> Pairwise:
        """Returns the matrix, with any trend, between points that have no noise column."""
        matrix = self.kernel(params, xa, xb)
        return matrix + (1 + dot(xa, xb.T)) if self.trend else matrix

    def __call__(self, params: Params, xa: InputsA, xb: InputsB) -> Pairwise:
        """Returns the matrix between the inputs of a phase. It ignores any noise column."""
        a, _ = split(self, xa)
        b, _ = split(self, xb)
        return self.between(params, a, b)

    def check(self, params: Params, width: int) -> None:
        """Runs the kernel's own check of `params`, if any. `width` counts any noise column."""
        if hasattr(self.kernel, "check"):
            self.kernel.check(params, width - 1 if self.known_noise else width)


def bare(kernel: Kernel) -> Kernel:
    """Returns the kernel that the user named."""
    return kernel.kernel if isinstance(kernel, Augmented) else kernel


def has_noise_column(kernel: Kernel) -> bool:
    """Returns whether the inputs that come with this kernel end with known noise variances."""
    return isinstance(kernel, Augmented) and kernel.known_noise


def split(
    kernel: Kernel, x: Float[Any, "*n d"], y_std: ArrayLike | None = None
) -> tuple[Float[Any, "*n D"], Any]:
    """Returns the inputs without any noise column, and each row's known noise variance or None.

    The variances come from `y_std` if that is given, and otherwise from the noise column.
    """
    inputs, known_variance = split_noise_column(x) if has_noise_column(kernel) else (x, None)
    if y_std is not None:
        known_variance = checks.row_stds(y_std, x) ** 2
    return inputs, known_variance


def queries(kernel: Kernel, x_test: ArrayLike, like: Float[Array, "... D"]) -> Float[Array, "t D"]:
    """Checks test inputs against the training inputs `like`, and drops any noise column."""
    width = like.shape[-1]
    if has_noise_column(kernel):
        width += 1
    inputs, _ = split(kernel, checks.queries(x_test, width, like.dtype))
    return inputs
