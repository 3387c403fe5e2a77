"""Settings and fixtures for the whole suite."""

import atexit
import functools
import http.server
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import jax
import pytest

FAST_COMPILE = "--xla_backend_optimization_level=0"
OLDER_EMITTERS = "--xla_cpu_use_fusion_emitters=false"  # faster to compile, where XLA still has it
NO_TILED_EMITTER = "--xla_backend_extra_options=xla_cpu_disable_tiled_emitter"  # the next best
FEW_ROWS = 256  # in a batch of patches, whose programs then run too briefly to repay optimising


def xla_accepts(flag):
    """XLA ends the process at a flag that it does not know, so another process asks it."""
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    done = subprocess.run(command, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True)
    return done.returncode == 0


# Compiling takes most of the suite's time and the problems are tiny, so trade run speed for it.
# With GPX_TEST_OPTIMISED set, programs are compiled as they are for users.
given = os.environ.get("XLA_FLAGS", "")
if not os.environ.get("GPX_TEST_OPTIMISED") and FAST_COMPILE not in given:
    emitters = OLDER_EMITTERS if xla_accepts(OLDER_EMITTERS) else NO_TILED_EMITTER
    os.environ["XLA_FLAGS"] = f"{FAST_COMPILE} {emitters} {given}"
    # xdist's workers inherit this. They fill every core, so BLAS's threads would wait for a turn.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# xdist's workers and the tests' subprocesses inherit this folder, so that what one has compiled the
# others can load. Set GPX_TEST_CACHE to a folder of your own to keep its programs for the next run.
if not os.environ.get("GPX_TEST_CACHE"):
    os.environ["GPX_TEST_CACHE"] = tempfile.mkdtemp(prefix="gpx-")
    atexit.register(shutil.rmtree, os.environ["GPX_TEST_CACHE"], ignore_errors=True)
os.environ["GPX_CACHE"] = os.environ["GPX_TEST_CACHE"]
os.environ["MPLBACKEND"] = "agg"


SLOWEST_FILES = (
    "test_conformance",
    "test_devices",
    "test_docs",
    "test_experiments",
    "test_few_rows",
    "test_grid",
    "test_released",
    "test_sklearn",
    "test_splits",
)


class _QuietHandler(http.server.SimpleHTTPRequestHandler):
    """Serves files without logging each request."""

    def log_message(self, *_):
        pass


@pytest.fixture(scope="session", autouse=True)
def mirror(tmp_path_factory):
    """A loopback server that takes the place of every publisher, so that no test goes online."""
    folder = tmp_path_factory.mktemp("mirror")
    server = http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(_QuietHandler, directory=folder)
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    os.environ["GPX_MIRROR"] = f"http://127.0.0.1:{server.server_port}"
    os.environ["no_proxy"] = "127.0.0.1"
    yield folder
    server.shutdown()
    server.server_close()


@pytest.fixture
def x64():
    """Turns on JAX's float64 for one test."""
    with jax.enable_x64():
        yield


@pytest.fixture
def real_data():
    """The folder of the public data sets. Without them the test is skipped."""
    folder = os.environ.get("GPX_DATA")
    if not folder or not (Path(folder) / "kin40k").is_dir():
        pytest.skip("needs the public data sets: set GPX_DATA to their folder")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def optimised_learning():
    """The default runs its few programs so often that they are worth optimising after all."""
    from gpx.inference import patch
    from gpx.learning import adam
    from gpx.runtime import compiler

    usual_options = compiler.options

    def is_worth_optimising(function, arguments):
        if function is patch.factorise_many:
            patches = arguments[-1]
            return patches.y.size > FEW_ROWS
        if function is patch.answer_many:
            factors = arguments[2]
            return factors.weights.size > FEW_ROWS
        return function is adam.one_round

    def options(function, arguments):
        chosen = usual_options(function, arguments)
        if is_worth_optimising(function, arguments):
            return chosen | {"xla_backend_optimization_level": 1}
        return chosen

    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(compiler, "options", options)
        yield


def pytest_collection_modifyitems(items):
    """Puts the slowest files first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.stem not in SLOWEST_FILES)
