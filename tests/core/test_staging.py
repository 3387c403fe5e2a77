from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from gpx.core import compiler, staging

MAPPINGS = Path("/proc/self/maps")


@pytest.mark.skipif(not MAPPINGS.exists(), reason="only Linux limits memory mappings")
def test_executables_are_released_before_mappings_run_out(monkeypatch):
    def held_after(sizes):
        for size in sizes:
            staging.run(jnp.cumsum, np.ones(size, np.float32))
        return MAPPINGS.read_bytes().count(b"\n")

    held = held_after(range(1, 31))
    monkeypatch.setattr(compiler, "_MOST_MAPPINGS", 0)
    assert held_after([31]) < held - 30


def test_programs_compiled_side_by_side_are_ready_and_off_the_clock():
    def double(a):
        return 2 * a

    def total(a):
        return a.sum()

    ones, before = np.ones(5, np.float32), staging.compile_seconds()
    with staging.side_by_side() as start:
        assert start(total, start(double, ones)).shape == ()
        assert start(staging.on_host(lambda a: a), ones) is None
    after = staging.compile_seconds()
    assert staging.run(total, staging.run(double, ones)) == 10
    assert staging.compile_seconds() == after > before


def test_compiler_options_give_way_to_the_users_flags_and_to_xlas_version(monkeypatch):
    monkeypatch.setattr(compiler, "_CPU", compiler._CPU | {"xla_no_such_option": 1})
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_prefer_vector_width=128")
    assert compiler.options(jnp.sum, ()) == {"xla_backend_optimization_level": 1}
