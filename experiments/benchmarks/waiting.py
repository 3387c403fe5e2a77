"""How long does a notebook user wait for gpx, beside scikit-learn?

Each part is a function below, whose docstring says what it measures. The script prints a table for
each, and exits with 1 if a figure is over its limit.

    python experiments/benchmarks/waiting.py --parts=starting,hard

It needs scikit-learn and psutil. All but `starting` and `hard` also need the named data sets.
"""

import tempfile

import jax
import numpy as np
import scipy.io
from absl import app, flags
from jaxtyping import Float

import gpx
import hard_functions
import limits
from gpx.harness.data import sources
from limits import Figure, Figures, Finished

PARTS = flags.DEFINE_list(
    "parts", "starting,learning,optimisers,hard,posterior", "The checks to run."
)

_DATASETS = ("kin40k", "pol", "elevators", "protein", "power", "sarcos_ias", "terrain", "synth8")
_SAME_LIKELIHOOD = 0.1  # nats

# Programs for new processes. The first two define fit(n), which the next three call.
_DATA = """
import time
import numpy as np
x = np.random.default_rng(0).uniform(0, 6, (400, 3))
y = np.sin(x).prod(1) + 0.05 * np.random.default_rng(1).normal(size=400)
"""
_WITH_GPX = f"""{_DATA}
import gpx
def fit(n):
    gpx.predict(gpx.fit(x[:n], y[:n], "full"), x[-50:])
"""
_WITH_SKLEARN = f"""{_DATA}
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
kernel = 1.0 * kernels.RBF(np.ones(3)) + kernels.WhiteKernel(0.06)
def fit(n):
    model = GaussianProcessRegressor(kernel, normalize_y=True).fit(x[:n], y[:n])
    model.predict(x[-50:], return_std=True)
"""
_25_FITS = """
for n in range(150, 175):
    fit(n)
"""
_TIME_OF_FIRST_FIT = """
gpx.fit, gpx.predict  # these are imported on first use, which is not to be timed
began = time.time()
fit({rows})
print(time.time() - began)
"""
_MEGABYTES_OF_200_SIZES = """
import psutil
fit(99)
before = psutil.Process().memory_info().rss
for n in range(100, 300):
    fit(n)
print((psutil.Process().memory_info().rss - before) / 1e6)
"""
_DRAWS = """
import time
import gpx
from peers import work
data = gpx.load_dataset("heaton")
model = gpx.fit(data.x_train, data.y_train)
predict = gpx.predict  # imported on first use
began = time.time()
predict(model, data.x_test)
predict_s = time.time() - began
began = time.time()
gpx.sample(model, data.x_test, 10)
print(predict_s, time.time() - began, work.peak_gigabytes())
"""


def _run_cold(*arguments: str) -> Finished:
    """Runs Python in a new process, with an empty cache of compiled programs."""
    with tempfile.TemporaryDirectory() as cache:
        return limits.run_python(*arguments, cache=cache)


def _seconds_in_turns(*programs: str) -> Float[np.ndarray, "turns programs"]:
    """Times each program three times. They take turns, so that a slow period falls on all."""
    return np.array([[_run_cold("-c", code).seconds for code in programs] for _ in range(3)])


def starting() -> Figures:
    """Measures imports, first fits, and the memory that fits of many different sizes take."""
    seconds = _seconds_in_turns(_WITH_GPX + _25_FITS, _WITH_SKLEARN + _25_FITS)
    own_s, peer_s = np.median(seconds, axis=0)
    what = f"25 fits in a new process, {own_s:.3g} s / scikit-learn's {peer_s:.3g} s"
    yield Figure(what, own_s / peer_s, limit=1)

    for rows in (150, 400):
        code = _WITH_GPX + _TIME_OF_FIRST_FIT.format(rows=rows)
        with tempfile.TemporaryDirectory() as cache:
            (cold_s,) = limits.run_python("-c", code, cache=cache).numbers
            (warm_s,) = limits.run_python("-c", code, cache=cache).numbers
        what = f"a first fit on {rows} rows, warm {warm_s:.2g} s / cold {cold_s:.2g} s"
        yield Figure(what, warm_s / cold_s, limit=0.25)

    (megabytes,) = _run_cold("-c", _WITH_GPX + _MEGABYTES_OF_200_SIZES).numbers
    yield Figure("MB added by 200 sizes", megabytes, limit=300)

    seconds = _seconds_in_turns("import jax", "import gpx", "from gpx import fit, predict")
    jax_s, gpx_s, with_functions_s = seconds.min(axis=0)
    yield Figure("import gpx / import jax", gpx_s / jax_s, limit=1.15)
    yield Figure("importing fit and predict too / import jax", with_functions_s / jax_s, np.inf)


def _log_likelihood(
    model: gpx.Model, x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"]
) -> float:
    with jax.enable_x64():
        return float(gpx.exact.log_marginal_likelihood(model.params, x, y - y.mean()))


def _random_rows(name: str, count: int) -> tuple[Float[np.ndarray, "n D"], Float[np.ndarray, " n"]]:
    """Returns the inputs and targets of so many training rows of a named data set."""
    data = gpx.load_dataset(name)
    rows = np.random.default_rng(0).permutation(len(data.y_train))[:count]
    return data.x_train[rows], data.y_train[rows]


def learning() -> Figures:
    """Compares the time to learn on 2,048 rows from gpx's screened start and from the authors'."""
    screened_total_s = 0.0
    authors_total_s = 0.0
    for name in _DATASETS:
        x, y = _random_rows(name, 2048)
        screened = gpx.fit(x, y, "full", start="screened")
        authors = gpx.fit(x, y, "full", start="authors")

        gain = _log_likelihood(screened, x, y) - _log_likelihood(authors, x, y)
        evaluations = f"{screened.evaluations} / {authors.evaluations} evaluations"
        yield Figure(
            f"{name}: {evaluations}, {gain:+.1f} nats; time",
            screened.seconds["learn_s"] / authors.seconds["learn_s"],
            limit=0.5 if gain > -_SAME_LIKELIHOOD else 0,  # no speed makes up for a worse optimum
        )
        screened_total_s += screened.seconds["learn_s"]
        authors_total_s += authors.seconds["learn_s"]
    what = f"all eight: {screened_total_s:.3g} s / {authors_total_s:.3g} s"
    yield Figure(what, screened_total_s / authors_total_s, limit=0.5)


def optimisers() -> Figures:
    """Compares gpx's choice of optimiser with L-BFGS alone, for an exact GP on 512 rows."""
    for name in ("power", "kin40k", "protein", "pol"):
        x, y = _random_rows(name, 512)
        chosen = gpx.fit(x, y, "full")
        lbfgs = gpx.fit(x, y, "full", optimiser="lbfgs")

        gain = _log_likelihood(chosen, x, y) - _log_likelihood(lbfgs, x, y)
        evaluations = f"{chosen.evaluations} / {lbfgs.evaluations} evaluations"
        yield Figure(
            f"{name}: {evaluations}, {gain:+.1f} nats; time",
            chosen.seconds["learn_s"] / lbfgs.seconds["learn_s"],
            limit=np.inf,
        )


def hard() -> Figures:
    """Checks that learning finds each of hard_functions.py's signals, at eight seeds."""
    for method in ("full", "default"):
        errors = [
            hard_functions.error_in_noise_stds(method, kind, seed)
            for kind in hard_functions.KINDS
            for seed in range(8)
        ]
        what = f"worst RMSE / noise of {len(errors)} hard functions, by {method}"
        yield Figure(what, max(errors), limit=1.5)


def _draws() -> Figures:
    predict_s, sample_s, gigabytes = _run_cold("-c", _DRAWS).numbers
    yield Figure("10 draws on heaton / predict", sample_s / predict_s, limit=10)
    yield Figure("peak GB of that fit, prediction and draws", gigabytes, limit=2)


def _one_more_row() -> Figures:
    n = 2000
    data = gpx.load_dataset("kin40k")
    x = data.x_train[: n + 1]
    y = data.y_train[: n + 1]
    model = gpx.fit(x[:n], y[:n], "full")
    train_s = limits.best_seconds(lambda: gpx.fit(x, y, "full", params=model.params, fixed=True))
    update_s = limits.best_seconds(lambda: gpx.update(model, x[n:], y[n:]), runs=5)
    yield Figure(f"one more row at n = {n:,} / training again", update_s / train_s, limit=0.1)


def _shared_targets() -> Figures:
    """Fits all seven of the SARCOS arm's torques with shared hyperparameters, against just one."""
    arm = scipy.io.loadmat(sources.fetch("sarcos_ias")[0])
    x = arm["X_train"]
    torques = arm["Y_train"]

    def fit_and_train_seconds(y: np.ndarray, method: str, m: int | None) -> tuple[float, float]:
        runs = [gpx.fit(x, y, method, m, seed, shared=True).seconds for seed in range(3)]
        fit_s = np.median([seconds["learn_s"] + seconds["train_s"] for seconds in runs])
        return fit_s, np.median([seconds["train_s"] for seconds in runs])

    for method, m in (("sod", 2048), ("hybrid", 512), ("patches", 128), ("default", None)):
        one_fit_s, one_train_s = fit_and_train_seconds(torques[:, 0], method, m)
        seven_fit_s, seven_train_s = fit_and_train_seconds(torques, method, m)
        what = f"seven shared torques / one, {method}"
        yield Figure(f"{what}: whole fit", seven_fit_s / one_fit_s, limit=1.5)
        # The default may choose different predictors, and neighbours need no training.
        if method != "default":
            yield Figure(f"{what}: training alone", seven_train_s / one_train_s, limit=1.5)


def _bayesian_optimisation() -> Figures:
    own = _run_cold("branin.py", "gpx")
    peer = _run_cold("branin.py", "sklearn")
    what = f"50 steps on Branin, {own.seconds:.3g} s / scikit-learn's {peer.seconds:.3g} s"
    yield Figure(what, own.seconds / peer.seconds, limit=1)
    (regret,) = own.numbers
    yield Figure("its distance from the minimum", regret, limit=0.01)


def posterior() -> Figures:
    """Measures draws, updates, several targets and Bayesian optimisation."""
    yield from _draws()
    yield from _one_more_row()
    yield from _shared_targets()
    yield from _bayesian_optimisation()


def main(_: list[str]) -> int:
    """Runs the wanted parts, and returns the exit code."""
    return limits.check([starting, learning, optimisers, hard, posterior], PARTS.value)


if __name__ == "__main__":
    app.run(main)
