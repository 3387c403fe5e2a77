"""The only types that a model file can name.

These names and the types' fields are the model format. To change one needs a new
`archive.FORMAT_VERSION`, a step in `gpx.model.released.migrations` and a fixture for the old one.
"""

from typing import Any

from gpx.distributions.curve import Curve
from gpx.distributions.shaped import Shape
from gpx.inference.clusters import Clusters, LocalPosterior
from gpx.inference.conditionals import NeighbourPosterior
from gpx.inference.exact_posterior import ExactPosterior
from gpx.inference.low_rank import InducingPosterior
from gpx.inference.patchwork import Patchwork
from gpx.inference.posterior import Posterior
from gpx.inference.selection.picking import Centres
from gpx.inference.selection.rpc import Tree
from gpx.kernels.augmented import Augmented
from gpx.likelihoods.ep import PseudoObservations
from gpx.likelihoods.response import Response
from gpx.methods import Settings
from gpx.methods.calibration import Calibration
from gpx.methods.default.ensemble import Ensemble
from gpx.methods.default.error_bars import ErrorBars
from gpx.methods.default.forecasting import Forecasting
from gpx.methods.default.link import Link
from gpx.methods.default.member import Member
from gpx.methods.default.series import SeriesScale
from gpx.methods.experts import ExpertsPosterior
from gpx.methods.local import BatchedPosterior
from gpx.methods.pcg import IterativePosterior
from gpx.methods.sod import Subset
from gpx.methods.svgp import MinibatchPosterior
from gpx.model.input_distribution import InputDistribution
from gpx.model.released import migrations
from gpx.model.released.choice import Choice, Trial
from gpx.model.released.error_bars import ErrorBars as ReleasedErrorBars
from gpx.model.released.patches import PatchPerPoint
from gpx.model.state import TrainingData
from gpx.rff import FourierPosterior
from gpx.tables.encoding import Column
from gpx.transforms import features
from gpx.transforms.calendar import Calendar
from gpx.transforms.places import Place
from gpx.transforms.scaling import Scaling
from gpx.transforms.steps import Bounds, Detrend, Logarithm, SoftClip, Standardise
from gpx.types import Params

BY_NAME: dict[str, Any] = {
    "settings": Settings,
    "params": Params,
    "chains": Scaling,
    "standardise": Standardise,
    "detrend": Detrend,
    "exact_posterior": ExactPosterior,
    "inducing_posterior": InducingPosterior,
    "minibatch_posterior": MinibatchPosterior,
    "fourier_posterior": FourierPosterior,
    "batched_posterior": BatchedPosterior,
    "experts_posterior": ExpertsPosterior,
    "calibration": Calibration,
    "subset": Subset,
    "posterior": Posterior,
    "local_posterior": LocalPosterior,
    "clusters": Clusters,
    "tree": Tree,
    "centres": Centres,
    "neighbour_posterior": NeighbourPosterior,
    "iterative_posterior": IterativePosterior,
    "column": Column,
    "patchwork": Patchwork,
    "variance_factor": ErrorBars,
    "ensemble": Ensemble,
    "member": Member,
    "link": Link,
    "series_scale": SeriesScale,
    "forecasting": Forecasting,
    "training": TrainingData,
    "input_distribution": InputDistribution,
    "shape": Shape,
    "curve": Curve,
    "indicators": features.Indicators,
    "gaps": features.Gaps,
    "scatter": features.Scatter,
    "place": Place,
    "calendar": Calendar,
    "arrange": features.Arrange,
    "label": features.Label,
    "tame": SoftClip,
    "logarithm": Logarithm,
    "bounds": Bounds,
    "augmented": Augmented,
    "pseudo_observations": PseudoObservations,
    "response": Response,
    # Only models that were fitted by earlier releases have these.
    "scaling": migrations.FlatScaling,
    "choice": Choice,
    "trial": Trial,
    "error_bars": ReleasedErrorBars,
    "patch_per_point": PatchPerPoint,
}
NAMES = {kind: name for name, kind in BY_NAME.items()}
