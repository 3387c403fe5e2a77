"""A call that is compiled with float64 on, inside a program that has it off.

`jax.enable_x64` covers only tracing. JAX lowers the program later, outside that context, and the
rules of some operations, such as argmin and scatter, then mix 32 and 64 bits and fail. So the call
is a primitive, whose own lowering rule enters the context again.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

_call = Primitive("float64_call")
_call.multiple_results = True


@_call.def_impl
def _run(*arrays: Array, function: Callable[..., list[Array]], shapes: Sequence) -> list[Array]:
    with jax.enable_x64():
        return function(*arrays)


@_call.def_abstract_eval
def _result_types(*arrays: Any, function: Callable, shapes: Sequence) -> list:
    return [jax.core.ShapedArray(result.shape, result.dtype) for result in shapes]


def _lower(context: Any, *arrays: Any, function: Callable, shapes: Sequence) -> Any:
    with jax.enable_x64():
        return mlir.lower_fun(function, multiple_results=True)(context, *arrays)


mlir.register_lowering(_call, _lower)


def float64_call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Returns `function(*arguments)`, computed with float64 on.

    The arguments and results must have at most 32 bits. The call has no rules for `vmap` or for
    derivatives, so its caller must give its own.
    """
    arrays, structure = jax.tree.flatten(arguments)

    @jax.jit  # one trace then serves both `eval_shape` and the lowering
    def of_arrays(*arrays: Array) -> PyTree:
        return function(*jax.tree.unflatten(structure, arrays))

    with jax.enable_x64():
        shapes, result_structure = jax.tree.flatten(jax.eval_shape(of_arrays, *arrays))
    results = _call.bind(
        *arrays, function=lambda *arrays: jax.tree.leaves(of_arrays(*arrays)), shapes=tuple(shapes)
    )
    return jax.tree.unflatten(result_structure, results)
