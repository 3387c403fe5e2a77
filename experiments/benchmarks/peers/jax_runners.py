"""Runners for the libraries that are written in JAX."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from peers.work import Problem, Runner, Vector

jax.config.update("jax_enable_x64", True)


def evaluator(function: Callable[..., jax.Array], *data: Any) -> Callable[[Vector], Vector]:
    """The jitted value and gradient of function(log hyperparameters, *data)."""
    compiled, data = jax.jit(jax.value_and_grad(function)), jax.device_put(data)
    return lambda logs: np.hstack(compiled(logs, *data))


def likelihood(problem: Problem, function: Callable[..., jax.Array], *data: Any) -> Runner:
    arguments = jax.device_put((problem.log_params(), *data))
    compiled = jax.jit(jax.value_and_grad(function)).lower(*arguments).compile()
    return lambda: np.hstack(compiled(*arguments))
