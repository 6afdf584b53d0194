"""A graph's nodes as LLVM instructions on vectors."""

import hashlib
import itertools
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from ..graph import COMPARISONS, FUNCTIONS, Graph, Node, Value, ancestry
from .elementary import IN_ARITHMETIC, OUT_OF_RANGE

TYPES = {
    np.dtype(kind): name
    for kind, name in (
        (np.float64, "double"),
        (np.float32, "float"),
        (np.int64, "i64"),
        (np.int32, "i32"),
        (np.bool_, "i1"),
    )
}
_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "rint")
_LONG = ("asin", "acos", "atan", "atan2", "erf", "erfc", "lgamma", "tan")  # always called
_DOUBLE = np.dtype(np.float64)


def _literal(value: Any) -> str:
    if value.dtype.kind == "f":
        return "0x" + struct.pack(">d", float(value)).hex()
    return str(int(value))


class Function:
    """The text of one function, and of the functions and tables that it uses."""

    def __init__(self, width: int, callees: dict[str, str] | None = None):
        self.width, self.callees = width, {} if callees is None else callees
        self.lines: list[str] = ["entry:"]
        self.block, self.begun = "entry", 0
        self.names: dict[Node, str] = {}
        self._count = itertools.count()
        self._room = 12  # functions to write out in place: a call spills every register

    def fresh(self) -> str:
        return f"%v{next(self._count)}"

    def let(self, instruction: str) -> str:
        self.lines.append(f"{(name := self.fresh())} = {instruction}")
        return name

    def label(self) -> str:
        return "b" + self.fresh()[2:]

    def enter(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.block, self.begun = label, len(self.lines)

    def leave_if(self, condition: str, label: str) -> None:
        self.lines.append(f"br i1 {condition}, label %{label}, label %{(rest := self.label())}")
        self.enter(rest)

    def vector(self, dtype: Any) -> str:
        return f"<{self.width} x {TYPES[dtype]}>"

    def name(self, value: Value) -> str:
        if isinstance(value, Node):
            return self.names[value]
        return "<" + ", ".join([f"{TYPES[value.dtype]} {_literal(value)}"] * self.width) + ">"

    def typed(self, value: Value) -> str:
        return f"{self.vector(value.dtype)} {self.name(value)}"

    def pack(self, scalars: list[str], kind: str) -> str:
        """One scalar goes to every lane."""
        vector, packed = f"<{self.width} x {kind}>", "undef"
        for lane, scalar in enumerate(scalars):
            packed = self.let(f"insertelement {vector} {packed}, {kind} {scalar}, i32 {lane}")
        if len(scalars) == self.width:
            return packed
        mask = f"<{self.width} x i32> zeroinitializer"
        return self.let(f"shufflevector {vector} {packed}, {vector} undef, {mask}")

    def compute(self, node: Node) -> None:
        if node.op == "copy":
            self.names[node] = self.name(node.args[0])
        elif node.op == "lookup":
            self.names[node] = self._looked_up(*node.args)
        elif node.op in ("max", "min"):
            self.names[node] = self._extreme(node)
        elif (
            node.op in IN_ARITHMETIC
            and node.op not in _LONG
            and node.dtype == _DOUBLE
            and self._room
        ):
            self._room -= 1
            self.names[node] = self._written_out(node.op, [*map(self.name, node.args)])
        else:
            self.names[node] = self.let(self._instruction(node))

    def _extreme(self, node: Node) -> str:
        """NaN if either argument is."""
        (a, b), flags = map(self.name, node.args), self.vector(np.dtype(bool))
        vector, order = self.vector(node.dtype), "ogt" if node.op == "max" else "olt"
        wins, is_nan = (
            self.let(f"fcmp {how} {vector} {a}, {other}") for how, other in ((order, b), ("uno", a))
        )
        wins = self.let(f"or {flags} {wins}, {is_nan}")
        return self.let(f"select {flags} {wins}, {vector} {a}, {vector} {b}")

    def _arithmetic(self, function: Callable[..., Value], args: list[str]) -> str:
        graph = Graph()
        inputs = [graph.input(_DOUBLE) for _ in args]
        self.names |= dict(zip(inputs, args, strict=True))
        for step in ancestry([value := function(*inputs)]):
            if step.op != "input":
                self.compute(step)
        return self.name(value)

    def _written_out(self, op: str, args: list[str]) -> str:
        value = self._arithmetic(IN_ARITHMETIC[op], args)
        if op not in OUT_OF_RANGE:
            return value
        wide, name = self.vector(_DOUBLE), f"@{op}.library"
        if name not in self.callees:
            self.callees[name] = Function(self.width, self.callees)._library(name, op, len(args))
        flags = f"{self.vector(np.dtype(bool))} {self._arithmetic(OUT_OF_RANGE[op], args)}"
        bits = self.let(f"bitcast {flags} to i{self.width}")
        before, after = self.block, self.label()
        self.leave_if(self.let(f"icmp eq i{self.width} {bits}, 0"), after)
        exact = self.let(f"call {wide} {name}({', '.join(f'{wide} {each}' for each in args)}) cold")
        mended, aside = self.let(f"select {flags}, {wide} {exact}, {wide} {value}"), self.block
        self.lines.append(f"br label %{after}")
        self.enter(after)
        return self.let(f"phi {wide} [{value}, %{before}], [{mended}, %{aside}]")

    def _looked_up(self, index: Node, table: np.ndarray) -> str:
        kind, scalars = TYPES[table.dtype], []
        name = f"@{kind}.{hashlib.sha256(table.tobytes()).hexdigest()[:24]}"
        array = f"[{len(table)} x {kind}]"
        if name not in self.callees:
            entries = ", ".join(f"{kind} {_literal(entry)}" for entry in table)
            self.callees[name] = f"{name} = private constant {array} [{entries}]"
        for lane in range(self.width):
            position = self.let(f"extractelement {self.typed(index)}, i32 {lane}")
            place = self.let(
                f"getelementptr {array}, {array}* {name}, i32 0, {TYPES[index.dtype]} {position}"
            )
            scalars.append(self.let(f"load {kind}, {kind}* {place}"))
        return self.pack(scalars, kind)

    def _instruction(self, node: Node) -> str:
        op, args, result = node.op, node.args, self.vector(node.dtype)
        first, is_float = self.typed(args[0]), args[0].dtype.kind == "f"
        if op == "where":
            return "select " + ", ".join(map(self.typed, args))
        if op in ("convert", "view"):
            verb = "bitcast" if op == "view" else _conversion(args[0].dtype, node.dtype)
            return f"{verb} {first} to {result}"
        if op == "neg":
            return (
                f"fneg {first}"
                if is_float
                else f"sub {result} zeroinitializer, {self.name(args[0])}"
            )
        if op in _INTRINSICS or op in FUNCTIONS:
            return f"call {result} {self._callee(node)}({', '.join(map(self.typed, args))})"
        if op in COMPARISONS and is_float:
            op = "fcmp une" if op == "ne" else f"fcmp o{op}"
        elif op in COMPARISONS:
            op = f"icmp {'' if op in ('eq', 'ne') else 'u' if args[0].dtype == bool else 's'}{op}"
        elif is_float:
            op = f"f{op} contract"
        return f"{op} {first}, {self.name(args[1])}"

    def _callee(self, node: Node) -> str:
        vector, bits = self.vector(node.dtype), 8 * node.dtype.itemsize
        if node.op in _INTRINSICS:
            name = f"@llvm.{node.op}.v{self.width}f{bits}"
            self.callees[name] = f"declare {vector} {name}({vector})"
        elif (name := f"@{node.op}.f{bits}") not in self.callees:
            self.callees[name] = Function(self.width, self.callees)._define(name, node)
        return name

    def _define(self, name: str, node: Node) -> str:
        """A function of C's, computed in double precision."""
        vector, wide = self.vector(node.dtype), self.vector(_DOUBLE)
        given = [f"{vector} %x{i}" for i in range(len(node.args))]
        up, down = ("bitcast",) * 2 if node.dtype == _DOUBLE else ("fpext", "fptrunc")
        args = [self.let(f"{up} {each} to {wide}") for each in given]
        if node.op in IN_ARITHMETIC:
            result = self._written_out(node.op, args)
        else:
            result = self._by_lane(node.op, args)
        self.lines.append(f"ret {vector} {self.let(f'{down} {wide} {result} to {vector}')}")
        return self.text(f"internal {vector} {name}({', '.join(given)})")

    def _library(self, name: str, op: str, count: int) -> str:
        wide, args = self.vector(_DOUBLE), [f"%x{i}" for i in range(count)]
        self.lines.append(f"ret {wide} {self._by_lane(op, args)}")
        return self.text(f"internal {wide} {name}({', '.join(f'{wide} {each}' for each in args)})")

    def _by_lane(self, op: str, args: list[str]) -> str:
        self.callees[op] = f"declare double @{op}({', '.join(['double'] * len(args))})"
        wide, scalars = self.vector(_DOUBLE), []
        for lane in range(self.width):
            each = [f"double {self.let(f'extractelement {wide} {a}, i32 {lane}')}" for a in args]
            scalars.append(self.let(f"call double @{op}({', '.join(each)})"))
        return self.pack(scalars, "double")

    def text(self, signature: str) -> str:
        return "\n".join([f"define {signature} nounwind {{", *self.lines, "}"])


def _conversion(old: np.dtype, new: np.dtype) -> str:
    if new.kind == "f":
        widening = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        return {"f": widening, "i": "sitofp", "b": "uitofp"}[old.kind]
    if old.kind == "f":
        return "fptosi"
    return "zext" if old.kind == "b" else "sext" if new.itemsize > old.itemsize else "trunc"
