"""GPBoost's Vecchia approximations, set up as its authors advise. Needs: pip install gpboost

The usual set-up has m neighbours, a Matérn 3/2 kernel with a range for each column, and otherwise
GPBoost's defaults. Its manual [1] recommends Vecchia's approximation "in general". The number of
columns decides two exceptions.

Above ten columns, the manual says that VIF, which adds inducing points, "can be more accurate". Its
defaults are those of its paper [2]: 200 inducing points and 30 neighbours. Learning with it takes
many times as long, so, unlike in the paper, the hyperparameters are learned with Vecchia's
approximation. VIF then predicts if it does better on held-out training rows. It may not, for its
variances can be far off, or negative, when the learned signal variance is huge.

On maps, which have two columns, the authors' scripts [3] use a Matérn 3/2 kernel for canopy
heights, but an exponential kernel and a linear trend for the temperatures of Heaton et al. (2019).
The likelihood of a sample of the training rows chooses between those two.

To save time, the manual suggests raising the tolerance of learning from 1e-6 to 1e-3. It is 1e-4
here above ten columns and with the exponential kernel.

[1] https://github.com/fabsig/GPBoost/blob/master/docs/Computational_efficiency.rst
[2] Gyger, Furrer & Sigrist, arXiv:2507.05064, and https://github.com/TimGyger/VIF
[3] Rambelli & Sigrist, arXiv:2501.11448, and
    https://github.com/Filippo-Rambelli/accuracy_runtime_scalable_GP_approx

    gpx sweep --dataset=power --methods=experiments/rivals/gpboost_vecchia.py:method
"""

from typing import NamedTuple

import gpboost
import numpy as np
from jaxtyping import Float

import gpx

_MOST_COLUMNS_WITHOUT_VIF = 10
_FEWEST_ROWS_FOR_VIF = 500  # well above its 200 inducing points
_VIF_NEIGHBOURS_PER_M = 1.5  # the ratio of GPBoost's defaults, 30 and 20
_HELD_OUT_SHARE = 0.1  # for the choice of VIF
_MAP_COLUMNS = 2
_SAMPLE_ROWS = 4000  # for the choice of a map's prior
_DEFAULT_TOLERANCE = 1e-6  # of the relative change in the log likelihood
_LOOSE_TOLERANCE = 1e-4


class Prior(NamedTuple):
    """A Matérn kernel's smoothness, and whether the mean is linear in the columns or zero."""

    smoothness: float
    has_trend: bool

    def basis(self, x: Float[np.ndarray, "n D"]) -> Float[np.ndarray, "n D+1"] | None:
        """Returns the basis functions of the mean, if it has any."""
        return np.column_stack([np.ones(len(x)), x]) if self.has_trend else None


_MATERN = Prior(smoothness=1.5, has_trend=False)
_EXPONENTIAL_WITH_TREND = Prior(smoothness=0.5, has_trend=True)


class Vecchia:
    """A GP in which each row is conditioned on its neighbours."""

    random_state: int | None = None  # gpx sets this from the run's seed

    def __init__(self, m: int) -> None:
        self.neighbours = m

    def fit(self, x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"]) -> None:
        """Learns the hyperparameters, from the columns that are not constant."""
        self.column_varies = np.ptp(x, axis=0) > 0
        x = x[:, self.column_varies]
        rows, columns = x.shape
        self.prior = self._likelier_prior(x, y) if columns == _MAP_COLUMNS else _MATERN
        tries_vif = columns > _MOST_COLUMNS_WITHOUT_VIF and rows >= _FEWEST_ROWS_FOR_VIF
        is_usual = self.prior == _MATERN and not tries_vif
        tolerance = _DEFAULT_TOLERANCE if is_usual else _LOOSE_TOLERANCE
        self.model = self._learn(x, y, self.prior, tolerance)
        self.given = {}  # what `self.model` needs to predict, if it was not itself fitted
        if tries_vif:
            learned = np.ravel(self.model.get_cov_pars(format_pandas=False))
            if self._vif_predicts_better(x, y, learned):
                self.model = self._model(x, self.prior, "vif")
                self.given = {"y": y, "cov_pars": learned}

    def predict(
        self, x: Float[np.ndarray, "t D"], return_std: bool
    ) -> tuple[Float[np.ndarray, " t"], Float[np.ndarray, " t"]]:
        """Returns the mean and standard deviation of new observations."""
        x = x[:, self.column_varies]
        prediction = self.model.predict(
            gp_coords_pred=x, X_pred=self.prior.basis(x), predict_var=True, **self.given
        )
        return prediction["mu"], np.sqrt(prediction["var"])

    def _model(
        self, x: Float[np.ndarray, "n D"], prior: Prior, approximation: str
    ) -> gpboost.GPModel:
        """Returns a model of these inputs, which is not yet fitted."""
        neighbours_per_m = _VIF_NEIGHBOURS_PER_M if approximation == "vif" else 1
        return gpboost.GPModel(
            gp_coords=x,
            cov_function="matern_ard",
            cov_fct_shape=prior.smoothness,
            gp_approx=approximation,
            num_neighbors=round(neighbours_per_m * self.neighbours),
            seed=self.random_state or 0,
        )

    def _learn(
        self,
        x: Float[np.ndarray, "n D"],
        y: Float[np.ndarray, " n"],
        prior: Prior,
        tolerance: float,
    ) -> gpboost.GPModel:
        """Returns a model that has maximised Vecchia's approximation to the likelihood."""
        model = self._model(x, prior, "vecchia")
        model.fit(y=y, X=prior.basis(x), params={"delta_rel_conv": tolerance})
        return model

    def _likelier_prior(self, x: Float[np.ndarray, "n 2"], y: Float[np.ndarray, " n"]) -> Prior:
        """Returns whichever of the two priors for maps better explains a sample of the rows."""
        sample = np.random.default_rng(self.random_state or 0).permutation(len(y))[:_SAMPLE_ROWS]

        def negative_log_likelihood(prior: Prior) -> float:
            model = self._learn(x[sample], y[sample], prior, _LOOSE_TOLERANCE)
            return model.get_current_neg_log_likelihood()

        return min(_MATERN, _EXPONENTIAL_WITH_TREND, key=negative_log_likelihood)

    def _vif_predicts_better(
        self,
        x: Float[np.ndarray, "n D"],
        y: Float[np.ndarray, " n"],
        learned: Float[np.ndarray, " P"],
    ) -> bool:
        """Returns whether VIF gives held-out rows a higher density than Vecchia's approximation."""
        order = np.random.default_rng(self.random_state or 0).permutation(len(y))
        held_out, kept = np.split(order, [round(_HELD_OUT_SHARE * len(y))])

        def log_loss(approximation: str) -> float:
            prediction = self._model(x[kept], self.prior, approximation).predict(
                y=y[kept], cov_pars=learned, gp_coords_pred=x[held_out], predict_var=True
            )
            variance = prediction["var"]
            if not np.all(variance > 0):
                return np.inf
            return np.mean((y[held_out] - prediction["mu"]) ** 2 / variance + np.log(variance)) / 2

        return log_loss("vif") < log_loss("vecchia")


method = gpx.methods.from_estimator("gpboost vecchia", Vecchia, sizes=(20,))
