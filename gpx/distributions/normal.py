"""The standard normal distribution.

`scipy.special` is slow to import. SciPy loads it on first use, so only `scipy` is imported here.
"""

import math
from typing import Any

import scipy
from numpy.typing import ArrayLike


def cdf(score: ArrayLike) -> Any:
    """Returns P(Z <= score), as a scalar or an array like `score`."""
    return scipy.special.ndtr(score)


def log_cdf(score: ArrayLike) -> Any:
    """Returns log P(Z <= score), which stays accurate far into the lower tail."""
    return scipy.special.log_ndtr(score)


def quantile(share: ArrayLike) -> Any:
    """Returns the score z with P(Z <= z) = share."""
    return scipy.special.ndtri(share)


def density_over_cdf(score: Any) -> Any:
    """Returns phi(score) / Phi(score), which stays accurate far into the lower tail."""
    return math.sqrt(2 / math.pi) / scipy.special.erfcx(-score / math.sqrt(2))
