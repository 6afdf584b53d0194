"""From a traced program to a loop over a graph."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .. import graph as scalars
from ..graph import (
    HELD,
    Graph,
    Node,
    Rule,
    Unsupported,
    Value,
    ancestry,
    apply,
    cast,
    where,
    with_rule,
)
from ..scalar_rules import (
    Entries,
    apply_rule,
    as_known,
    bind,
    boxed,
    is_known,
    parameters,
    tabulate,
)
from . import indexing, machine
from .instructions import TYPES
from .loop import Carried, Loop, Port, new_port
from .primitive import pruned

MOST_ENTRIES, MOST_NODES = 10_000, 25_000
"""Past these, array code compiles sooner and runs as fast."""

_LONGEST_TABLE = 50_000
_CALLS = ("jit", "closed_call", "remat2")
_EMPTY = {"reduce_sum": 0, "dot_general": 0, "reduce_or": 0, "reduce_prod": 1, "reduce_and": 1}
_RENAMED = {"add_any": "add", "rem": "fmod", "abs": "fabs"}
_PLAIN = {
    *scalars.COMPARISONS,
    *scalars.FUNCTIONS,
    *["add", "sub", "mul", "div", "neg", "and", "or", "xor", "sqrt", "fabs", "floor", "ceil"],
}


def _power(x: Value, n: int) -> Value:
    if n < 2:
        return x.dtype.type(1) if n == 0 else x if n == 1 else 1 / _power(x, -n)
    return _power(x * x, n // 2) * x if n % 2 else _power(x * x, n // 2)


def _logistic(x: Value) -> Value:
    value = 1 / (1 + apply("exp", -x))
    result = with_rule(value, Rule([x], lambda: [result * (1 - result)]))
    return result


def _clamp(low: Value, x: Value, high: Value) -> Value:
    """Unlike the greatest and least of which it is made, it has no derivative at a tie."""
    value = scalars.minimum(scalars.maximum(x, low), high)
    leads = ((low > x) & (low < high), (x > low) & (x < high), high < x)
    return with_rule(value, Rule([low, x, high], lambda: [cast(c, x.dtype) for c in leads]))


def _of_half_turns(name: str, x: Value) -> Value:
    whole = apply("rint", x)
    value = apply(name, (x - whole) * math.pi)
    return where(apply("eq", whole * 0.5, apply("floor", whole * 0.5)), value, -value)


_COMPOSED: dict[str, Callable[..., Value]] = {
    "max": scalars.maximum,
    "min": scalars.minimum,
    "clamp": _clamp,
    "not": lambda x: apply("xor", x, True if x.dtype == bool else -1),
    "sign": lambda x: with_rule(where(x > 0, 1, where(x < 0, -1, x)), HELD),
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / apply("sqrt", x),
    "exp2": lambda x: apply("exp", x * math.log(2)),
    "log2": lambda x: apply("log", x) / math.log(2),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "sinpi": functools.partial(_of_half_turns, "sin"),
    "cospi": functools.partial(_of_half_turns, "cos"),
    "is_finite": lambda x: apply("fabs", x) < np.inf,
    "stop_gradient": lambda x: with_rule(x, HELD),
    "logistic": _logistic,
    "digamma": scalars.digamma,
    "select_n": indexing.one_of,
    "polynomial": lambda x, *terms: functools.reduce(lambda y, term: y * x + term, terms[::-1]),
    "fmuladd": lambda a, b, c: a * b + c,
}


def _elementwise(equation: Any, *entries: Value) -> Value:
    name, params = (
        _RENAMED.get(equation.primitive.name, equation.primitive.name),
        parameters(equation),
    )
    dtype, first = equation.outvars[0].aval.dtype, entries[0]
    if name in _COMPOSED:
        return _COMPOSED[name](*entries)
    if name == "integer_pow":
        return _power(first, params["y"])
    if name == "convert_element_type" and dtype == np.dtype(bool):
        return apply("ne", first, 0)
    if name == "convert_element_type":
        is_cut = (dtype.kind, first.dtype.kind) == ("i", "f")
        return indexing.truncated(first, dtype) if is_cut else cast(first, dtype)
    if name == "bitcast_convert_type" and dtype.itemsize == first.dtype.itemsize:
        return cast(first, dtype, "view")
    if name == "round" and params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return apply("rint", first)
    if name == "round":
        size = apply("fabs", first)
        is_tie = apply("eq", size - apply("floor", size), 0.5)
        return with_rule(where(is_tie, first + 0.5 * first / size, apply("rint", first)), HELD)
    if name == "shift_right_arithmetic" and is_known(entries[1]):  # which reads a sign
        most = 8 * dtype.itemsize - 1
        return apply("ashr", first, entries[1] if 0 <= entries[1] <= most else most)
    if name == "fabs" and dtype.kind == "i":
        return where(first < 0, -first, first)
    if name in _PLAIN and not (name in ("div", "fmod") and dtype.kind == "i"):  # which may trap
        kind = first.dtype if name in scalars.COMPARISONS else dtype
        return apply(name, *(cast(entry, kind) for entry in entries))
    if all(map(is_known, entries)):
        return as_known(equation, *entries)[0][()]
    raise Unsupported(f"the operation `{equation.primitive.name}`")


def _check(aval: Any, most: int = MOST_ENTRIES) -> None:
    if (dtype := getattr(aval, "dtype", None)) not in TYPES:
        raise Unsupported(f"numbers of type {dtype}")
    if math.prod(aval.shape) > most:
        raise Unsupported(f"an array of over {most:,} entries")


def _known(value: Any, aval: Any) -> Entries:
    _check(aval, _LONGEST_TABLE)
    return boxed(list(np.asarray(value, aval.dtype).ravel()), aval.shape)


def _closed(graph: Graph, program: Any, args: Sequence[Entries]) -> list[Entries]:
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    if any(isinstance(const, jax.core.Tracer) for const in consts):  # pyright: ignore[reportAttributeAccessIssue]
        raise Unsupported("a function that closes over traced values")
    known = [_known(const, var.aval) for const, var in zip(consts, jaxpr.constvars, strict=True)]
    return _evaluate(graph, jaxpr, [*known, *args])


def _written_out(graph: Graph, equation: Any, args: list[Entries]) -> list[Entries]:
    """A loop within the body."""
    params = parameters(equation)
    counts: Any = params.get("num_consts"), params.get("num_carry")
    fixed, carried = map(len, params["ft_in"].unpack()[:2]) if counts[0] is None else counts
    consts, carry, xs = args[:fixed], args[fixed : fixed + carried], args[fixed + carried :]
    stacked = [np.empty(var.aval.shape, object) for var in equation.outvars[carried:]]
    if params["length"] > 64:
        raise Unsupported("a loop of over 64 steps within a step")
    for i in range(params["length"])[:: -1 if params["reverse"] else 1]:
        results = _closed(graph, params["jaxpr"], [*consts, *carry, *(x[i, ...] for x in xs)])
        carry = results[:carried]
        for whole, result in zip(stacked, results[carried:], strict=True):
            whole[i, ...] = result
    return [*carry, *stacked]


def _with_own_derivative(graph: Graph, equation: Any, args: list[Entries]) -> list[Entries]:
    if parameters(equation)["num_consts"]:
        raise Unsupported("a function that closes over traced values")
    values = _closed(graph, parameters(equation)["call_jaxpr"], args)
    floats = [i for i, var in enumerate(equation.invars) if var.aval.dtype.kind == "f"]
    places = [(i, at) for i in floats for at in np.ndindex(args[i].shape)]
    places = [(i, at) for i, at in places if not is_known(args[i][at])]
    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars]

    def tangent(primals: list[Any], changes: list[Any]) -> Any:
        def varied(*moved: Any) -> Any:
            given = dict(enumerate(primals)) | dict(zip(floats, moved, strict=True))
            return bind(equation, *given.values())

        return jax.jvp(varied, [primals[i] for i in floats], changes)[1]

    @functools.cache
    def columns() -> list[list[Entries]]:
        traced, found = jax.make_jaxpr(tangent)(shapes, [shapes[i] for i in floats]), []
        for i, at in places:
            unit = {j: _known(np.zeros(shapes[j].shape), shapes[j]) for j in floats}
            unit[i][at] = shapes[i].dtype.type(1)
            found.append(_closed(Graph(), traced, [*args, *unit.values()]))
        return found

    def entry(output: int, at: tuple[int, ...]) -> Value:
        inputs = [args[i][place] for i, place in places]
        rule = Rule(inputs, functools.cache(lambda: [column[output][at] for column in columns()]))
        return with_rule(values[output][at], rule)

    return [tabulate(value.shape, functools.partial(entry, i)) for i, value in enumerate(values)]


def _results(graph: Graph, equation: Any, read: Callable[[Any], Entries]) -> list[Entries]:
    name, params = equation.primitive.name, parameters(equation)
    args, avals = [*map(read, equation.invars)], [var.aval for var in equation.outvars]
    if params.get("name") == "searchsorted" and len(args) == 2:
        return [indexing.searched(equation, *args)]
    if name in _CALLS:
        return _closed(graph, params.get("jaxpr") or params["call_jaxpr"], args)
    if name == "scan":
        return _written_out(graph, equation, args)
    if name == "custom_jvp_call":
        return _with_own_derivative(graph, equation, args)
    if name == "optimization_barrier":
        return args
    if name == "platform_index":
        is_here = [names is None or "cpu" in names for names in params["platforms"]]
        return [_known(is_here.index(True), avals[0])]
    if name == "cond" and is_known(args[0][()]):
        return _closed(graph, params["branches"][args[0][()]], args[1:])
    if not any(aval.size for aval in avals) or (name in _EMPTY and not args[0].size):
        return [_known(np.full(aval.shape, _EMPTY.get(name, 0)), aval) for aval in avals]
    if (
        results := apply_rule(equation, read, functools.partial(_elementwise, equation))
    ) is not None:
        return results
    if name == "dynamic_slice":
        return [indexing.window(args[0], [start[()] for start in args[1:]], avals[0].shape)]
    if name == "gather":
        return [indexing.gathered(equation, *args)]
    if name.startswith("unvmap"):  # with which equinox begins such a loop
        raise Unsupported("a solver's loop, such as diffrax's")
    raise Unsupported(f"the operation `{equation.primitive.name}`")


def _needed(jaxpr: Any) -> list[Any]:
    """NumPyro traces checks of a law's arguments, such as eigenvalues, and never reads them."""
    used, equations = {var for var in jaxpr.outvars if not isinstance(var, Literal)}, []
    for equation in reversed(jaxpr.eqns):
        if used.intersection(equation.outvars):
            used.update(var for var in equation.invars if not isinstance(var, Literal))
            equations.append(equation)
    return equations[::-1]


def _evaluate(graph: Graph, jaxpr: Any, args: Sequence[Entries]) -> list[Entries]:
    """`graph` is only watched for its size."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], args, strict=True))

    def read(var: Any) -> Entries:
        return _known(var.val, var.aval) if isinstance(var, Literal) else values[var]

    for equation in _needed(jaxpr):
        for var in equation.outvars:
            _check(var.aval)
        with np.errstate(all="ignore"):
            values.update(zip(equation.outvars, _results(graph, equation, read), strict=True))
        if len(graph.nodes) > 2 * MOST_NODES:  # some are never used
            raise Unsupported(f"a step of over {MOST_NODES:,} operations")
    return [read(var) for var in jaxpr.outvars]


def _try_derivatives(nodes: Sequence[Node], order: int) -> None:
    """A function's own rule is read only when needed, and may hold what no kernel can."""
    for _ in range(order):
        partials = [each for node in nodes if node.rule for each in node.rule.partials()]
        nodes = ancestry(partials, of_derivatives=True)


def as_loop(
    traced: Any, carry: Sequence[Any], xs: Sequence[Any], reverse: bool
) -> tuple[Loop, list[Any]]:
    """The loop of a body that takes `carry` and one row of `xs`; and the arrays that it reads.

    Its outputs are the last carry, and then what the steps give. With no `xs`, it has no steps.
    """
    jaxpr, graph, ports, arrays, args = traced.jaxpr, Graph(), [], [], []
    length = len(xs[0]) if xs else 0
    if jaxpr.effects:
        raise Unsupported("a side effect, such as printing")

    def port(array: Any, aval: Any, per_step: bool = False) -> Entries:
        _check(aval)
        ports.append(new_port(graph, aval.shape, aval.dtype, per_step))
        arrays.append(array)
        return boxed(ports[-1].entries, aval.shape)

    def given(array: Any, aval: Any) -> Entries:
        is_traced = isinstance(array, jax.core.Tracer)  # pyright: ignore[reportAttributeAccessIssue]
        return port(array, aval) if is_traced else _known(array, aval)

    args += [given(c, var.aval) for c, var in zip(traced.consts, jaxpr.constvars, strict=True)]
    avals = traced.in_avals[: len(carry)]
    firsts = [given(array, aval) for array, aval in zip(carry, avals, strict=True)]
    nows, lasts = ([new_port(graph, a.shape, a.dtype, False) for a in avals] for _ in range(2))
    args += [boxed(now.entries, now.shape) for now in nows]
    args += [port(x, aval, True) for x, aval in zip(xs, traced.in_avals[len(carry) :], strict=True)]
    results = [
        Port(list(result.flat), aval.shape, aval.dtype, bool(xs))
        for result, aval in zip(_evaluate(graph, jaxpr, args), traced.out_avals, strict=True)
    ]
    if any(now[1:3] != result[1:3] for now, result in zip(nows, results, strict=False)):
        raise Unsupported("a carry that changes its type")
    carried = [
        Carried(*parts)
        for now, last, first, result in zip(nows, lasts, firsts, results, strict=False)
        for parts in zip(now.entries, last.entries, first.flat, result.entries, strict=True)
    ]
    loop = Loop(graph, ports, [*lasts, *results[len(carry) :]], carried, length, reverse)
    loop, is_read = pruned(loop, [True] * len(loop.outputs))
    if len(loop.needs()[0]) > MOST_NODES:
        raise Unsupported(f"a step of over {MOST_NODES:,} operations")
    _try_derivatives(loop.needs(of_derivatives=True)[0], machine.checked_derivatives.get())
    return loop, [array for array, read in zip(arrays, is_read, strict=True) if read]
