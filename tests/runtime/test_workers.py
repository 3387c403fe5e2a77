"""Worker threads, threads that outlive the main one, and worker processes that were forked."""

import contextlib
import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gpx import runtime
from gpx.runtime import workers
from tests.runtime.processes import python


def test_overlapping_limits_on_blas_threads_end_where_they_began():
    pools = workers.thread_pools().select(user_api="blas")
    with pools.limit(limits=2):
        first, second = contextlib.ExitStack(), contextlib.ExitStack()
        for each in (first, second):
            each.enter_context(workers.one_blas_thread)
        first.close()
        during = {pool["num_threads"] for pool in pools.info()}
        second.close()
        assert (during, {pool["num_threads"] for pool in pools.info()}) == ({1}, {2})


def test_workers_and_dispatch_run_programs_under_a_global_disable_jit():
    x = np.arange(3, dtype=np.float32)
    jax.config.update("jax_disable_jit", True)
    try:
        sums = [runtime.dispatch(jnp.sum, x), *workers.each(runtime.compiled(jnp.sum, x), [x])]
    finally:
        jax.config.update("jax_disable_jit", False)
    assert sums == [3, 3]


@pytest.fixture(scope="module")
def outcomes():
    """What each verb did in the probe's surroundings."""
    if not hasattr(os, "fork"):
        pytest.skip("needs fork")
    done = python(Path(__file__).with_name("process_probe.py").read_text(), JAX_DISABLE_JIT="1")
    return dict(json.loads(line) for line in done.stdout.splitlines())


@pytest.mark.parametrize("when", ["with jit disabled", "after the main thread", "at exit"])
def test_the_default_predicts_the_truth(outcomes, when):
    assert outcomes[when] < 0.05


def test_a_forked_worker_prints_and_stores_a_model(outcomes):
    for verb in ("print", "html"):
        assert "held-out error" in outcomes["forked"][verb]
        assert "unknown in a forked process" in outcomes["forked"][verb]
    assert outcomes["forked"]["save and load"] == outcomes["forked"]["pickle"] == "60"


def test_a_forked_worker_refuses_every_other_verb_with_the_cure(outcomes):
    answered = {verb for verb, text in outcomes["forked"].items() if '("spawn")' not in text}
    assert answered == {"print", "html", "save and load", "pickle"}
