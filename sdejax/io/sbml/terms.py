"""A file's mathematics as a tree of known operations, so that none of its text is run."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

MAX_SIZE = 100_000
"""The most operations in one expression, with its functions and rules written out."""

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# By MathML's names. NumPy and JAX spell these alike.
_UNARY = {
    **{name: name for name in ("abs", "exp", "floor", *_TRIGONOMETRIC)},
    **{f"arc{name}": f"arc{name}" for name in _TRIGONOMETRIC},
    **{"ln": "log", "ceiling": "ceil"},
}
_RECIPROCAL = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh"}
_RECIPROCAL |= {"coth": "tanh"}
_RELATIONS = {"eq": "eq", "neq": "ne", "lt": "lt", "leq": "le", "gt": "gt", "geq": "ge"}
ARITY: dict[str, tuple[float, float]] = {
    **dict.fromkeys((*_UNARY, *_RECIPROCAL, *(f"arc{name}" for name in _RECIPROCAL)), (1, 1)),
    **dict.fromkeys(("not", "factorial"), (1, 1)),
    **dict.fromkeys(("divide", "power", "root", "log", "rem", "quotient", "implies"), (2, 2)),
    **dict.fromkeys(("plus", "times", "and", "or", "xor"), (0, np.inf)),
    **dict.fromkeys(("max", "min", "piecewise"), (1, np.inf)),
    **dict.fromkeys(_RELATIONS, (2, np.inf)),
    "minus": (1, 2),
}


@dataclasses.dataclass(frozen=True)
class Term:
    """An operation of `ARITY` on other terms, or a "number", "time", "state" or "rate"."""

    kind: str
    parts: tuple["Term", ...] = ()
    value: Any = None  # the number, or the name

    def __post_init__(self) -> None:
        if self.size > MAX_SIZE:
            raise ValueError(f"An expression has more than the limit of {MAX_SIZE:,} operations.")

    @functools.cached_property
    def size(self) -> int:
        return 1 + sum(part.size for part in self.parts)

    def names(self, kind: str) -> set[str]:
        return (
            {self.value} if self.kind == kind else set().union(*(p.names(kind) for p in self.parts))
        )

    def at(self, t: Any, states: Mapping[str, Any], rates: Mapping[str, Any], xp: Any = jnp) -> Any:
        """Its value, computed with `xp`: `jax.numpy`, or NumPy for one known in advance."""
        match self.kind:
            case "number":
                return self.value
            case "time":
                return t
            case "state":
                return states[self.value]
            case "rate":
                return rates[self.value]
        return _apply(xp, self.kind, [part.at(t, states, rates, xp) for part in self.parts])


def number(value: float) -> Term:
    return Term("number", value=float(value))


def of(kind: str, *parts: Term) -> Term:
    return Term(kind, parts)


def _apply(xp: Any, kind: str, values: list[Any]) -> Any:
    """Truth is 1.0 or 0.0, since SBML lets it stand for a number."""
    if kind in _UNARY:
        return getattr(xp, _UNARY[kind])(*values)
    if kind in _RECIPROCAL:
        return 1 / getattr(xp, _RECIPROCAL[kind])(*values)
    if kind.startswith("arc"):
        return getattr(xp, "arc" + _RECIPROCAL[kind[3:]])(xp.divide(1.0, *values))

    def fold(function: Callable[..., Any], items: Any, *first: Any) -> Any:
        return functools.reduce(function, items, *first)

    if kind in _RELATIONS:
        holds = map(getattr(operator, _RELATIONS[kind]), values, values[1:])
        return 1.0 * fold(xp.logical_and, holds)
    match kind, values:
        case "plus", _:
            return fold(operator.add, values or [0.0])
        case "times", _:
            return fold(operator.mul, values or [1.0])
        case "minus", _:
            return -values[0] if len(values) == 1 else values[0] - values[1]
        case "divide", _:
            return xp.divide(*values)
        case "power", [base, exponent]:
            is_whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 99
            return xp.power(1.0 * base, int(exponent) if is_whole else exponent)
        case "root", [degree, value]:
            is_square = isinstance(degree, float) and degree == 2
            return xp.sqrt(value) if is_square else xp.power(value, xp.divide(1.0, degree))
        case "log", [base, value]:
            return xp.log(value) / xp.log(base)
        case "rem", _:
            return xp.fmod(*values)
        case "quotient", _:
            return xp.trunc(xp.divide(*values))
        case "factorial", [value]:
            return (scipy if xp is np else jax.scipy).special.gamma(value + 1.0)
        case "max" | "min", _:
            return fold(getattr(xp, f"{kind}imum"), values)
        case "and" | "or" | "xor", _:
            return 1.0 * fold(getattr(xp, f"logical_{kind}"), values, kind == "and")
        case "not", _:
            return 1.0 * xp.logical_not(*values)
        case "implies", [premise, conclusion]:
            return 1.0 * xp.logical_or(xp.logical_not(premise), conclusion)
    result = values[-1] if len(values) % 2 else np.nan  # "piecewise": the first piece that holds
    for value, condition in reversed(list(zip(values[::2], values[1::2], strict=False))):
        result = xp.where(condition != 0, value, result)
    return result
