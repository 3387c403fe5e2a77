"""The disk cache, lazy imports, progress and forks."""

import contextlib
import importlib
import io
import json
import os
import subprocess
import sys
import time
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gpx.runtime import cache, machine, progress, staging, workers
from tests.dense import ROOT

FIT = """
import json, jax, numpy as np, gpx
settings, traced = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: traced.append(event))
x = np.linspace(0, 6, 30)
mean = gpx.predict(gpx.fit(x, np.sin(x), "full", start='authors'), [1.0]).mean[0]
assert settings == jax.config.values
compilations = sum("backend_compile" in event for event in traced)
from gpx.runtime import compiler
trials = compiler._are_known.cache_info().misses  # one compilation for each set of options
print(json.dumps([mean, compilations - trials, trials]))
"""


def python(code, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done


def test_a_second_process_compiles_no_phase_and_damage_only_costs_time(tmp_path):
    def fit():
        done = python(FIT, GPX_CACHE=str(tmp_path))
        assert not done.stderr  # nothing is shown in a pipe
        return json.loads(done.stdout)

    cold, compiled, _ = fit()
    programs = list((tmp_path / "programs").iterdir())
    assert compiled == len(programs) >= 4
    assert fit() == [cold, 0, 0]
    assert (tmp_path / "programs").stat().st_mode & 0o777 == 0o700
    programs[0].write_bytes(b"")
    programs[1].write_bytes(programs[2].read_bytes())
    mended, compiled, trials = fit()
    assert (mended, compiled) == (cold, 2) and trials <= 2


def test_the_cache_is_bounded_private_and_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("GPX_CACHE", str(tmp_path))
    monkeypatch.setenv("GPX_CACHE_MB", "0.0025")
    for age, name in enumerate(64 * letter for letter in "abc"):
        cache.write(name, content := os.urandom(1000))
        os.utime(tmp_path / "programs" / name, (age, age))
    assert (cache.read(64 * "a"), cache.read(64 * "c")) == (None, content)
    (tmp_path / "programs").chmod(0o777)
    assert cache.read(64 * "c") is None
    (tmp_path / "programs").chmod(0o700)
    monkeypatch.setenv("GPX_CACHE_MB", "0")
    assert cache.read(64 * "c") is None
    monkeypatch.delenv("GPX_CACHE_MB")
    monkeypatch.setenv("GPX_CACHE", str(tmp_path / "programs" / (64 * "c")))  # cannot be a folder
    assert staging.run(jnp.cumsum, np.ones(77, np.float32))[-1] == 77


def test_pruning_leaves_files_that_gpx_did_not_write(tmp_path, monkeypatch):
    monkeypatch.setenv("GPX_CACHE", str(tmp_path))
    monkeypatch.setenv("GPX_CACHE_MB", "0.001")
    (tmp_path / "programs").mkdir(0o700)
    foreign = [tmp_path / "programs" / name for name in ("analysis.py", "e" * 64)]
    for path in foreign:
        path.write_bytes(bytes(5000))
    cache.write("a" * 64, os.urandom(5000))
    assert sorted((tmp_path / "programs").iterdir()) == foreign


def test_an_edited_function_of_the_users_is_not_served_from_the_cache(tmp_path, monkeypatch):
    """It has one importable name throughout, which is all that a key by name would see."""
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "users_code.py").write_text("def scaled(a):\n    return FACTOR * a\n")
    module, found = importlib.import_module("users_code"), []
    for module.FACTOR in (2, 3):
        staging.forget_users_programs()
        found.append(staging.run(module.scaled, np.ones(3, np.float32))[0])
    assert found == [2, 3]


def test_the_key_follows_the_cores_and_is_withheld_once_the_source_changes(monkeypatch):
    name = cache.name_for(b"program")
    monkeypatch.setattr(machine, "usable_cores", lambda: 999)
    assert name and cache.name_for(b"program") not in ("", name)
    monkeypatch.setattr(cache, "_SOURCE_AT_IMPORT", b"what was on disk then")
    assert cache.name_for(b"program") == ""


def test_a_zipped_install_hashes_its_source(tmp_path):
    with zipfile.ZipFile(tmp_path / "gpx.zip", "w") as archive:
        for path in (ROOT / "gpx").rglob("*.py"):
            archive.write(path, path.relative_to(ROOT))
    code = f"import sys; sys.path.insert(0, {str(tmp_path / 'gpx.zip')!r}); import gpx; "
    code += "print('gpx.zip' in gpx.__file__, gpx.runtime.cache._SOURCE_AT_IMPORT.hex())"
    assert python(code).stdout.split() == ["True", cache._SOURCE_AT_IMPORT.hex()]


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


def test_programs_in_memory_are_bounded(monkeypatch):
    staging.forget_programs()
    monkeypatch.setattr(staging, "_MOST_PROGRAMS", 3)
    for size in range(1, 7):
        staging.run(jax.lax.neg, np.ones(size, np.float32))
    assert len(staging._programs) == 3


def test_slow_libraries_are_imported_only_when_needed():
    code = "import sys, gpx; gpx.fit, gpx.predict, gpx.load; print(*sys.modules)"
    slow = {"matplotlib", "scipy.linalg", "scipy.spatial", "optax", "pooch", "narwhals", "sklearn"}
    assert not slow & set(python(code).stdout.split())


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_in_a_terminal_alone_and_is_wiped(terminal, monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    with progress.showing("quick"):
        progress.note("unseen")
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    with progress.showing("slow"):
        progress.note("learning")
        deadline = time.monotonic() + (30 if terminal else 0.3)
        while "learning" not in stream.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
    text = stream.getvalue()
    assert (
        ("learning" in text and text.endswith(" \r") and "quick" not in text)
        if terminal
        else not text
    )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_is_refused_with_the_cure():
    code = """
import multiprocessing, numpy as np, gpx
x = np.linspace(0, 6, 30)
model = gpx.fit(x, np.sin(x), "full")
with multiprocessing.get_context("fork").Pool(1) as pool:
    for call, arguments in ((gpx.predict, (model, x)), (gpx.fit, (x, x))):
        try:
            pool.apply_async(call, arguments).get(60)
        except RuntimeError as error:
            print(error)
"""
    assert python(code).stdout.count('get_context("spawn")') == 2
