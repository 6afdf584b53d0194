"""What each JAX primitive does to an array that is held as separate scalars."""

import functools
import operator
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import jax
import numpy as np
from jax import lax

from . import graph

Entries = np.ndarray
"""An object array. Each entry is a traced scalar, a graph's node, or a known NumPy scalar."""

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
    *["acos", "acosh", "asin", "asinh", "atanh", "fmuladd", "polynomial"],
    *["digamma", "erf", "erfc", "exp", "exp2", "expm1", "lgamma", "log", "log1p", "logistic"],
    *["cospi", "log2", "one_minus_square", "sinpi", "shift_right_arithmetic"],
    *["cbrt", "integer_pow", "pow", "rsqrt", "sqrt", "square"],
    *["add", "add_any", "sub", "mul", "div", "select_n"],
    *["convert_element_type", "bitcast_convert_type"],
}


def is_known(entry: Any) -> bool:
    return isinstance(entry, np.generic)


def boxed(entries: Sequence[Any], shape: tuple[int, ...]) -> Entries:
    box = np.empty(len(entries), dtype=object)
    for i, entry in enumerate(entries):
        box[i] = entry
    return box.reshape(shape)


class _Parameters(dict):
    def __missing__(self, name: str) -> Any:
        raise graph.Unsupported(f"an operation that in this version of JAX has no `{name}`")


def parameters(equation: Any) -> dict[str, Any]:
    """JAX is free to change its operations' parameters, and that should cost only time."""
    return _Parameters(equation.params)


def bind(equation: Any, *operands: Any) -> Any:
    params = equation.primitive.get_bind_params(equation.params)
    return equation.primitive.bind(*operands, **params)


def as_known(equation: Any, *operands: Any) -> list[np.ndarray]:
    """An equation's results for operands that are known, even while a program is traced."""
    with jax.ensure_compile_time_eval():
        results = bind(equation, *operands)
    return [*map(np.asarray, results if equation.primitive.multiple_results else [results])]


def _are_traced(*entries: Any) -> bool:
    return any(isinstance(entry, jax.Array) for entry in entries)


def _is(entry: Any, value: int) -> bool:
    return is_known(entry) and bool(entry == value)


def _add(a: Any, b: Any) -> Any:
    if _is(a, 0) or _is(b, 0):
        return b if _is(a, 0) else a
    return lax.add(a, b) if _are_traced(a, b) else a + b


def _subtract(a: Any, b: Any) -> Any:
    if _is(b, 0):
        return a
    return lax.sub(a, b) if _are_traced(a, b) else a - b


def _multiply(a: Any, b: Any) -> Any:
    if _is(a, 0) or _is(b, 1):
        return a
    if _is(b, 0) or _is(a, 1):
        return b
    return lax.mul(a, b) if _are_traced(a, b) else a * b


_ARITHMETIC = {"add": _add, "add_any": _add, "sub": _subtract, "mul": _multiply}


def _extreme(traced: Callable[..., Any], pick: Callable[..., Any], entries: Entries) -> Any:
    if _are_traced(*entries):
        return functools.reduce(traced, entries)
    return graph.extreme_of(pick, list(entries))


_REDUCTIONS: dict[str, Callable[[Entries], Any]] = {
    "reduce_sum": functools.partial(functools.reduce, _add),
    "reduce_prod": functools.partial(functools.reduce, _multiply),
    "reduce_and": functools.partial(functools.reduce, operator.and_),
    "reduce_or": functools.partial(functools.reduce, operator.or_),
    "reduce_max": functools.partial(_extreme, lax.max, graph.maximum),
    "reduce_min": functools.partial(_extreme, lax.min, graph.minimum),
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


def tabulate(shape: tuple[int, ...], entry: Callable[[tuple[int, ...]], Any]) -> Entries:
    result = np.empty(shape, dtype=object)
    for index in np.ndindex(shape):
        result[index] = entry(index)
    return result


def _reduce(combine: Callable[[Entries], Any], x: Entries, axes: tuple[int, ...]) -> Entries:
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    x = x.transpose([*kept, *axes]).reshape([*(x.shape[axis] for axis in kept), -1])
    return tabulate(x.shape[:-1], lambda index: combine(x[index]))


def _dot_general(shape: tuple[int, ...], a: Entries, b: Entries, dimensions: Any) -> Entries:
    def arranged(x: Entries, contracted: Any, batch: Any) -> Entries:
        free = [axis for axis in range(x.ndim) if axis not in (*contracted, *batch)]
        sizes = [int(np.prod([x.shape[i] for i in axes])) for axes in (batch, free, contracted)]
        return x.transpose([*batch, *free, *contracted]).reshape(sizes)

    (a_contracted, b_contracted), (a_batch, b_batch) = dimensions
    a, b = arranged(a, a_contracted, a_batch), arranged(b, b_contracted, b_batch)
    return tabulate(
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


def _updated(x: Entries, update: Entries, starts: Any) -> Entries | None:
    if (window := _window(result := x.copy(), starts, update.shape)) is None:
        return None
    window[...] = update
    return result


def _running_sum(x: Entries, params: dict[str, Any]) -> Entries:
    order = slice(None, None, -1 if params["reverse"] else 1)
    rows = np.moveaxis(x, params["axis"], -1)[..., order]
    sums = [total for row in rows.reshape(-1, rows.shape[-1]) for total in accumulate(row, _add)]
    return np.moveaxis(boxed(sums, rows.shape)[..., order], -1, params["axis"])


def _cholesky(x: Entries) -> Entries | None:
    if x.ndim != 2 or _are_traced(*x.flat):
        return None
    factor = boxed([x[0, 0].dtype.type(0)] * x.size, x.shape)
    for j in range(len(x)):
        column = [x[i, j] - sum(factor[i, :j] * factor[j, :j]) for i in range(j, len(x))]
        factor[j, j] = graph.apply("sqrt", column[0])
        factor[j + 1 :, j] = boxed([entry * (1 / factor[j, j]) for entry in column[1:]], (-1,))
    return factor


def _triangular_solve(a: Entries, b: Entries, params: dict[str, Any]) -> Entries | None:
    if a.ndim != 2 or b.ndim > 2 or _are_traced(*a.flat, *b.flat):
        return None
    is_flipped = params["transpose_a"] == params["left_side"]
    a, rows = a.T if is_flipped else a, (b if params["left_side"] else b.T).reshape(len(a), -1)
    order, solved = range(len(a))[:: 1 if params["lower"] != is_flipped else -1], rows.copy()
    for count, i in enumerate(order):
        scale = 1 if params["unit_diagonal"] else 1 / a[i, i]
        for j, value in enumerate(rows[i]):
            solved[i, j] = (value - sum(a[i, k] * solved[k, j] for k in order[:count])) * scale
    return (solved if params["left_side"] else solved.T).reshape(b.shape)


def _indexed(equation: Any, x: Entries, indices: Entries, *updates: Entries) -> Entries | None:
    """With known indices, the same operation on the entries' numbers says where each one goes."""
    if not all(map(is_known, indices.flat)) or x.size > 2**20:
        return None
    aval, places = equation.invars[0].aval, indices.astype(equation.invars[1].aval.dtype)
    if aval.dtype.kind != "f":
        return None
    numbers = np.arange(x.size, dtype=aval.dtype).reshape(x.shape)
    if equation.primitive.name == "scatter-add":
        result = x.copy()
        for i, update in enumerate(updates[0].flat):
            one = (np.arange(updates[0].size) == i).astype(aval.dtype).reshape(updates[0].shape)
            for at in map(tuple, np.argwhere(as_known(equation, 0 * numbers, places, one)[0])):
                result[at] = _add(result[at], update)
        return result
    later = [x.size + np.arange(u.size, dtype=aval.dtype).reshape(u.shape) for u in updates]
    if not np.isfinite(found := as_known(equation, numbers, places, *later)[0]).all():
        return None
    if equation.params.get("fill_value") is not None and np.isfinite(equation.params["fill_value"]):
        return None
    sources = np.concatenate([part.ravel() for part in (x, *updates)])
    return sources[found.astype(int).ravel()].reshape(found.shape)


_INDEXED = ("gather", "scatter", "scatter-add")

# Each takes the result's abstract value, the operands and the primitive's parameters.
_STRUCTURAL: dict[str, Callable[[Any, list[Entries], dict[str, Any]], Any]] = {
    "broadcast_in_dim": lambda out, x, p: _broadcast(out.shape, x[0], p["broadcast_dimensions"]),
    "cholesky": lambda out, x, p: _cholesky(x[0]),
    "concatenate": lambda out, x, p: np.concatenate(x, p["dimension"]),
    "copy": lambda out, x, p: x[0],
    "cumsum": lambda out, x, p: _running_sum(x[0], p),
    "dot_general": lambda out, x, p: (
        _dot_general(out.shape, x[0], x[1], p["dimension_numbers"])
        if out.dtype != bool
        and all(entry.dtype == out.dtype for operand in x for entry in operand.flat)
        else None
    ),
    "dynamic_slice": lambda out, x, p: _window(x[0], x[1:], out.shape),
    "dynamic_update_slice": lambda out, x, p: _updated(x[0], x[1], x[2:]),
    "iota": lambda out, x, p: tabulate(out.shape, lambda i: out.dtype.type(i[p["dimension"]])),
    "pad": lambda out, x, p: _pad(out.shape, x[0], x[1], p["padding_config"]),
    "reshape": lambda out, x, p: None if p["dimensions"] else x[0].reshape(out.shape),
    "rev": lambda out, x, p: np.flip(x[0], p["dimensions"]),
    "slice": lambda out, x, p: _slice(x[0], p),
    "split": lambda out, x, p: np.split(x[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda out, x, p: x[0].reshape(out.shape),
    "stack": lambda out, x, p: np.stack(x, p["axis"]),
    "transpose": lambda out, x, p: x[0].transpose(p["permutation"]),
    "triangular_solve": lambda out, x, p: _triangular_solve(x[0], x[1], p),
    "unstack": lambda out, x, p: [
        part.reshape(out.shape) for part in np.split(x[0], x[0].shape[p["axis"]], p["axis"])
    ],
}


def apply_rule(
    equation: Any, read: Callable[[Any], Entries], bind: Callable[..., Any]
) -> list[Entries] | None:
    """The results of one equation as entries, or None if it has to run on whole arrays."""
    name = equation.primitive.name
    if all(name not in known for known in (_ELEMENTWISE, _REDUCTIONS, _STRUCTURAL, _INDEXED)):
        return None
    out, operands = equation.outvars[0].aval, [read(var) for var in equation.invars]
    if name == "bitcast_convert_type" and out.shape != operands[0].shape:
        return None
    if name in _ELEMENTWISE:
        operands = [np.broadcast_to(operand, out.shape) for operand in operands]
        with np.errstate(all="ignore"):
            return [
                tabulate(out.shape, lambda i: _scalar(equation, bind, *(x[i] for x in operands)))
            ]
    if name in _REDUCTIONS:
        return [_reduce(_REDUCTIONS[name], operands[0], equation.params["axes"])]
    if name in _INDEXED:
        result: Any = _indexed(equation, *operands)
    else:
        result = _STRUCTURAL[name](out, operands, equation.params)
    return result if result is None or equation.primitive.multiple_results else [result]
