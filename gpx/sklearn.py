"""A scikit-learn estimator. It needs the `sklearn` extra."""

import datetime
import warnings
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from gpx.methods import Method
from gpx.model.fitting.fit import fit
from gpx.model.model import checked
from gpx.model.prediction import new_rows, predictive, sample
from gpx.tables import frames
from gpx.types import Kernel

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        'gpx.sklearn needs scikit-learn 1.6 or later: pip install ".[sklearn]" in the checkout.'
    ) from error

__all__ = ["GPRegressor"]

_SEED_LIMIT = 2**31  # what `RandomState.randint` can draw on every platform
# The default of each parameter that is passed to `gpx.fit` as a keyword.
_KEYWORDS = {
    "kernel": None,
    "trend": "constant",
    "budget_s": None,
    "split": None,
    "place": None,
    "bounds": None,
}


def _has_text_or_dates(table: Any) -> bool:
    """Returns whether any cell is of a kind that gpx reads and scikit-learn refuses."""
    frame = frames.of(table) if getattr(table, "ndim", 2) == 2 else None
    if not frame:
        return False
    return any(
        isinstance(cell, str | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)
        or type(cell).__name__ == "NAType"  # pandas.NA, without importing pandas
        for column in frame.columns
        for cell in column
    )


class GPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`gpx.fit` as a scikit-learn estimator. After fitting, `model_` is the gpx model.

    Args:
      method: as for `gpx.fit`.
      m: as for `gpx.fit`.
      kernel: as for `gpx.fit`.
      trend: as for `gpx.fit`.
      budget_s: as for `gpx.fit`.
      split: as for `gpx.fit`.
      place: as for `gpx.fit`.
      bounds: as for `gpx.fit`.
      random_state: the seed, or a `numpy.random.RandomState` or None to draw one from.
      options: a dict of the keywords of `gpx.fit` that are not among those above.

    Example:
      >>> import numpy as np
      >>> from gpx.sklearn import GPRegressor
      >>> X = np.linspace(0, 6, 20)[:, None]
      >>> estimator = GPRegressor("full").fit(X, np.sin(X[:, 0]))
      >>> estimator.score(X, np.sin(X[:, 0])) > 0.99
      True
    """

    # For estimators that were pickled before they had these parameters.
    trend = "constant"
    split: str | None = None
    place: tuple[str, ...] | None = None
    bounds: tuple[float | None, float | None] | None = None

    def __init__(
        self,
        method: str | Method | None = None,
        m: int | None = None,
        *,
        kernel: str | Kernel | None = None,
        trend: str = "constant",
        budget_s: float | None = None,
        split: str | None = None,
        place: tuple[str, ...] | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        random_state: Any = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.method = method
        self.m = m
        self.kernel = kernel
        self.trend = trend
        self.budget_s = budget_s
        self.split = split
        self.place = place
        self.bounds = bounds
        self.random_state = random_state
        self.options = options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _keywords(self) -> dict[str, Any]:
        """Returns the keywords for `gpx.fit`, with a warning if `options` repeats a parameter.

        The parameter counts then, unless it is at its default.
        """
        keywords = dict(self.options or {})
        for name, default in _KEYWORDS.items():
            value = getattr(self, name)
            if name in keywords:
                if isinstance(value, type(default)) and value == default:
                    value = keywords[name]
                warnings.warn(
                    f"{name} is both a parameter and a key of options, and {name}={value!r} is "
                    "used. Remove it from options, so that set_params alone decides it.",
                    stacklevel=3,
                )
            keywords[name] = value
        return keywords

    def _checked(self, X: Any, reset: bool) -> Any:
        """Validates X, and records or compares its number of columns and their names.

        A table skips the check of its values, which would drop labels and masks and refuse text.
        """
        is_table = len(getattr(X, "shape", ())) == 2 and frames.from_dataframe(X) is not None
        if is_table or np.ma.isMaskedArray(X) or _has_text_or_dates(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan")

    def fit(self, X: Any, y: Any, y_std: Any = None) -> Self:
        """Fits the model.

        Args:
          X: inputs of shape (n, D). A data frame may have dates, text and gaps.
          y: targets of shape (n,) or (n, k).
          y_std: each row's known noise std.

        Returns:
          The estimator itself.

        Raises:
          ValueError: if y is None, or `gpx.fit` refuses the data or the options.

        Example:
          >>> import numpy as np
          >>> from gpx.sklearn import GPRegressor
          >>> X = np.linspace(0, 6, 20)[:, None]
          >>> estimator = GPRegressor("full").fit(X, np.sin(X[:, 0]))
          >>> estimator.model_.n_train
          20
        """
        self.__dict__.pop("model_", None)  # so that a failed fit leaves no earlier model behind
        x = self._checked(X, reset=True)
        if y is None:
            raise ValueError("GPRegressor requires y to be passed, but the target y is None.")
        if frames.from_dataframe(y) is None:
            checks = {"ensure_2d": False, "ensure_all_finite": "allow-nan", "dtype": np.float64}
            y = check_array(frames.unmasked(y), input_name="y", **checks)
        if np.shape(y)[1:] == (1,):
            y = column_or_1d(y, warn=True)
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(_SEED_LIMIT)
        self.model_ = fit(x, y, self.method, self.m, int(seed), y_std=y_std, **self._keywords())
        return self

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """Predicts new observations, whose uncertainty includes the noise.

        Args:
          X: inputs with the columns of the training inputs.
          return_std: whether to return the standard deviation too.
          return_cov: whether to return the covariance too.

        Returns:
          The mean, or (mean, std), or (mean, covariance).

        Raises:
          RuntimeError: if both the std and the covariance are asked for.
          ValueError: if the estimator is not fitted, or X has other columns.

        Example:
          >>> import numpy as np
          >>> from gpx.sklearn import GPRegressor
          >>> X = np.linspace(0, 6, 20)[:, None]
          >>> estimator = GPRegressor("full").fit(X, np.sin(X[:, 0]))
          >>> mean, std = estimator.predict(X[:3], return_std=True)
          >>> std.shape
          (3,)
        """
        check_is_fitted(self)
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        x = new_rows.encoded(checked(self.model_), self._checked(X, reset=False))
        mean, variance, noise = map(np.asarray, predictive.predict_encoded(self.model_, x))
        if return_cov:
            covariance = sample.covariance_at_encoded(self.model_, x)
            rows = np.arange(len(mean))
            covariance[rows, rows] += noise
            return mean, covariance
        return (mean, np.sqrt(variance + noise)) if return_std else mean

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Any = 0
    ) -> Float[np.ndarray, "t *k n_samples"]:
        """Draws observations jointly, as `gpx.sample` does with `observations=True`.

        Args:
          X: inputs with the columns of the training inputs.
          n_samples: the number of draws.
          random_state: a seed, a `numpy.random.RandomState` or None.

        Returns:
          An array of shape (t, n_samples), or (t, k, n_samples) with k targets.

        Raises:
          ValueError: if the estimator is not fitted, or X has other columns.

        Example:
          >>> import numpy as np
          >>> from gpx.sklearn import GPRegressor
          >>> X = np.linspace(0, 6, 20)[:, None]
          >>> estimator = GPRegressor("full").fit(X, np.sin(X[:, 0]))
          >>> estimator.sample_y(X[:3], 5).shape
          (3, 5)
        """
        check_is_fitted(self)
        x = new_rows.encoded(checked(self.model_), self._checked(X, reset=False))
        seed = check_random_state(random_state).randint(_SEED_LIMIT)
        draws = sample.draws_at_encoded(self.model_, x, n_samples, seed, observations=True)
        return np.moveaxis(draws, 0, -1)
