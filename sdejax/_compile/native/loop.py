"""A loop over a graph, and the loops that give its derivatives."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..graph import Graph, Node, Value, ancestry, nodes_in, pull_back, push_forward


class Port(NamedTuple):
    """An array that a loop reads or writes, entry by entry."""

    entries: Sequence[Value]
    shape: tuple[int, ...]
    dtype: np.dtype
    per_step: bool  # if so, the array has a leading axis of steps

    def holding(self, entries: Iterable[Value]) -> "Port":
        return self._replace(entries=list(entries))


class Carried(NamedTuple):
    now: Node  # as a step finds it
    last: Node  # after the last step
    first: Value
    next: Value


def new_port(graph: Graph, shape: tuple[int, ...], dtype: Any, per_step: bool) -> Port:
    entries = [graph.input(dtype) for _ in range(int(np.prod(shape)))]
    return Port(entries, tuple(shape), np.dtype(dtype), per_step)


def entries_of(ports: Iterable[Port], per_step: bool | None = None) -> list[Value]:
    return [entry for port in ports if per_step in (None, port.per_step) for entry in port.entries]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Loop:
    """With no steps it is a plain function."""

    graph: Graph
    inputs: Sequence[Port]
    outputs: Sequence[Port]
    carried: Sequence[Carried] = ()
    length: int = 0
    reverse: bool = False

    @property
    def plain(self) -> "Loop":
        return self

    def needs(self, *, of_derivatives: bool = False) -> tuple[list[Node], list[Carried]]:
        """The nodes, and what is carried, on which the outputs depend."""
        found, kept = set(ancestry(entries_of(self.outputs), of_derivatives=of_derivatives)), []
        while len(used := [c for c in self.carried if c.now in found or c.last in found]) > len(
            kept
        ):
            kept = used
            values = [value for c in kept for value in (c.first, c.next)]
            found.update(ancestry(values, of_derivatives=of_derivatives))
        return sorted(found, key=lambda node: node.index), kept

    def varying(self, order: Sequence[Node]) -> set[Node]:
        """The nodes that change from step to step."""
        found = {*entries_of(self.inputs, True), *(c.now for c in self.carried)}
        for node in order:
            if any(parent in found for parent in nodes_in((*node.args, *node.causes))):
                found.add(node)
        return found


def _grouped(nodes: Sequence[Node], per_step: bool) -> list[Port]:
    groups = [[n for n in nodes if n.dtype == d] for d in dict.fromkeys(n.dtype for n in nodes)]
    return [Port(group, (len(group),), group[0].dtype, per_step) for group in groups]


class Derivative:
    """A loop's tangent. It reads the loop's inputs, then `kept`, then the inputs' changes.

    Only what is carried is kept. Each step's arithmetic is repeated, which is quicker than memory.
    """

    def __init__(self, loop: Loop, is_changed: Sequence[bool]):
        self.loop = loop
        self.changed = [port for port, flag in zip(loop.inputs, is_changed, strict=True) if flag]
        self.order, carried = loop.needs(of_derivatives=True)
        self.moving, size = set(entries_of(self.changed)), 0
        while True:
            for node in self.order:
                if node.dtype.kind == "f" and any(c in self.moving for c in nodes_in(node.causes)):
                    self.moving.add(node)
            self.carried = [c for c in carried if self._moves((c.first, c.next))]
            self.moving.update(node for c in self.carried for node in (c.now, c.last))
            if size == (size := len(self.carried)):
                break
        self.moves = [self._moves(port.entries) for port in loop.outputs]
        self.outputs = [port for port, flag in zip(loop.outputs, self.moves, strict=True) if flag]
        read = {parent for node in self.order for parent in nodes_in((*node.args, *node.causes))}
        self.kept = [
            *_grouped([c.now for c in carried if c.now in read], True),
            *_grouped([c.last for c in carried if c.last in read], False),
        ]

    def _moves(self, values: Iterable[Value]) -> bool:
        return any(node in self.moving for node in nodes_in(values))

    def _like(self, ports: Iterable[Port]) -> list[Port]:
        return [new_port(self.loop.graph, *port[1:]) for port in ports]

    @property
    def keeping(self) -> Loop:
        """The loop, with `kept` after its outputs."""
        return dataclasses.replace(self.loop, outputs=[*self.loop.outputs, *self.kept])

    @functools.cached_property
    def plain(self) -> Loop:
        loop, ports = self.loop, self._like(self.changed)
        changes = dict(zip(entries_of(self.changed), entries_of(ports), strict=True))
        changes |= {node: loop.graph.input(node.dtype) for c in self.carried for node in c[:2]}
        push_forward((node for node in self.order if node in self.moving), changes)

        def change(value: Value) -> Value:
            zero = value.dtype.type(0)
            return changes.get(value, zero) if isinstance(value, Node) else zero

        return dataclasses.replace(
            loop,
            inputs=[*loop.inputs, *self.kept, *ports],
            outputs=[port.holding(map(change, port.entries)) for port in self.outputs],
            carried=[Carried(*map(change, c)) for c in self.carried],
        )

    def transposed(self, is_weighted: Sequence[bool]) -> Loop:
        """It reads weights on some of the outputs in place of the changes, and gives gradients."""
        loop, varying = self.loop, self.loop.varying(self.order)
        weighted = [port for port, flag in zip(self.outputs, is_weighted, strict=True) if flag]
        weights, stepped = self._like(weighted), [n for n in self.order if n in varying]
        steady = [node for node in self.order if node not in varying]

        def seeds(per_step: bool) -> list[tuple[Value, Value]]:
            return [
                *zip(entries_of(weighted, per_step), entries_of(weights, per_step), strict=True)
            ]

        def fresh(like: Node) -> tuple[Node, Node]:
            return loop.graph.input(like.dtype), loop.graph.input(like.dtype)

        def of(totals: dict[Node, Value], node: Node) -> Value:
            return totals.get(node, node.dtype.type(0))

        after = pull_back(steady, self.moving, seeds(False))
        pairs = [(c, *fresh(c.now)) for c in self.carried]
        step = pull_back(stepped, self.moving, seeds(True) + [(c.next, now) for c, now, _ in pairs])
        carried = [Carried(now, last, of(after, c.last), of(step, c.now)) for c, now, last in pairs]
        ends = [(c.first, last) for c, _, last in pairs]
        for node in (node for node in step if node not in varying):  # summed over the steps
            now, last = fresh(node)
            carried.append(Carried(now, last, node.dtype.type(0), now + step[node]))
            ends.append((node, last))
        before = pull_back(steady, self.moving, ends)
        outputs = [
            port.holding(
                of(step, node) if port.per_step else of(before, node) + of(after, node)
                for node in port.entries
            )
            for port in self.changed
        ]
        inputs = [*loop.inputs, *self.kept, *weights]
        return Loop(loop.graph, inputs, outputs, carried, loop.length, not loop.reverse)
