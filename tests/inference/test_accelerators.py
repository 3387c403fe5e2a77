"""The programs that accelerators would get, lowered from shapes alone, and which device decides."""

import math
import re
from unittest import mock

import jax
import numpy as np
import pytest
from jax.extend.mlir import ir

import gpx
from gpx.inference import experts, stochastic_trace
from gpx.inference.rows import Rows
from gpx.runtime import target, tuning
from gpx.solvers.products import cross_product
from tests import dense

pytestmark = pytest.mark.usefixtures("x64")

N = 16_384
M = 2_048
COLUMNS = 8


def shape(*sides, dtype="float64"):
    return jax.ShapeDtypeStruct(sides, dtype)


PARAMS = gpx.Params(shape(COLUMNS), shape(), shape())
X = shape(N, COLUMNS)
Y = shape(N)
POINTS = shape(M, COLUMNS)
SUBSET = shape(N // 2, dtype="int32")
EXACT_GRADIENT = jax.jit(jax.grad(gpx.exact.log_marginal_likelihood))


def assert_small_and_on_the_device(function, *arguments):
    flat = jax.jit(lambda *arguments: jax.tree.leaves(function(*arguments)))
    exported = jax.export.export(flat, platforms=["cuda", "tpu"])(*arguments)
    assert len(exported.mlir_module_serialized) < 2e6
    called = " ".join(re.findall(r"stablehlo\.\w+(?: @\w+)?", exported.mlir_module()))
    assert "stablehlo.dot_general" in called
    assert not re.search("callback|infeed|outfeed|send|recv|lapack", called)


def pure_module(module, *constants):
    def everything(params, data):
        gradient = jax.grad(module.log_marginal_likelihood)(params, *data, *constants)
        return gradient, module.predict(module.train(params, *data, *constants), data[0])

    return everything


def on_clusters(params, data):
    x, y = data
    clusters = gpx.local.partition(jax.random.key(0), x, y, 2 * M)
    gradient = jax.grad(gpx.local.log_marginal_likelihood)(params, clusters)
    posterior = gpx.local.train(params, clusters)
    return gradient, gpx.local.predict(posterior, x), experts.predict(posterior, x)


def iterative(params, data):
    """The stochastic gradient holds a whole preconditioned solve, as training does."""
    x, y, points = data
    kernel = gpx.kernels.se_ard
    estimate = stochastic_trace.estimate(kernel, params, Rows(x, y), points, jax.random.key(0))
    return estimate.gradient, cross_product(kernel, params, x, x, y)


# DTC and SoR run FITC's code. The default's programs do not grow with n, and have their own test.
METHODS = {
    "exact": (pure_module(gpx.exact), (X, Y)),
    "sod": (pure_module(gpx.sod), (X, Y, SUBSET)),
    "hybrid": (pure_module(gpx.hybrid), (X, Y, SUBSET)),
    "fitc": (pure_module(gpx.fitc), (X, Y, POINTS)),
    "vfe": (pure_module(gpx.vfe), (X, Y, POINTS)),
    "svgp": (pure_module(gpx.svgp), (X, Y, POINTS)),
    "rff": (pure_module(gpx.rff), (X, Y, POINTS)),
    "vecchia": (pure_module(gpx.vecchia, 300), (X, Y)),
    "local and experts": (on_clusters, (X, Y)),
    "pcg": (iterative, (X, Y, POINTS)),
}


@pytest.mark.parametrize("name", METHODS)
def test_gradient_training_and_prediction_are_small_programs(name):
    everything, data = METHODS[name]
    with target.known(is_cpu=False):
        assert_small_and_on_the_device(everything, PARAMS, data)


def children(operation):
    for region in operation.regions:
        for block in region.blocks:
            yield from (each.operation for each in block.operations)


def trip_count(loop):
    """Returns the bound of a counted loop. The search for a jitter has none, and runs once."""
    condition = [each.operation for each in loop.regions[0].blocks[0].operations]
    if [each.name for each in condition[:2]] != ["stablehlo.constant", "stablehlo.compare"]:
        return 1
    bound = condition[0].attributes["value"]
    return bound[0] if isinstance(bound, ir.DenseIntElementsAttr) else 1


def operations(operation, functions):
    """Counts the arithmetic of the products, factorisations and triangular solves in StableHLO."""
    if operation.name == "func.call":
        return operations(functions[operation.attributes["callee"].value], functions)
    if operation.name == "stablehlo.dot_general":
        numbers = str(operation.attributes["dot_dimension_numbers"])
        summed = re.search(r"lhs_contracting_dimensions = \[(\d*)\]", numbers)
        length = operation.operands[0].type.shape[int(summed[1])] if summed else 1
        return 2 * length * math.prod(operation.results[0].type.shape)
    if routine := re.search("cholesky|potrf|triangular_solve", name_of(operation)):
        sides = operation.results[0].type.shape
        return math.prod(sides) * sides[-1] / (1 if routine[0] == "triangular_solve" else 3)
    inside = sum(operations(each, functions) for each in children(operation))
    return inside * trip_count(operation) if operation.name == "stablehlo.while" else inside


def name_of(operation):
    is_custom = operation.name == "stablehlo.custom_call"
    return operation.attributes["call_target_name"].value if is_custom else operation.name


def lowered_operations(traced, platform):
    module = traced.lower(lowering_platforms=(platform,)).compiler_ir()
    functions = {each.attributes["sym_name"].value: each for each in children(module.operation)}
    return operations(functions["main"], functions)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_exact_gradient_takes_little_more_than_n_cubed_operations(platform):
    assert 1 < lowered_operations(EXACT_GRADIENT.trace(PARAMS, X, Y), platform) / N**3 < 1.6


def test_large_work_is_tiled_for_the_platform_that_it_is_lowered_for():
    traced = EXACT_GRADIENT.trace(PARAMS, X, Y)
    accelerators_tile = "tensor<2048x2048xf64>"
    assert accelerators_tile in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert accelerators_tile not in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert_small_and_on_the_device(EXACT_GRADIENT, PARAMS, X, Y)


def test_work_on_the_cpu_of_a_gpu_host_gets_the_cpus_sizes():
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        assert tuning.current() == tuning.ACCELERATOR
        for cpu in (jax.devices("cpu")[0], "cpu"):
            with jax.default_device(cpu):
                assert tuning.current() == tuning.CPU
        with jax.set_mesh(jax.sharding.Mesh(np.array(jax.devices("cpu")[:1]), ("own",))):
            assert tuning.current() == tuning.CPU


def test_the_accelerators_tiles_give_the_textbook_gradient(monkeypatch):
    monkeypatch.setattr(tuning, "ACCELERATOR", tuning.ACCELERATOR._replace(tile=600))
    params, x, y, _ = dense.problem(610, 3)
    with target.known(is_cpu=False):
        actual = EXACT_GRADIENT(params, x, y)
    dense.assert_close(actual, jax.jit(jax.grad(dense.exact))(params, x, y))
