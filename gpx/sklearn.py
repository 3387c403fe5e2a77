"""A regressor and a classifier for scikit-learn. They need the `sklearn` extra."""

import dataclasses
import datetime
import warnings
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from gpx.likelihoods import Likelihood, bernoulli
from gpx.methods import Method
from gpx.model.fitting import diagnostics, merging
from gpx.model.model import Model, checked
from gpx.model.prediction import new_rows, predictive, sample
from gpx.tables import frames, numbers
from gpx.tables.targets import Label
from gpx.types import Kernel

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.utils import assert_all_finite, check_array, check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        'gpx.sklearn needs scikit-learn 1.6 or later: pip install ".[sklearn]" in the checkout.'
    ) from error

__all__ = ["GPClassifier", "GPRegressor"]

_SEED_LIMIT = 2**31  # what `RandomState.randint` can draw on every platform
_LEAST_PROBABILITY = 2.0**-53  # the least p for which 1 - p differs from 1
# The default of each parameter that is passed to `gpx.fit` as a keyword.
_KEYWORDS = {
    "kernel": None,
    "trend": "constant",
    "budget_s": None,
    "split": None,
    "place": None,
    "bounds": None,
    "likelihood": None,
    "exposure": None,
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


def _has_limits(y: Any) -> bool:
    """Returns whether any target is text such as "<0.7"."""
    frame = frames.of(y)
    if not frame:
        return False
    texts = (cell for column in frame.columns for cell in column if isinstance(cell, str))
    return any(side for side, _ in map(numbers.split_limit, texts))


def _checked_for_order(model: Model, X: Any, y: Any) -> Model:
    """Returns the model with any warning of pandas indexes that `gpx.fit` did not get to see."""
    warning = frames.misaligned(X, y)
    if warning is None or warning in model.warnings:
        return model
    diagnostics.announce([warning])
    return dataclasses.replace(model, warnings=(warning, *model.warnings))


class _Estimator(BaseEstimator):
    """What both estimators share: reading X, and passing their parameters to `gpx.fit`."""

    method: str | Method | None
    m: int | None
    random_state: Any
    options: dict[str, Any] | None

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
            if not hasattr(self, name):
                continue
            value = getattr(self, name)
            if name in keywords:
                if isinstance(value, type(default)) and value == default:
                    value = keywords[name]
                warnings.warn(
                    f"{name} is both a parameter and a key of options, and {name}={value!r} is "
                    "used. Remove it from options, so that set_params alone decides it.",
                    stacklevel=4,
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

    def _training_inputs(self, X: Any, y: Any) -> Any:
        """Begins a fit, and returns the checked X."""
        self.__dict__.pop("model_", None)  # so that a failed fit leaves no earlier model behind
        x = self._checked(X, reset=True)
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        return x

    def _fitted(self, x: Any, y: Any, **given: Any) -> Model:
        """Returns the gpx model. `given` are keywords of `gpx.fit` beyond the parameters."""
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(_SEED_LIMIT)
        keywords = self._keywords() | given
        return merging.fit(x, y, self.method, self.m, int(seed), **keywords)


class GPRegressor(MultiOutputMixin, RegressorMixin, _Estimator):
    """`gpx.fit` as a scikit-learn estimator. After fitting, `model_` is the gpx model.

    With a method other than "default" and "auto", if there are weights or most rows have an exact
    copy, identical rows are merged into one that has their total weight. Weights and repeated rows
    then predict alike. Otherwise the fit is exactly that of `gpx.fit`.

    Args:
      method: as for `gpx.fit`.
      m: as for `gpx.fit`.
      kernel: as for `gpx.fit`.
      trend: as for `gpx.fit`.
      budget_s: as for `gpx.fit`.
      split: as for `gpx.fit`.
      place: as for `gpx.fit`.
      bounds: as for `gpx.fit`.
      likelihood: as for `gpx.fit`.
      exposure: as for `gpx.fit`.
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
    likelihood: str | Likelihood | None = None
    exposure: str | int | None = None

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
        likelihood: str | Likelihood | None = None,
        exposure: str | int | None = None,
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
        self.likelihood = likelihood
        self.exposure = exposure
        self.random_state = random_state
        self.options = options

    def fit(
        self, X: Any, y: Any, y_std: Any = None, sample_weight: Any = None, censored: Any = None
    ) -> Self:
        """Fits the model.

        Args:
          X: inputs of shape (n, D). A data frame may have dates, text and gaps.
          y: targets of shape (n,) or (n, k). They may have limits such as "<0.7".
          y_std: each row's known noise std.
          sample_weight: each row's weight. A row of weight w counts as w rows.
          censored: -1 where the truth is below y, 1 where it is above, and 0 where y was measured.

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
        x = self._training_inputs(X, y)
        targets = y
        if frames.from_dataframe(y) is None and not _has_limits(y):
            checks = {"ensure_2d": False, "ensure_all_finite": "allow-nan", "dtype": np.float64}
            targets = check_array(frames.unmasked(y), input_name="y", **checks)
        if np.shape(targets)[1:] == (1,):
            targets = column_or_1d(targets, warn=True)
        model = self._fitted(
            x, targets, y_std=y_std, sample_weight=sample_weight, censored=censored
        )
        self.model_ = _checked_for_order(model, X, y)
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


def _classes_and_codes(y: Any) -> tuple[np.ndarray, Int[np.ndarray, " n"]]:
    """Returns the two labels in sorted order, and each row's position among them."""
    try:
        labels = column_or_1d(frames.unmasked(y), warn=True)
        assert_all_finite(labels, input_name="y")
        classes, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise ValueError(
            "y has gaps, or labels of several types. Drop the rows that have no label, and give "
            "the others all as text or all as numbers."
        ) from None
    if len(classes) > 2:
        check_classification_targets(labels)  # which refuses a continuous target as such
        raise ValueError(
            f"Only binary classification is supported. y has {len(classes):,} classes. Merge them "
            "into two, or wrap the estimator in sklearn.multiclass.OneVsRestClassifier."
        )
    return classes, codes


def _labelled(model: Model, classes: np.ndarray, name: Any) -> Model:
    """Returns a model of 0s and 1s with the user's labels for them, and the target's name."""
    assert model._response is not None
    negative, positive = (
        label.item() if isinstance(label, np.generic) else label for label in classes
    )
    if isinstance(negative, Label) and isinstance(positive, Label):  # which a file can hold
        response = dataclasses.replace(model._response, classes=(negative, positive))
        model = dataclasses.replace(model, _response=response)
    return dataclasses.replace(model, target_name=name if isinstance(name, str) else None)


class GPClassifier(ClassifierMixin, _Estimator):
    """`gpx.fit` with the Bernoulli likelihood, as a scikit-learn classifier of two classes.

    After fitting, `classes_` holds the two labels in sorted order, and `model_` is the gpx model of
    the probability of the second.

    Args:
      method: as for `gpx.fit`.
      m: as for `gpx.fit`.
      kernel: as for `gpx.fit`.
      trend: as for `gpx.fit`.
      budget_s: as for `gpx.fit`.
      split: as for `gpx.fit`.
      place: as for `gpx.fit`.
      random_state: the seed, or a `numpy.random.RandomState` or None to draw one from.
      options: a dict of the keywords of `gpx.fit` that are not among those above.

    Example:
      >>> import numpy as np
      >>> from gpx.sklearn import GPClassifier
      >>> X = np.linspace(0, 6, 20)[:, None]
      >>> estimator = GPClassifier("full").fit(X, np.where(X[:, 0] < 3, "cold", "warm"))
      >>> estimator.predict([[1.0], [5.0]]).tolist()
      ['cold', 'warm']
    """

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
        self.random_state = random_state
        self.options = options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the model.

        Args:
          X: inputs of shape (n, D). A data frame may have dates, text and gaps.
          y: one of any two labels for each row.
          sample_weight: as for `GPRegressor.fit`.

        Returns:
          The estimator itself.

        Raises:
          ValueError: if y has gaps or other than two classes, or `gpx.fit` refuses the data or the
            options.
        """
        x = self._training_inputs(X, y)
        if "likelihood" in (self.options or {}):
            raise ValueError(
                "GPClassifier always uses the Bernoulli likelihood. Remove likelihood from "
                "options, or use GPRegressor."
            )
        classes, codes = _classes_and_codes(y)
        model = self._fitted(x, codes, sample_weight=sample_weight, likelihood=bernoulli.name)
        self.classes_ = classes
        self.model_ = _checked_for_order(_labelled(model, classes, getattr(y, "name", None)), X, y)
        return self

    def predict_proba(self, X: Any) -> Float[np.ndarray, "t 2"]:
        """Predicts the probability of each class.

        Args:
          X: inputs with the columns of the training inputs.

        Returns:
          A column for each class, in the order of `classes_`.

        Raises:
          ValueError: if the estimator is not fitted, or X has other columns.
        """
        check_is_fitted(self)
        x = new_rows.encoded(checked(self.model_), self._checked(X, reset=False))
        second = np.asarray(predictive.predict_encoded(self.model_, x).mean)
        second = np.clip(second, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        return np.c_[1 - second, second]

    def predict_log_proba(self, X: Any) -> Float[np.ndarray, "t 2"]:
        """Returns the logarithm of `predict_proba`, which is always finite."""
        return np.log(self.predict_proba(X))

    def decision_function(self, X: Any) -> Float[np.ndarray, " t"]:
        """Returns the log odds that `predict_proba` gives the second class."""
        first, second = self.predict_log_proba(X).T
        return second - first

    def predict(self, X: Any) -> np.ndarray:
        """Returns the label of each row's likelier class."""
        likelier = self.predict_proba(X).argmax(1)
        return self.classes_[likelier]
