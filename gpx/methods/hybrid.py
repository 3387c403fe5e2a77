"""Hybrid (paper, section 1.2): it learns as Subset of Data does, and predicts as FITC does."""

import dataclasses
import functools

from gpx.methods.fitc import fitc, inducing_recipe
from gpx.methods.record import powers_of_two
from gpx.methods.sod import sod, subset_phases, subset_problem

_RECIPE = dataclasses.replace(inducing_recipe(variational=False), problem=subset_problem)
hybrid = fitc._replace(
    name="hybrid",
    learn=sod.learn,
    sizes=powers_of_two(32, 2048),
    options=("selection",),
    in_fit=functools.partial(subset_phases, _RECIPE),
)
