"""A loop in JAX's own operations, for a program that was traced with kernels and runs elsewhere."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..graph import COMPARISONS, FUNCTIONS, Node, Value, ancestry
from .loop import Loop, Port, entries_of

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(lax, name) for name in FUNCTIONS if name != "fmod"},
    **{name: getattr(lax, name) for name in ("add", "sub", "mul", "div", "neg", "max", "min")},
    **{name: getattr(lax, name) for name in ("sqrt", "floor", "ceil", *COMPARISONS)},
    **{"and": operator.and_, "or": operator.or_, "xor": operator.xor},
    **{"fmod": lax.rem, "fabs": lax.abs, "rint": jnp.rint, "where": jnp.where},
    **{"ashr": lax.shift_right_arithmetic, "shl": lax.shift_left},
    "copy": lambda x: x,
    "lookup": lambda index, table: jnp.asarray(table)[index],
}


def _computed(values: Iterable[Value], known: dict[Node, Any]) -> list[Array]:
    """These values. What they need is added to `known`."""
    values = list(values)

    def read(value: Value) -> Any:
        return known[value] if isinstance(value, Node) else value

    for node in ancestry(values):
        if node in known:
            continue
        if node.op in ("convert", "view"):
            cast = lax.convert_element_type if node.op == "convert" else lax.bitcast_convert_type
            known[node] = cast(read(node.args[0]), node.dtype)
        else:
            known[node] = _OPERATIONS[node.op](*map(read, node.args))
    return [jnp.asarray(read(value), value.dtype) for value in values]


def _entries(ports: Iterable[Port], arrays: Iterable[Array]) -> dict[Node, Array]:
    return {
        node: entry
        for port, array in zip(ports, arrays, strict=True)
        for node, entry in zip(port.entries, jnp.unstack(array.ravel()), strict=True)
    }


def _arrays(ports: Iterable[Port], known: dict[Node, Any]) -> list[Array]:
    return [
        jnp.array(_computed(port.entries, known), port.dtype).reshape(port.shape) for port in ports
    ]


def _one(loop: Loop, arrays: Sequence[Array]) -> list[Array]:
    def only(per_step: bool, ports: Sequence[Port], parts: Sequence[Any]) -> list[Any]:
        return [part for port, part in zip(ports, parts, strict=True) if port.per_step == per_step]

    inputs, outputs, stepped = loop.inputs, loop.outputs, []
    known = _entries(only(False, inputs, inputs), only(False, inputs, arrays))
    if loop.length:
        carried = loop.needs()[1]
        needed = ancestry([*entries_of(outputs, True), *(c.next for c in carried)])
        varying = loop.varying(ancestry(needed, of_derivatives=True))
        _computed((node for node in needed if node not in varying), known)

        def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
            now = known | _entries(only(True, inputs, inputs), rows)
            now |= {c.now: value for c, value in zip(carried, carry, strict=True)}
            return _computed((c.next for c in carried), now), _arrays(
                only(True, outputs, outputs), now
            )

        firsts, rows = _computed((c.first for c in carried), known), only(True, inputs, arrays)
        lasts, stepped = lax.scan(step, firsts, rows, loop.length, loop.reverse)
        known |= {c.last: value for c, value in zip(carried, lasts, strict=True)}
    results = {False: iter(_arrays(only(False, outputs, outputs), known)), True: iter(stepped)}
    return [next(results[port.per_step]) for port in outputs]


def run(loop: Loop, arrays: Sequence[Array], batch: tuple[int, ...]) -> list[Array]:
    """Each array has the leading axes `batch`, or some of length one in their place."""
    if not batch:
        return _one(loop, arrays)
    axes = [0 if len(array) == batch[0] else None for array in arrays]
    arrays = [array if axis == 0 else array[0] for array, axis in zip(arrays, axes, strict=True)]
    return jax.vmap(lambda members: run(loop, members, batch[1:]), (axes,), axis_size=batch[0])(
        arrays
    )
