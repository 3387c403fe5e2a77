"""Uses a default model in a forked worker, after the main thread has ended, and at exit.

`test_workers.py` runs this as a script. Each line of output is a JSON pair of a name and a result.
"""

import atexit
import json
import multiprocessing
import pickle
import tempfile
import threading

import numpy as np

import gpx

X = np.random.default_rng(0).uniform(0, 6, (60, 2))
Y = np.sin(X[:, 0])
MODEL = gpx.fit(X, Y)
PARAMS = gpx.Params(np.zeros(2), 0.0, -1.0)
PREDICTOR = gpx.predictor(MODEL)


def saved_and_loaded(model):
    with tempfile.TemporaryDirectory() as folder:
        gpx.save(model, f"{folder}/model.npz")
        return gpx.load(f"{folder}/model.npz")


VERBS = {
    "print": repr,
    "html": lambda model: model._repr_html_(),
    "save and load": lambda model: saved_and_loaded(model).n_train,
    "pickle": lambda model: pickle.loads(pickle.dumps(model)).n_train,
    "log_likelihood": lambda model: model.log_likelihood,
    "fit": lambda _: gpx.fit(X, Y),
    "predict": lambda model: gpx.predict(model, X),
    "distribution": lambda model: gpx.distribution(model, X),
    "sample": lambda model: gpx.sample(model, X, 2),
    "covariance": lambda model: gpx.covariance(model, X),
    "components": lambda model: gpx.components(model, X),
    "update": lambda model: gpx.update(model, X, Y),
    "cross_validate": gpx.cross_validate,
    "importance": gpx.importance,
    "plot": lambda model: gpx.plot(model, X, Y),
    "predictor": gpx.predictor,
    "an earlier predictor": lambda _: PREDICTOR(X),
    "sweep": lambda _: gpx.sweep(gpx.Dataset("sine", X[:40], Y[:40], X[40:], Y[40:]), "sod", 8),
    "maximise": lambda _: gpx.maximise(lambda value: -(value**2), 1.0),
    "check": lambda _: gpx.kernels.check(gpx.kernels.se_ard),
    "a pure function": lambda _: gpx.exact.train(PARAMS, X, Y),
}


def outcome(verb, model=MODEL):
    try:
        return str(VERBS[verb](model))
    except RuntimeError as error:
        return str(error)


def report(name, result):
    print(json.dumps([name, result]), flush=True)


def report_error(name, model):
    report(name, float(np.abs(gpx.predict(model, X).mean - Y).max()))


def outlive_main_thread():
    threading.main_thread().join()
    gpx.runtime.forget_programs()  # so that compiling is tested too
    report_error("after the main thread", gpx.update(MODEL, X[:1], Y[:1]))


report_error("with jit disabled", MODEL)
with multiprocessing.get_context("fork").Pool(1) as pool:
    # A worker may inherit the model, or be sent it.
    inherited = {verb: pool.apply_async(outcome, (verb,)).get(20) for verb in VERBS}
    sent = {verb: pool.apply_async(outcome, (verb, MODEL)).get(20) for verb in VERBS}
assert inherited == sent
report("forked", inherited)
atexit.register(report_error, "at exit", MODEL)
threading.Thread(target=outlive_main_thread).start()
