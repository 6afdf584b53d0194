"""Systematic resampling as a kernel, since XLA's running sums and scatters are slow."""

import math

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from . import machine
from .instructions import TYPES
from .kernel import Handler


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


@jax.custom_batching.custom_vmap
def parents(
    offspring: Float[Array, "*batch n"], offset: Float[Array, "*batch"]
) -> Int[Array, "*batch n"]:
    """`offspring` are expected counts, which sum to n > 1. `offset` is uniform on [0, 1)."""
    *batch, count = offspring.shape
    version = machine.interface_version()
    name = machine.compiled(_text(math.prod(batch), count, TYPES[offspring.dtype], version))
    return jax.ffi.ffi_call(name, jax.ShapeDtypeStruct(offspring.shape, np.int32))(
        offspring, offset
    )


@parents.def_vmap
def _mapped(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    whole = (
        array if has_axis else jax.numpy.broadcast_to(array, (size, *array.shape))
        for array, has_axis in zip(arrays, is_batched, strict=True)
    )
    return parents(*whole), True
