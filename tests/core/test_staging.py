from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from gpx.core import staging

MAPPINGS = Path("/proc/self/maps")


@pytest.mark.skipif(not MAPPINGS.exists(), reason="only Linux limits memory mappings")
def test_executables_are_released_before_mappings_run_out(monkeypatch):
    def held_after(sizes):
        for size in sizes:
            staging.run(jnp.cumsum, np.ones(size, np.float32))
        return MAPPINGS.read_bytes().count(b"\n")

    held = held_after(range(1, 31))
    monkeypatch.setattr(staging, "_MOST_MAPPINGS", 0)
    assert held_after([31]) < held - 30
