"""What a notebook user waits for, beside scikit-learn. Exits with 1 if a target is missed."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

import gpx
import hard_functions
import limits
from limits import Rows

PARTS = flags.DEFINE_list("parts", "starting,learning,hard,posterior", "The checks to run.")
_NAMED = "kin40k pol elevators protein power sarcos_ias terrain synth8"

_DATA = """
import time, numpy as np
x = np.random.default_rng(0).uniform(0, 6, (400, 3))
y = np.sin(x).prod(1) + 0.05 * np.random.default_rng(1).normal(size=400)
"""
_GPX = _DATA + "import gpx\nfit = lambda n: gpx.predict(gpx.fit(x[:n], y[:n], 'full'), x[-50:])\n"
_SKLEARN = _DATA + (
    "from sklearn.gaussian_process import GaussianProcessRegressor as GP, kernels as k\n"
    "kernel = 1.0 * k.RBF(np.ones(3)) + k.WhiteKernel(0.06)\n"
    "fit = lambda n: GP(kernel, normalize_y=True).fit(x[:n], y[:n]).predict(x[-50:], True)\n"
)
_LOOP = "for n in range(150, 175): fit(n)"
_FIRST = "gpx.fit, gpx.predict; began = time.time(); fit({}); print(time.time() - began)"
_SIZES = (
    "import psutil; held = lambda: psutil.Process().memory_info().rss / 1e6\n"
    "fit(99); before = held()\nfor n in range(100, 300): fit(n)\nprint(held() - before)"
)
_DRAWS = """
import json, time, gpx
from peers import work
data = gpx.load_dataset("heaton")
model, seconds = gpx.fit(data.x_train, data.y_train), []
for call in (gpx.predict, lambda *given: gpx.sample(*given, 10)):
    began = time.time(); call(model, data.x_test); seconds.append(time.time() - began)
print(json.dumps([seconds[1] / seconds[0], work.peak_gigabytes()]))
"""


def _process(code: str | list[str], cache: str | None = None) -> tuple[float, Any]:
    """Wall seconds, and the JSON of the last line printed. The cache is empty unless given."""
    with tempfile.TemporaryDirectory() as empty:
        command = [sys.executable, *(["-c", code] if isinstance(code, str) else code)]
        began, settings = time.perf_counter(), os.environ | {"GPX_CACHE": cache or empty}
        done = subprocess.run(
            command,
            cwd=Path(__file__).parent,
            env=settings,
            check=True,
            capture_output=True,
            text=True,
        )
        return time.perf_counter() - began, json.loads((done.stdout.splitlines() or ["0"])[-1])


def starting() -> Rows:
    own, peer = np.median(
        [[_process(code + _LOOP)[0] for code in (_GPX, _SKLEARN)] for _ in range(3)], 0
    )
    yield f"25 fits in a new process, {own:.3g} s / scikit-learn's {peer:.3g} s", own / peer, 1
    for n in (150, 400):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (_process(_GPX + _FIRST.format(n), cache)[1] for _ in range(2))
        yield f"a first fit on {n} rows, warm {warm:.2g} s / cold {cold:.2g} s", warm / cold, 0.25
    yield "MB added by 200 sizes", _process(_GPX + _SIZES)[1], 300
    imports = ("import jax", "import gpx", "from gpx import fit, predict")
    jax_s, bare_s, used_s = np.min([[_process(code)[0] for code in imports] for _ in range(3)], 0)
    yield "import gpx / import jax", bare_s / jax_s, 1.15
    yield "importing fit and predict too / import jax", used_s / jax_s, np.inf


def learning() -> Rows:
    """SoD at m = 2048 from the screened start, against the authors' start and plain L-BFGS."""
    import jax

    total = np.zeros(2)
    for name in _NAMED.split():
        data = gpx.load_dataset(name)
        rows = np.random.default_rng(0).permutation(len(data.y_train))[:2048]
        x, y = data.x_train[rows], data.y_train[rows]
        new, old = (gpx.fit(x, y, "full", start=start) for start in ("screened", "authors"))
        with jax.enable_x64():
            a, b = (
                float(gpx.exact.log_marginal_likelihood(m.params, x, y - y.mean()))
                for m in (new, old)
            )
        what = f"{name}: {new.evaluations} / {old.evaluations} evaluations, {a - b:+.1f} nats; time"
        yield what, new.seconds["learn_s"] / old.seconds["learn_s"], 0.5 if a > b - 0.1 else 0
        total += new.seconds["learn_s"], old.seconds["learn_s"]
    yield f"all eight: {total[0]:.3g} s / {total[1]:.3g} s", total[0] / total[1], 0.5


def hard() -> Rows:
    for method in ("full", "default"):
        errors = [
            hard_functions.error_in_noise_stds(method, kind, seed)
            for kind in hard_functions.KINDS
            for seed in range(8)
        ]
        yield f"worst RMSE / noise of {len(errors)} hard functions, by {method}", max(errors), 1.5


def posterior() -> Rows:
    ratio, gigabytes = _process(_DRAWS)[1]
    yield "10 draws on heaton / predict", ratio, 10
    yield "peak GB of that fit, prediction and draws", gigabytes, 2
    data = gpx.load_dataset("kin40k")
    x, y = data.x_train[:2001], data.y_train[:2001]
    model = gpx.fit(x[:-1], y[:-1], "full")
    again = limits.best_seconds(lambda: gpx.fit(x, y, "full", params=model.params, fixed=True))
    yield (
        "one more row at n = 2,000 / training again",
        limits.best_seconds(lambda: gpx.update(model, x[-1:], y[-1:]), 5) / again,
        0.1,
    )

    import scipy.io

    from gpx.harness.data import sources

    arm = scipy.io.loadmat(sources.fetch("sarcos_ias")[0])
    x, torques = arm["X_train"], arm["Y_train"]
    for method, m in (("sod", 2048), ("hybrid", 512), ("patches", 128), ("default", None)):
        one, seven = (
            np.median([[s["learn_s"] + s["train_s"], s["train_s"]] for s in runs], 0)
            for runs in (
                [gpx.fit(x, y, method, m, seed, shared=True).seconds for seed in range(3)]
                for y in (torques[:, 0], torques)
            )
        )
        yield f"seven shared torques / one, {method}: whole fit", seven[0] / one[0], 1.5
        if m:  # the default may choose different predictors, and neighbours need no training
            yield f"seven shared torques / one, {method}: training alone", seven[1] / one[1], 1.5
    (own, gap), (peer, _) = (_process(["branin.py", library]) for library in ("gpx", "sklearn"))
    yield f"50 steps on Branin, {own:.3g} s / scikit-learn's {peer:.3g} s", own / peer, 1
    yield "its distance from the minimum", gap, 0.01


def main(_: list[str]) -> int:
    return limits.check([starting, learning, hard, posterior], PARTS.value)


if __name__ == "__main__":
    app.run(main)
