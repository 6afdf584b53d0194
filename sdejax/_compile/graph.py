"""Scalar arithmetic as a graph, with constants folded and equal terms shared; and derivatives."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.special

Value = Any
"""A `Node`, or a NumPy scalar if it is known."""

Linear = Callable[[Value], Value]


class Unsupported(Exception):
    """XLA has to compile this instead. The message says what it is, for the user."""


class Graph:
    def __init__(self) -> None:
        self.nodes: dict[Any, Node] = {}

    def node(self, op: str, args: tuple, dtype: Any, rule: Any = None) -> "Node":
        names = [a.index if isinstance(a, Node) else (a.dtype.char, a.tobytes()) for a in args]
        key = (op, dtype, rule, *names) if args else len(self.nodes)
        if (found := self.nodes.get(key)) is None:
            found = self.nodes[key] = Node(self, len(self.nodes), op, args, dtype, rule)
        return found

    def input(self, dtype: Any) -> "Node":
        return self.node("input", (), np.dtype(dtype))


def _binary(op: str, swapped: bool = False) -> Callable[[Any, Any], Value]:
    return (lambda a, b: apply(op, b, a)) if swapped else (lambda a, b: apply(op, a, b))


class Node:
    """Its index is greater than those of its arguments."""

    __slots__ = ("args", "dtype", "graph", "index", "op", "rule")
    __array_ufunc__ = None  # NumPy's scalars leave their operators to this class

    def __init__(self, graph: Graph, index: int, op: str, args: tuple, dtype: Any, rule: Any):
        self.graph, self.index, self.op, self.args = graph, index, op, args
        self.dtype, self.rule = dtype, rule

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", True)
    __and__, __rand__ = _binary("and"), _binary("and", True)
    __or__, __ror__ = _binary("or"), _binary("or", True)
    __lt__, __le__, __gt__, __ge__ = map(_binary, ("lt", "le", "gt", "ge"))

    def __neg__(self) -> Value:
        return apply("neg", self)

    @property
    def causes(self) -> Sequence[Value]:
        """What its derivative comes from."""
        return self.rule.inputs if self.rule else self.args

    def derivative(self, cause: int) -> Linear | None:
        """From a change in one of its causes to its own change. It is its own transpose."""
        if self.rule:
            return lambda t: t * self.rule.partials()[cause]
        rule = _DERIVATIVES[self.op][cause]
        return rule and (lambda t: rule(t, self, *self.args))


class Rule:
    """A derivative of one's own: the partial derivatives in some inputs, found when needed."""

    def __init__(self, inputs: Sequence[Value], partials: Callable[[], Sequence[Value]]):
        self.inputs, self.partials = inputs, partials


HELD = Rule((), tuple)


def with_rule(value: Value, rule: Rule) -> Value:
    owner = next((v for v in (value, *rule.inputs) if isinstance(v, Node)), None)
    if owner is None or value.dtype.kind != "f":
        return value
    return owner.graph.node("copy", (value,), value.dtype, rule)


def where(condition: Value, chosen: Any, other: Any) -> Value:
    chosen, other = _typed((chosen, other))
    if not isinstance(condition, Node) or chosen is other:
        return chosen if chosen is other or condition else other
    return condition.graph.node("where", (condition, chosen, other), chosen.dtype)


def cast(value: Value, dtype: Any, op: str = "convert") -> Value:
    """With the op "view", the bits stay as they are."""
    if not isinstance(value, Node):
        return value.view(dtype) if op == "view" else value.astype(dtype)
    return value if value.dtype == dtype else value.graph.node(op, (value,), np.dtype(dtype))


def maximum(a: Value, b: Value) -> Value:
    """NaN if either is."""
    return apply("max", a, b) if a.dtype.kind == "f" else where(a > b, a, b)


def minimum(a: Value, b: Value) -> Value:
    return apply("min", a, b) if a.dtype.kind == "f" else where(a < b, a, b)


def extreme_of(pick: Callable[[Value, Value], Value], values: Sequence[Value]) -> Value:
    """The greatest or least. Those that tie share its derivative equally."""
    best = functools.reduce(pick, values)

    def shares() -> list[Value]:
        ties = [cast(apply("eq", value, best), best.dtype) for value in values]
        return [tie / sum(ties) for tie in ties]

    return with_rule(best, Rule(values, functools.cache(shares))) if len(values) > 2 else best


COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "cbrt", "fmod")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sinh", "cosh", "tanh")},
    **{"erf": scipy.special.erf, "erfc": scipy.special.erfc, "lgamma": scipy.special.gammaln},
    "pow": np.power,
}
"""By their names in C."""

_KNOWN: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **{name: getattr(operator, name) for name in (*COMPARISONS, "add", "sub", "mul", "neg", "xor")},
    **{name: getattr(np, name) for name in ("sqrt", "fabs", "floor", "ceil", "rint")},
    **{"div": operator.truediv, "and": operator.and_, "or": operator.or_},
    **{"max": np.maximum, "min": np.minimum},
}


def _typed(args: Sequence[Any]) -> tuple:
    """Python's numbers take the type of the other arguments."""
    dtype = next(a.dtype for a in args if hasattr(a, "dtype"))
    return tuple(a if hasattr(a, "dtype") else dtype.type(a) for a in args)


def _folded(op: str, a: Value, b: Value) -> Value | None:
    """A known zero stays zero, whatever it is multiplied or divided by."""
    for known, other, is_first in ((a, b, True), (b, a, False)):
        if isinstance(known, Node):
            continue
        if known == 0 and (op in ("mul", "and") or (op == "div" and is_first)):
            return known
        if known == 0 and op in ("add", "sub", "or"):
            return -other if op == "sub" and is_first else other
        if known == 1 and (op == "mul" or (op == "div" and not is_first)):
            return other
        if op in ("and", "or") and isinstance(known, np.bool_) and known:
            return other if op == "and" else known
    return None


def apply(op: str, *given: Any) -> Value:
    args = _typed(given)
    owner = args[0] if isinstance(args[0], Node) else args[-1]
    if not isinstance(owner, Node):
        with np.errstate(all="ignore"):
            return _KNOWN[op](*args)
    if len(args) == 2:
        if (folded := _folded(op, *args)) is not None:
            return folded
        if op in ("add", "mul") and getattr(args[0], "index", -1) > getattr(args[1], "index", -1):
            args = args[::-1]
    return owner.graph.node(op, args, np.dtype(bool) if op in COMPARISONS else owner.dtype)


def digamma(x: Value) -> Value:
    """By reflection, ten steps of its recurrence, and its asymptotic series."""
    is_negative = x < 0
    z = where(is_negative, 1 - x, x)
    total, far = sum(1 / (z + k) for k in range(10)), z + 10
    square, series = 1 / (far * far), 0.0
    for coefficient in (-691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + coefficient) * square
    turn = where(is_negative, x - apply("rint", x), 0.25)
    mirror = where(is_negative, math.pi / apply("tan", math.pi * turn), 0)
    value = apply("log", far) - 0.5 / far - series - total - mirror
    return where(_is_zero(turn), np.nan, value)


def _share(t: Value, high: Value, low: Value) -> Value:
    """All of a change if these are in order, and half of it at a tie."""
    return where(high > low, t, where(apply("eq", high, low), 0.5 * t, 0))


def _is_zero(x: Value) -> Value:
    return apply("eq", x, 0)


_ERF = 2 / math.sqrt(math.pi)
# For each argument, a function of its change t, the result y, and the arguments.
_DERIVATIVES: dict[str, tuple[Any, ...]] = {
    "add": (lambda t, *_: t,) * 2,
    "sub": (lambda t, *_: t, lambda t, *_: -t),
    "neg": (lambda t, *_: -t,),
    "mul": (lambda t, y, a, b: t * b, lambda t, y, a, b: t * a),
    # Divisions are slow, and a reciprocal is shared by all that need it.
    "div": (lambda t, y, a, b: t * (1 / b), lambda t, y, a, b: -(t * (1 / b) * y)),
    "max": (lambda t, y, a, b: _share(t, a, b), lambda t, y, a, b: _share(t, b, a)),
    "min": (lambda t, y, a, b: _share(t, b, a), lambda t, y, a, b: _share(t, a, b)),
    "lookup": (None, None),  # an index, and a whole array of constants
    "where": (None, lambda t, y, c, *_: where(c, t, 0), lambda t, y, c, *_: where(c, 0, t)),
    "convert": (lambda t, y, x: cast(t, x.dtype if t.dtype == y.dtype else y.dtype),),
    # A noise term sqrt(rate * x) at x = 0 does not move with the rate; the usual rule says NaN.
    "sqrt": (lambda t, y, x: t * where(_is_zero(y), 0, 0.5 / where(_is_zero(y), 1, y)),),
    "fabs": (lambda t, y, x: where(x >= 0, t, -t),),
    **dict.fromkeys(("floor", "ceil", "rint", "view"), (None,)),
    "fmod": (lambda t, *_: t, lambda t, y, a, b: t * apply("rint", (y - a) / b)),
    "exp": (lambda t, y, x: t * y,),
    "expm1": (lambda t, y, x: t * (y + 1),),
    "log": (lambda t, y, x: t * (1 / x),),
    "log1p": (lambda t, y, x: t / (x + 1),),
    "cbrt": (lambda t, y, x: t / (3 * y * y),),
    "pow": (
        lambda t, y, a, b: t * where(_is_zero(b), 0, b * apply("pow", a, b - 1)),
        lambda t, y, a, b: t * (y * apply("log", where(_is_zero(a), 1, a))),
    ),
    "sin": (lambda t, y, x: t * apply("cos", x),),
    "cos": (lambda t, y, x: -t * apply("sin", x),),
    "tan": (lambda t, y, x: t * (1 + y * y),),
    "sinh": (lambda t, y, x: t * apply("cosh", x),),
    "cosh": (lambda t, y, x: t * apply("sinh", x),),
    "tanh": (lambda t, y, x: t * ((1 + y) * (1 - y)),),
    "asin": (lambda t, y, x: t / apply("sqrt", 1 - x * x),),
    "acos": (lambda t, y, x: -t / apply("sqrt", 1 - x * x),),
    "atan": (lambda t, y, x: t / (1 + x * x),),
    "atan2": (
        lambda t, y, a, b: t * (b / (a * a + b * b)),
        lambda t, y, a, b: -t * (a / (a * a + b * b)),
    ),
    "asinh": (lambda t, y, x: t / apply("sqrt", x * x + 1),),
    "acosh": (lambda t, y, x: t / apply("sqrt", x * x - 1),),
    "atanh": (lambda t, y, x: t / ((1 + x) * (1 - x)),),
    "erf": (lambda t, y, x: t * (_ERF * apply("exp", -(x * x))),),
    "erfc": (lambda t, y, x: t * (-_ERF * apply("exp", -(x * x))),),
    "lgamma": (lambda t, y, x: t * digamma(x),),
}


def nodes_in(values: Iterable[Value]) -> Iterator[Node]:
    return (value for value in values if isinstance(value, Node))


def ancestry(values: Iterable[Value], *, of_derivatives: bool = False) -> list[Node]:
    """The nodes that these values need, each after its own arguments."""
    found = set(pending := list(nodes_in(values)))
    while pending:
        node = pending.pop()
        for parent in (
            (*node.args, *node.rule.inputs) if of_derivatives and node.rule else node.args
        ):
            if isinstance(parent, Node) and parent not in found:
                found.add(parent)
                pending.append(parent)
    return sorted(found, key=operator.attrgetter("index"))


def _add_to(totals: dict[Node, Value], node: Node, term: Value) -> None:
    totals[node] = totals[node] + term if node in totals else term


def push_forward(order: Iterable[Node], changes: dict[Node, Value]) -> None:
    """Extend the changes in some inputs to these nodes."""
    for node in order:
        for i, cause in enumerate(node.causes):
            if isinstance(cause, Node) and cause in changes and (derivative := node.derivative(i)):
                _add_to(changes, node, derivative(changes[cause]))


def pull_back(
    order: Sequence[Node], moving: set[Node], seeds: Iterable[tuple[Value, Value]]
) -> dict[Node, Value]:
    """The gradient of a weighted sum of values, in the `moving` nodes from which `order` starts."""
    totals: dict[Node, Value] = {}
    for value, weight in seeds:
        if isinstance(value, Node) and value in moving:
            _add_to(totals, value, weight)
    for node in reversed(order):
        if node.op != "input" and node in totals:
            total = totals.pop(node)
            for i, cause in enumerate(node.causes):
                if (
                    isinstance(cause, Node)
                    and cause in moving
                    and (derivative := node.derivative(i))
                ):
                    _add_to(totals, cause, derivative(total))
    return totals
