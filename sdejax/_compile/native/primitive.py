"""A loop as one JAX operation, which can be mapped and differentiated like any other."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from . import machine, portable
from .kernel import kernel_text
from .loop import Derivative, Loop, entries_of

_loop = Primitive("sdejax_loop")
_loop.multiple_results = True


def run(loop: Loop | Derivative, arrays: Sequence[Any], batch: tuple[int, ...] = ()) -> list[Array]:
    """Each array has the leading axes `batch`, or some of length one in their place."""
    return _loop.bind(*arrays, loop=loop, batch=batch) if loop.outputs else []


@_loop.def_abstract_eval
def _shapes(*_: Any, loop: Loop | Derivative, batch: tuple[int, ...]) -> list[Any]:
    length = (loop.loop if isinstance(loop, Derivative) else loop).length
    return [
        jax.core.ShapedArray((*batch, *[length] * port.per_step, *port.shape), port.dtype)  # pyright: ignore[reportAttributeAccessIssue]
        for port in loop.outputs
    ]


def _call(*arrays: Array, loop: Loop | Derivative, batch: tuple[int, ...]) -> Any:
    results = [jax.ShapeDtypeStruct(s.shape, s.dtype) for s in _shapes(loop=loop, batch=batch)]
    if not (members := math.prod(batch)):
        return [jnp.zeros(result.shape, result.dtype) for result in results]
    width = min(machine.vector_width(), 2 ** int(math.log2(members)))
    shapes, version = [array.shape[: len(batch)] for array in arrays], machine.interface_version()
    name = machine.compiled(kernel_text(loop.plain, batch, shapes, width, version))
    return jax.ffi.ffi_call(name, results)(*arrays)


def _anywhere(*arrays: Array, loop: Loop | Derivative, batch: tuple[int, ...]) -> list[Array]:
    return portable.run(loop.plain, arrays, batch)


def register_lowerings(
    primitive: Primitive, by_kernel: Callable[..., Any], anywhere: Callable[..., Any]
) -> None:
    """An exported program may run in another process, which has none of our kernels."""

    def for_cpu(context: Any, *args: Any, **params: Any) -> Any:
        function = anywhere if context.module_context.lowering_parameters.for_export else by_kernel
        return mlir.lower_fun(function, primitive.multiple_results)(context, *args, **params)

    primitive.def_impl(
        lambda *args, **params: jax.jit(functools.partial(by_kernel, **params))(*args)
    )
    mlir.register_lowering(primitive, mlir.lower_fun(anywhere, primitive.multiple_results))
    mlir.register_lowering(primitive, for_cpu, platform="cpu")


def _mapped(
    arrays: Sequence[Array], axes: Sequence[int | None], *, loop: Any, batch: tuple[int, ...]
) -> tuple[list[Array], list[int]]:
    arrays = [
        jnp.expand_dims(array, 0) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, axes, strict=True)
    ]
    size = next(len(array) for array, axis in zip(arrays, axes, strict=True) if axis is not None)
    results = run(loop, arrays, (size, *batch))
    return results, [0] * len(results)


def _zero_like(array: Any) -> Any:
    return ad.Zero(jax.typeof(array).to_tangent_aval())


def _tangent(
    arrays: Sequence[Array], changes: Sequence[Any], *, loop: Any, batch: tuple[int, ...]
) -> tuple[list[Array], list[Any]]:
    is_changed = [not isinstance(change, ad.Zero) for change in changes]
    derivative, count = Derivative(loop.plain, is_changed), len(loop.outputs)
    results = run(derivative.keeping, arrays, batch)
    given = [change for change in changes if not isinstance(change, ad.Zero)]
    found = iter(run(derivative, [*arrays, *results[count:], *given], batch))
    pairs = zip(results, derivative.moves, strict=False)
    return results[:count], [
        next(found) if moves else _zero_like(result) for result, moves in pairs
    ]


def _transposed(weights: Sequence[Any], *arrays: Any, loop: Any, batch: tuple[int, ...]) -> list:
    count = len(arrays) - len(loop.changed)
    if not (given := [weight for weight in weights if not isinstance(weight, ad.Zero)]):
        return [None] * len(arrays)
    backward = loop.transposed([not isinstance(weight, ad.Zero) for weight in weights])
    gradients = []
    for gradient, change in zip(
        run(backward, [*arrays[:count], *given], batch), arrays[count:], strict=True
    ):
        if not ad.is_undefined_primal(change):
            gradients.append(None)
            continue
        shared = tuple(i for i, size in enumerate(batch) if change.aval.shape[i] != size)
        gradients.append(gradient.sum(shared, keepdims=True) if shared else gradient)
    return [None] * count + gradients


def pruned(loop: Loop, is_used: Sequence[bool]) -> tuple[Loop, list[bool]]:
    """With only these outputs; and which inputs it still reads."""
    outputs = [port for port, used in zip(loop.outputs, is_used, strict=True) if used]
    loop = dataclasses.replace(loop, outputs=outputs)
    nodes, carried = loop.needs(of_derivatives=True)
    needed = set(nodes)
    is_read = [not needed.isdisjoint(entries_of([port])) for port in loop.inputs]
    inputs = [port for port, read in zip(loop.inputs, is_read, strict=True) if read]
    return dataclasses.replace(loop, inputs=inputs, carried=carried), is_read


def _without_dead_results(is_used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = next(part for part in rest if isinstance(part, JaxprEqn))  # its place varies
    loop = equation.params["loop"]
    if not any(is_used):
        return [False] * len(equation.invars), None
    if isinstance(loop, Derivative):  # it may yet be transposed
        return [True] * len(equation.invars), equation
    loop, is_read = pruned(loop, is_used)
    return is_read, equation.replace(
        invars=[var for var, read in zip(equation.invars, is_read, strict=True) if read],
        outvars=[var for var, used in zip(equation.outvars, is_used, strict=True) if used],
        params={**equation.params, "loop": loop},
    )


register_lowerings(_loop, _call, _anywhere)
batching.primitive_batchers[_loop] = _mapped
ad.primitive_jvps[_loop] = _tangent
ad.primitive_transposes[_loop] = _transposed
partial_eval.dce_rules[_loop] = _without_dead_results
