"""A scikit-learn estimator. It needs the `sklearn` extra."""

from typing import Any, Self

import numpy as np
from jaxtyping import Float

from gpx.methods import Method
from gpx.model import fit as fitting
from gpx.model import predict as prediction
from gpx.tables import arrays, frames
from gpx.types import Kernel

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        'gpx.sklearn needs scikit-learn 1.6 or later: pip install ".[sklearn]" in the checkout.'
    ) from error

__all__ = ["GPRegressor"]


class GPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`gpx.fit` as an estimator. `options` is a dict of any further options of `gpx.fit`.

    After fitting, `model_` is the gpx model.

    >>> import numpy as np
    >>> x = np.linspace(0, 6, 80)[:, None]
    >>> GPRegressor(method="sod", m=32).fit(x, np.sin(x[:, 0])).score(x, np.sin(x[:, 0])) > 0.99
    True
    """

    trend = "constant"  # for estimators that were pickled before there was a choice

    def __init__(
        self,
        method: str | Method | None = None,
        m: int | None = None,
        *,
        kernel: str | Kernel | None = None,
        trend: str = "constant",
        budget_s: float | None = None,
        random_state: Any = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.method = method
        self.m = m
        self.kernel = kernel
        self.trend = trend
        self.budget_s = budget_s
        self.random_state = random_state
        self.options = options

    @staticmethod
    def _keeps_its_columns(X: Any) -> bool:
        """scikit-learn's checks would drop a table's labels and masks, and turn dates to ticks."""
        arrays.refuse_masked("X", X)
        is_dated = isinstance(X, np.ndarray) and X.dtype.kind in "mM"
        return is_dated or (len(getattr(X, "shape", ())) == 2 and frames.of_library(X) is not None)

    def fit(self, X: Any, y: Any, y_std: Any = None) -> Self:
        """`y_std` is each row's known noise std."""
        arrays.refuse_masked("y", y)
        if self._keeps_its_columns(X):
            x, y = validate_data(self, X, y, skip_check_array=True)
        else:
            x, y = validate_data(self, X, y, y_numeric=True, multi_output=True, dtype=np.float64)
        if np.shape(y)[1:] == (1,):
            y = column_or_1d(y, warn=True)
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31)
        options = {
            "kernel": self.kernel,
            "trend": self.trend,
            "budget_s": self.budget_s,
            **(self.options or {}),
        }
        self.model_ = fitting.fit(x, y, self.method, self.m, int(seed), y_std=y_std, **options)
        return self

    def predict(
        self, X: Any, return_std: bool = False
    ) -> Float[np.ndarray, " t"] | tuple[Any, Any]:
        """The mean, and if asked the standard deviation of an observation."""
        check_is_fitted(self)
        checks = {"skip_check_array": True} if self._keeps_its_columns(X) else {"dtype": np.float64}
        x = validate_data(self, X, reset=False, **checks)
        mean, variance, noise = map(np.asarray, prediction.predict(self.model_, x))
        return (mean, np.sqrt(variance + noise)) if return_std else mean
