"""Systematic resampling as a kernel, since XLA's running sums and scatters are slow."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching
from jaxtyping import Array, Float, Int, Scalar

from . import machine
from .instructions import TYPES
from .kernel import Handler
from .primitive import register_lowerings

_FEW = 64  # particles, for which XLA compares all pairs sooner than it scatters


def _text(filters: int, count: int, real: str, version: tuple[int, int]) -> str:
    """Each particle marks where its offspring end. The greatest mark so far is then the parent."""
    kernel = Handler(1)
    let, lines = kernel.let, kernel.lines
    total, parent = let(f"alloca {real}"), let("alloca i32")
    kernel.answer_metadata(version)
    shares, offsets, parents = kernel.buffers([real, real], ["i32"])

    def place(kind: str, array: str, index: str) -> str:
        return let(f"getelementptr {kind}, {kind}* {array}, i64 {index}")

    def load(kind: str, pointer: str) -> str:
        return let(f"load {kind}, {kind}* {pointer}")

    with kernel.counting(filters) as index:
        first = let(f"mul i64 {index}, {count}")
        weights, marks = place(real, shares, first), place("i32", parents, first)
        with kernel.counting(count) as i:
            lines.append(f"store i32 0, i32* {place('i32', marks, i)}")
        lines.append(f"store {real} {load(real, place(real, offsets, index))}, {real}* {total}")
        spare = parent  # takes the marks that fall past the end
        with kernel.counting(count - 1) as i:
            born = let(f"fadd {real} {load(real, total)}, {load(real, place(real, weights, i))}")
            lines.append(f"store {real} {born}, {real}* {total}")
            # A comparison with NaN is false, so no weight can lead outside the array.
            is_inside = let(f"fcmp olt {real} {born}, {float(count)}")
            is_inside = let(f"and i1 {is_inside}, {let(f'fcmp oge {real} {born}, 0.0')}")
            mark = place("i32", marks, let(f"fptosi {real} {born} to i64"))
            mark = let(f"select i1 {is_inside}, i32* {mark}, i32* {spare}")
            later = let(f"add i32 {let(f'trunc i64 {i} to i32')}, 1")
            lines.append(f"store i32 {later}, i32* {mark}")
        lines.append(f"store i32 0, i32* {parent}")
        with kernel.counting(count) as i:
            mark, last = load("i32", here := place("i32", marks, i)), load("i32", parent)
            is_later = let(f"icmp sgt i32 {mark}, {last}")
            last = let(f"select i1 {is_later}, i32 {mark}, i32 {last}")
            lines += [f"store i32 {last}, i32* {pointer}" for pointer in (here, parent)]
    return kernel.finished()


def _by_kernel(offspring: Float[Array, "*batch n"], offset: Float[Array, "*batch"]) -> Array:
    *batch, count = offspring.shape
    text = _text(math.prod(batch), count, TYPES[offspring.dtype], machine.interface_version())
    result = jax.ShapeDtypeStruct(offspring.shape, np.int32)
    return jax.ffi.ffi_call(machine.compiled(text), result)(offspring, offset)


def by_xla(offspring: Float[Array, " n"], offset: Scalar) -> Int[Array, " n"]:
    count = len(offspring)
    born = jnp.floor(jnp.cumsum(offspring[:-1]) + offset).astype(jnp.int32)
    if count <= _FEW:
        return (born <= jnp.arange(count)[:, None]).sum(1, dtype=jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[born].add(1, mode="drop"))


def parents(offspring: Float[Array, " n"], offset: Scalar) -> Int[Array, " n"]:
    """`offspring` are expected counts, which sum to n > 1. `offset` is uniform on [0, 1)."""
    return _parents.bind(offspring, offset)


def _mapped(arrays: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    return parents(*(batching.bdim_at_front(array, axis, size) for array, axis in pairs)), 0


_parents = Primitive("sdejax_parents")
_parents.def_abstract_eval(lambda offspring, _: offspring.update(dtype=np.dtype(np.int32)))
register_lowerings(_parents, _by_kernel, jnp.vectorize(by_xla, signature="(n),()->(n)"))
batching.primitive_batchers[_parents] = _mapped
