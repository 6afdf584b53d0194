"""What each JAX primitive does to an array that is held as separate scalars."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

Entries = np.ndarray
"""An object array. Each entry is a traced scalar, or a NumPy scalar if it is already known."""

_FOLDED: dict[str, Callable[..., Any]] = {
    "neg": operator.neg,
    "eq": operator.eq,
    "ne": operator.ne,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "max": np.maximum,
    "min": np.minimum,
}
_ELEMENTWISE = {
    *_FOLDED,
    *["abs", "ceil", "clamp", "floor", "is_finite", "rem", "round", "sign", "stop_gradient", "xor"],
    *["atan", "atan2", "cos", "cosh", "sin", "sinh", "tan", "tanh"],
    *["digamma", "erf", "erfc", "exp", "exp2", "expm1", "lgamma", "log", "log1p", "logistic"],
    *["cbrt", "integer_pow", "pow", "rsqrt", "sqrt", "square"],
    *["add", "add_any", "sub", "mul", "div", "select_n", "convert_element_type"],
}


def is_known(entry: Any) -> bool:
    return isinstance(entry, np.generic)


def _is(entry: Any, value: int) -> bool:
    return is_known(entry) and bool(entry == value)


def _add(a: Any, b: Any) -> Any:
    if _is(a, 0) or _is(b, 0):
        return b if _is(a, 0) else a
    return a + b if is_known(a) and is_known(b) else lax.add(a, b)


def _subtract(a: Any, b: Any) -> Any:
    if _is(b, 0):
        return a
    return a - b if is_known(a) and is_known(b) else lax.sub(a, b)


def _multiply(a: Any, b: Any) -> Any:
    if _is(a, 0) or _is(b, 1):
        return a
    if _is(b, 0) or _is(a, 1):
        return b
    return a * b if is_known(a) and is_known(b) else lax.mul(a, b)


_ARITHMETIC = {"add": _add, "add_any": _add, "sub": _subtract, "mul": _multiply}
_REDUCTIONS = {
    "reduce_sum": _add,
    "reduce_prod": _multiply,
    "reduce_and": lambda a, b: a & b,
    "reduce_or": lambda a, b: a | b,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
}


def _scalar(equation: Any, bind: Callable[..., Any], *entries: Any) -> Any:
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    if name in _ARITHMETIC and all(var.aval.dtype == dtype for var in equation.invars):
        return _ARITHMETIC[name](*entries)
    if name == "select_n" and is_known(entries[0]):
        return entries[1 + int(entries[0])]
    if name == "div" and (_is(entries[0], 0) or _is(entries[1], 1)):
        return entries[0]
    if all(map(is_known, entries)):
        if name in _FOLDED:
            return _FOLDED[name](*entries)
        if name == "convert_element_type":
            return entries[0].astype(dtype)
    return bind(*entries)


def _tabulate(shape: tuple[int, ...], entry: Callable[[tuple[int, ...]], Any]) -> Entries:
    result = np.empty(shape, dtype=object)
    for index in np.ndindex(shape):
        result[index] = entry(index)
    return result


def _reduce(combine: Callable[[Any, Any], Any], x: Entries, axes: tuple[int, ...]) -> Entries:
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    x = x.transpose([*kept, *axes]).reshape([*(x.shape[axis] for axis in kept), -1])
    return _tabulate(x.shape[:-1], lambda index: functools.reduce(combine, x[index]))


def _dot_general(shape: tuple[int, ...], a: Entries, b: Entries, dimensions: Any) -> Entries:
    def arranged(x: Entries, contracted: Any, batch: Any) -> Entries:
        free = [axis for axis in range(x.ndim) if axis not in (*contracted, *batch)]
        sizes = [int(np.prod([x.shape[i] for i in axes])) for axes in (batch, free, contracted)]
        return x.transpose([*batch, *free, *contracted]).reshape(sizes)

    (a_contracted, b_contracted), (a_batch, b_batch) = dimensions
    a, b = arranged(a, a_contracted, a_batch), arranged(b, b_contracted, b_batch)
    return _tabulate(
        (*a.shape[:2], b.shape[1]),
        lambda i: functools.reduce(_add, map(_multiply, a[i[0], i[1]], b[i[0], i[2]])),
    ).reshape(shape)


def _broadcast(shape: tuple[int, ...], x: Entries, dimensions: tuple[int, ...]) -> Entries:
    sizes = dict(zip(dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _pad(shape: tuple[int, ...], x: Entries, fill: Entries, config: Any) -> Entries | None:
    if any(low < 0 or high < 0 for low, high, _ in config):
        return None
    result = np.broadcast_to(fill, shape).copy()
    where = [slice(lo, n - hi, gap + 1) for (lo, hi, gap), n in zip(config, shape, strict=True)]
    result[(*where, ...)] = x
    return result


def _window(x: Entries, starts: Any, shape: tuple[int, ...]) -> Entries | None:
    if not all(is_known(start[()]) for start in starts):
        return None
    first = np.clip([int(start[()]) for start in starts], 0, np.subtract(x.shape, shape))
    return x[(*map(slice, first, first + shape), ...)]


def _slice(x: Entries, params: dict[str, Any]) -> Entries:
    strides = params["strides"] or [1] * x.ndim
    return x[(*map(slice, params["start_indices"], params["limit_indices"], strides), ...)]


# Each takes the result's abstract value, the operands and the primitive's parameters.
_STRUCTURAL: dict[str, Callable[[Any, list[Entries], dict[str, Any]], Any]] = {
    "broadcast_in_dim": lambda out, x, p: _broadcast(out.shape, x[0], p["broadcast_dimensions"]),
    "concatenate": lambda out, x, p: np.concatenate(x, p["dimension"]),
    "copy": lambda out, x, p: x[0],
    "dot_general": lambda out, x, p: (
        _dot_general(out.shape, x[0], x[1], p["dimension_numbers"])
        if all(entry.dtype == out.dtype for operand in x for entry in operand.flat)
        else None
    ),
    "dynamic_slice": lambda out, x, p: _window(x[0], x[1:], out.shape),
    "iota": lambda out, x, p: _tabulate(out.shape, lambda i: out.dtype.type(i[p["dimension"]])),
    "pad": lambda out, x, p: _pad(out.shape, x[0], x[1], p["padding_config"]),
    "reshape": lambda out, x, p: None if p["dimensions"] else x[0].reshape(out.shape),
    "rev": lambda out, x, p: np.flip(x[0], p["dimensions"]),
    "slice": lambda out, x, p: _slice(x[0], p),
    "split": lambda out, x, p: np.split(x[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda out, x, p: x[0].reshape(out.shape),
    "stack": lambda out, x, p: np.stack(x, p["axis"]),
    "transpose": lambda out, x, p: x[0].transpose(p["permutation"]),
    "unstack": lambda out, x, p: [
        part.reshape(out.shape) for part in np.split(x[0], x[0].shape[p["axis"]], p["axis"])
    ],
}


def apply_rule(
    equation: Any, read: Callable[[Any], Entries], bind: Callable[..., Any]
) -> list[Entries] | None:
    """The results of one equation as entries, or None if it has to run on whole arrays."""
    name = equation.primitive.name
    if name not in _ELEMENTWISE and name not in _REDUCTIONS and name not in _STRUCTURAL:
        return None
    out, operands = equation.outvars[0].aval, [read(var) for var in equation.invars]
    if name in _ELEMENTWISE:
        operands = [np.broadcast_to(operand, out.shape) for operand in operands]
        with np.errstate(all="ignore"):
            return [
                _tabulate(out.shape, lambda i: _scalar(equation, bind, *(x[i] for x in operands)))
            ]
    if name in _REDUCTIONS:
        return [_reduce(_REDUCTIONS[name], operands[0], equation.params["axes"])]
    result = _STRUCTURAL[name](out, operands, equation.params)
    return result if result is None or equation.primitive.multiple_results else [result]
