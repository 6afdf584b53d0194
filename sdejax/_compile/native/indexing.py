"""Indices that are only known as a kernel runs: in a covariate's table, or a vector of rates."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..graph import Node, Unsupported, Value, apply, cast, maximum, minimum, where
from ..scalar_rules import Entries, as_known, is_known, parameters, tabulate

_MOST_CHOICES = 64  # among values that are not constants, as each costs a comparison


def one_of(which: Value, *cases: Value) -> Value:
    """An index past either end takes that end."""
    if which.dtype == bool:
        return where(which, cases[1], cases[0])
    which = minimum(maximum(which, which.dtype.type(0)), which.dtype.type(len(cases) - 1))
    if not isinstance(which, Node):
        return cases[which]
    if all(map(is_known, cases)) and cases[0].dtype != bool:
        return which.graph.node("lookup", (which, np.array(cases)), cases[0].dtype)
    if len(cases) > _MOST_CHOICES:
        raise Unsupported("an index into a long array")
    return functools.reduce(
        lambda other, i: where(apply("eq", which, i), cases[i], other),
        range(1, len(cases)),
        cases[0],
    )


def window(x: Entries, starts: Sequence[Value], shape: tuple[int, ...]) -> Entries:
    def entry(x: Entries, axis: int, at: tuple[int, ...]) -> Value:
        places = slice(at[axis], at[axis] + x.shape[axis] - shape[axis] + 1)
        return one_of(starts[axis], *x[(*at[:axis], places, *at[axis + 1 :])])

    for axis in range(x.ndim):
        x = tabulate((*shape[: axis + 1], *x.shape[axis + 1 :]), functools.partial(entry, x, axis))
    return x


def gathered(equation: Any, x: Entries, indices: Entries) -> Entries:
    params, numbers = parameters(equation), parameters(equation)["dimension_numbers"]
    if numbers.operand_batching_dims:
        raise Unsupported("a batch of tables")
    shape, sizes = equation.outvars[0].aval.shape, params["slice_sizes"]
    result = np.empty(shape, object)
    by_index = np.moveaxis(result, numbers.offset_dims, range(-len(numbers.offset_dims), 0))
    for at in np.ndindex(indices.shape[:-1]):
        given = dict(zip(numbers.start_index_map, indices[at], strict=True))
        found = window(x, [given.get(axis, np.int32(0)) for axis in range(x.ndim)], sizes)
        for axis, start in given.items() if params["mode"].name == "FILL_OR_DROP" else ():
            inside = (start >= 0) & (start <= x.shape[axis] - sizes[axis])
            for place in np.ndindex(found.shape):
                found[place] = where(inside, found[place], params["fill_value"])
        by_index[(*at, ...)] = found.reshape(by_index.shape[len(at) :])
    return result


def searched(equation: Any, table: Entries, values: Entries) -> Entries:
    """`searchsorted`, by bisection."""
    out, (ordered, sought) = equation.outvars[0].aval, (var.aval for var in equation.invars)
    # Under `vmap` the result's axes may be in another order than the values'.
    if table.ndim != 1 or values.ndim > 1 or not table.size or ordered.dtype != sought.dtype:
        raise Unsupported("a search in a batch of tables")
    # The side is not among the equation's parameters, but a tie shows it.
    is_right = as_known(equation, *(np.zeros(a.shape, a.dtype) for a in (ordered, sought)))[0].any()

    def place(value: Value) -> Value:
        count = out.dtype.type(0)
        for power in reversed(range(len(table).bit_length())):
            more = count + 2**power
            knot = one_of(more - 1, *table)
            is_before = (knot <= value if is_right else knot < value) | apply("ne", value, value)
            count = where(is_before & (more <= len(table)), more, count)
        return count

    return tabulate(values.shape, lambda at: place(values[at]))


def truncated(value: Value, dtype: np.dtype) -> Value:
    """A float as an integer. LLVM leaves that undefined out of range, where XLA saturates."""
    limits, bound = np.iinfo(dtype), 2.0 ** (np.iinfo(dtype).bits - 1)
    inside = cast(where(apply("fabs", value) < bound, value, 0), dtype)
    return where(value >= bound, limits.max, where(value <= -bound, limits.min, inside))
