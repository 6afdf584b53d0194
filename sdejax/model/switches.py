"""The operations by which an SDE's coefficients switch in time, read from their traced program.

A switch is a comparison, a rounding or a remainder of something that varies with the time and not
with the state. Each has a root function, which crosses zero or a whole number when it switches.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, Float, Scalar

from .._compile.native.machine import wanted
from .._compile.scalar_rules import bind
from .jumps import checked_kinds, jump_rates
from .sde import SDE, declares_jumps

CONSTANT, STEPWISE, CONTINUOUS = 0, 1, 2
"""How a value varies in time between switches."""

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
_COMPARISONS = ("lt", "le", "gt", "ge", "lt_to", "le_to")
_INSTANTS = ("eq", "ne", "is_finite")  # which differ from a constant for no length of time
_GENTLE = (
    *("add", "sub", "neg", "sin", "cos", "reduce_sum", "convert_element_type", "copy", "slice"),
    *("broadcast_in_dim", "concatenate", "reshape", "squeeze", "stack", "unstack", "transpose"),
)
_LONGEST_LOOP = 256


class Switch(NamedTuple):
    root: Float[Array, " n"]
    is_periodic: bool  # it switches at every whole number, and not just at zero
    moves: bool  # with a parameter
    jumps: bool  # or else it is a kink or a turning point, which parts two roots of a later switch

    @property
    def side(self) -> Float[Array, " n"]:
        """A whole number that changes when it switches."""
        return jnp.nan_to_num(jnp.floor(self.root) if self.is_periodic else jnp.sign(self.root))


class _Value(NamedTuple):
    array: Any  # None if it depends on the state
    variation: int = CONSTANT
    moves: bool = False
    upstream: frozenset[int] = frozenset()  # the switches that it depends on


def _joined(array: Any, parts: Sequence[_Value]) -> _Value:
    return _Value(
        array,
        max((part.variation for part in parts), default=CONSTANT),
        any(part.moves for part in parts),
        frozenset().union(*(part.upstream for part in parts)),
    )


def _root_functions(equation: Any, operands: list[Any]) -> list[tuple[Any, bool, bool]]:
    """Each with whether it is periodic, and whether the operation's result jumps there."""
    name, first = equation.primitive.name, operands[0]
    if name in _COMPARISONS or name in ("max", "min"):
        return [(first - operands[1], False, name in _COMPARISONS)]
    if name in ("sign", "abs", "square") or equation.params.get("y", 1) % 2 == 0:
        return [(first, False, name == "sign")]
    if name == "clamp":
        return [(operands[1] - limit, False, False) for limit in operands[::2]]
    if name in ("floor", "ceil", "round"):
        return [(first + 0.5 * (name == "round"), True, True)]
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer):
        return [(first, True, True)]
    if name == "rem":
        return [(first / operands[1], True, True)]
    if name in ("sin", "cos"):
        return [(first / math.pi + 0.5 * (name == "sin"), True, False)]
    return []


class Timing:
    """What a function of the time, the state and some parameters computes from the time."""

    def __init__(self, traced: Any, t: Scalar, parameters: Sequence[Any] = ()):
        self.switches: list[Switch] = []
        self.intermediates: list[Array] = []  # all that vary continuously and ignore the state
        self._terms: dict[int, _Value] = {}
        self._known: dict[int, _Value] = {}
        self._leading: set[int] = set()  # the jumps that move, and the switches that lead to them
        self._interpolates = False
        self.is_gentle = True  # made of trends and sine waves, which have no narrow features
        self.is_opaque = False  # whether some switch has no root function of its own
        given = [_Value(t, CONTINUOUS), _Value(None), *(_Value(p, moves=True) for p in parameters)]
        outputs = self._call(traced, given)
        self.variation = _joined(None, outputs).variation
        self._note_terms(outputs)

    @property
    def terms(self) -> list[Array]:
        """The functions of time alone, through which the time acts on the coefficients."""
        return [jnp.ravel(term.array).astype(float) for term in self._terms.values()]

    @property
    def known_terms(self) -> list[Array]:
        """Likewise, before any parameter enters them. A node is needed wherever one jumps."""
        sides = [self.switches[i].side for i in sorted(self._leading) if not self.switches[i].moves]
        return [*(jnp.ravel(term.array).astype(float) for term in self._known.values()), *sides]

    @property
    def has_parameters(self) -> bool:
        """In its `terms`."""
        return any(term.moves for term in self._terms.values())

    @property
    def is_stepwise(self) -> bool:
        return self.variation == STEPWISE

    @property
    def is_abrupt(self) -> bool:
        return self.is_stepwise or any(switch.jumps for switch in self.switches)

    @property
    def moving(self) -> list[Switch]:
        """Those whose times depend on a parameter, and that are jumps or lead to them."""
        return [self.switches[i] for i in sorted(self._leading) if self.switches[i].moves]

    @property
    def fixed(self) -> list[Switch]:
        """Those at known times that are jumps, or lead to one that moves."""
        switches = enumerate(self.switches)
        return [s for i, s in switches if not s.moves and (s.jumps or i in self._leading)]

    def _note_terms(self, values: Sequence[_Value]) -> None:
        self._terms |= {id(v.array): v for v in values if v.variation and v.array is not None}
        self._note_known(values)

    def _note_known(self, values: Sequence[_Value]) -> None:
        usable = (v for v in values if v.variation and v.array is not None and not v.moves)
        self._known |= {id(value.array): value for value in usable}

    def _add(self, root: Any, is_periodic: bool, jumps: bool, source: _Value) -> _Value:
        # An interpolant searches its knots, but is continuous at them.
        jumps, index = jumps and not self._interpolates, len(self.switches)
        self.switches.append(
            Switch(jnp.ravel(root).astype(float), is_periodic, source.moves, jumps)
        )
        upstream = source.upstream | {index}
        if jumps and source.moves:
            self._leading |= upstream
        return source._replace(upstream=upstream)

    def _call(self, program: Any, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = getattr(program, "jaxpr", program)
        given = [*map(_Value, getattr(program, "consts", ())), *arguments]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(var: Any) -> _Value:
            return _Value(var.val) if isinstance(var, Literal) else known[var]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [*map(read, equation.invars)])
            known.update(zip(equation.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _apply(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        source, arrays = _joined(None, operands), [operand.array for operand in operands]
        if source.variation and (results := self._enter(equation, operands)) is not None:
            return results
        if any(array is None for array in arrays):
            self._note_terms(operands)
            return [source] * len(equation.outvars)
        self._note_known(operands if source.moves else ())
        results = bind(equation, *arrays)
        results = results if equation.primitive.multiple_results else [results]
        if source.variation < CONTINUOUS:
            return [source._replace(array=result) for result in results]
        name, roots = equation.primitive.name, _root_functions(equation, arrays)
        varies = [operand.variation == CONTINUOUS for operand in operands]
        is_scaling = (name in ("mul", "dot_general") and not all(varies)) or (
            name == "div" and not varies[1]
        )
        self.is_gentle &= is_scaling or name in _GENTLE
        if name == "mul" and all(varies):
            roots = [(array, False, False) for array in arrays]
        for root, is_periodic, jumps in roots:
            source = self._add(root, is_periodic, jumps, source)
        is_step = any(jumps for _, _, jumps in roots) and name != "rem"
        values = []
        for result in results:
            value = source._replace(array=result)
            if not is_step and jnp.issubdtype(result.dtype, jnp.inexact):
                self.intermediates.append(jnp.ravel(jnp.real(result)))
            elif is_step or name in _INSTANTS or name == "convert_element_type":
                value = value._replace(variation=STEPWISE)
            else:  # such as `argmax`
                self.is_opaque = True
                value = self._add(result + 0.5, True, True, value._replace(variation=STEPWISE))
            values.append(value)
        return values

    def _enter(self, equation: Any, operands: list[_Value]) -> list[_Value] | None:
        """The results of an operation that holds a program, if that can be followed."""
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            outer = self._interpolates
            self._interpolates |= params.get("name") == "_interp" and len(operands) == 3
            results = self._call(params.get("jaxpr") or params["call_jaxpr"], operands)
            self._interpolates = outer
            return results
        if name == "call_hi_primitive":
            shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
            lowered = jax.make_jaxpr(lambda *args: equation.primitive.to_lojax(*args, **params))
            return self._call(lowered(*shapes), operands)
        if name == "cond":
            branches = [self._call(branch, operands[1:]) for branch in params["branches"]]
            return [
                self._combined(jax.lax.select_n, [operands[0], *cases])
                for cases in zip(*branches, strict=True)
            ]
        if name == "scan" and 0 < params["length"] <= _LONGEST_LOOP:
            return self._loop(params, operands)
        return None

    def _combined(self, function: Any, parts: Sequence[_Value]) -> _Value:
        if all(part.array is not None for part in parts):
            self._note_known(parts if any(part.moves for part in parts) else ())
            return _joined(function(*(part.array for part in parts)), parts)
        self._note_terms(parts)
        return _joined(None, parts)

    def _loop(self, params: Any, operands: list[_Value]) -> list[_Value]:
        counts = params.get("num_consts"), params.get("num_carry")
        fixed, carried = map(len, params["ft_in"].unpack()[:2]) if counts[0] is None else counts
        carry, rows, order = operands[fixed : fixed + carried], [], -1 if params["reverse"] else 1
        for i in range(params["length"])[::order]:
            row = [self._combined(lambda x, i=i: x[i], [x]) for x in operands[fixed + carried :]]
            results = self._call(params["jaxpr"], [*operands[:fixed], *carry, *row])
            carry, rows = results[:carried], [*rows, results[carried:]]
        columns = zip(*rows[::order], strict=True)
        return [*carry, *(self._combined(lambda *x: jnp.stack(x), column) for column in columns)]


def timing(sde: SDE, t: Scalar, estimated: Sequence[bool] = ()) -> Timing:
    """Call it while tracing. `estimated` says which of the SDE's leaves are parameters."""
    leaves, structure = jax.tree.flatten(sde)
    free = {index: leaves[index] for index, is_free in enumerate(estimated) if is_free}

    def coefficients(t: Scalar, x: Array, *values: Any) -> tuple[Array, ...]:
        given = dict(zip(free, values, strict=True))
        sde = structure.unflatten([given.get(index, leaf) for index, leaf in enumerate(leaves)])
        rates = (
            [jump_rates(sde, t, x)] if declares_jumps(sde) and checked_kinds(sde, len(x)) else []
        )
        return sde.drift(t, x), sde.covariance(t, x), *rates

    with wanted(False):
        traced = jax.make_jaxpr(coefficients)(t, jnp.ones(len(sde.states)), *free.values())
    return Timing(traced, t, list(free.values()))
