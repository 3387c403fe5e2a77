"""The standard normal distribution. SciPy's is slow to import, so that waits for its first use."""

from typing import Any

import scipy


def cdf(score: Any) -> Any:
    return scipy.special.ndtr(score)


def log_cdf(score: Any) -> Any:
    return scipy.special.log_ndtr(score)


def quantile(share: Any) -> Any:
    return scipy.special.ndtri(share)
