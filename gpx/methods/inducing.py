"""Inducing-point methods: FITC and Hybrid (paper, section 1.2), and VFE."""

import functools
from types import ModuleType
from typing import Any

from jaxtyping import Array

from gpx import fitc as fitc_inference
from gpx import vfe as vfe_inference
from gpx.core.types import Params
from gpx.inference.posterior import Posterior
from gpx.methods import subset
from gpx.methods.learning import maximise
from gpx.methods.record import Learned, Method, Settings, powers_of_two
from gpx.methods.subset import Subset


def _method(name: str, model: ModuleType) -> Method:
    def learn(params: Params, chosen: Subset, x: Array, y: Array, settings: Settings) -> Learned:
        def likelihood(params: Params, inducing: Array = chosen.x) -> Array:
            return model.log_marginal_likelihood(params, x, y, inducing, settings.kernel)

        if not settings.optimise_inducing:
            return maximise(likelihood, params, len(y), settings)
        learned = maximise(lambda both: likelihood(*both), (params, chosen.x), len(y), settings)
        pair: Any = learned.params
        return learned._replace(params=pair[0], chosen=chosen._replace(x=pair[1]))

    def train(params: Params, chosen: Subset, x: Array, y: Array, settings: Settings) -> Posterior:
        return model.train(params, x, y, chosen.x, settings.kernel)

    return Method(
        name,
        subset.select_subset,
        learn,
        train,
        model.predict,
        sizes=powers_of_two(8, 512),
        options=("selection", "optimise_inducing"),
        memory=functools.partial(subset.memory, matrices=12),
        takes_y_std=True,
    )


fitc = _method("fitc", fitc_inference)
vfe = _method("vfe", vfe_inference)
hybrid = fitc._replace(
    name="hybrid", learn=subset.sod.learn, sizes=powers_of_two(32, 2048), options=("selection",)
)
