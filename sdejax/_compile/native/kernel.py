"""A loop as a function that XLA can call, in LLVM's text.

Arrays have leading batch axes, each whole or of length one. A vector holds the same entry for
neighbouring members of the batch, and each such group runs the whole loop in turn.
"""

import collections
import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence

from ..graph import Node, Value, ancestry, nodes_in
from . import interface
from .instructions import TYPES, Function
from .loop import Loop, Port, entries_of

NAME = "sdejax_kernel"
_BLOCK = 400  # instructions: LLVM's time grows faster than the length of a block


class Handler(Function):
    """A function that XLA calls with a frame of buffers."""

    def word(self, pointer: str, index: int) -> str:
        place = self.let(f"getelementptr i8*, i8** {pointer}, i64 {index}")
        return self.let(f"bitcast i8* {self.let(f'load i8*, i8** {place}')} to i8**")

    def answer_metadata(self, version: tuple[int, int]) -> None:
        """XLA first calls a handler to ask which version of the interface it was written for."""
        extension = self.word("%frame", interface.EXTENSION)
        self.leave_if(self.let(f"icmp eq i8** {extension}, null"), "run")
        words = self.let(f"bitcast i8** {extension} to i32*")
        place = self.let(f"getelementptr i32, i32* {words}, i64 {2 * interface.KIND}")
        kind = self.let(f"load i32, i32* {place}")
        self.leave_if(self.let(f"icmp ne i32 {kind}, 1"), "run")
        words = self.let(f"bitcast i8** {self.word(extension, interface.METADATA)} to i32*")
        for i, value in enumerate((*version, 0)):  # the last is for no special traits
            place = self.let(f"getelementptr i32, i32* {words}, i64 {2 * interface.VERSION + i}")
            self.lines.append(f"store i32 {value}, i32* {place}")
        self.lines.append("br label %done")
        self.enter("run")

    def buffers(self, arguments: Sequence[str], results: Sequence[str]) -> list[str]:
        """A pointer to each array, given the types of their entries."""
        found = []
        for where, kinds in ((interface.ARGUMENTS, arguments), (interface.RESULTS, results)):
            table = self.word("%frame", where)
            for i, kind in enumerate(kinds):
                data = self.word(self.word(table, i), interface.DATA)
                found.append(self.let(f"bitcast i8** {data} to {kind}*"))
        return found

    @contextlib.contextmanager
    def counting(self, count: int | str) -> Iterator[str]:
        """A loop that runs at least once, and its index."""
        before, head, index = self.block, self.label(), self.fresh()
        self.lines.append(f"br label %{head}")
        self.enter(head)
        place = len(self.lines)
        yield index
        more = self.let(f"add i64 {index}, 1")
        self.lines.insert(place, f"{index} = phi i64 [0, %{before}], [{more}, %{self.block}]")
        self.leave_if(self.let(f"icmp ult i64 {more}, {count}"), head)

    def finished(self) -> str:
        self.lines += ["br label %done", "done:", "ret i8* null"]
        return "\n".join([self.text(f"i8* @{NAME}(i8** %frame)"), *self.callees.values()])


class _Kernel(Handler):
    def __init__(self, loop: Loop, batch: tuple[int, ...], width: int):
        super().__init__(width)
        self.loop, self.batch = loop, batch
        # Groups that stay within a run along the last axis find their entries at fixed distances.
        self.is_aligned = bool(batch) and batch[-1] >= 4 * width
        self.sources: dict[Node, tuple[int, int]] = {
            node: (i, entry)
            for i, port in enumerate(loop.inputs)
            for entry, node in enumerate(port.entries)
        }
        self.ports = [*loop.inputs, *loop.outputs]
        self.starts: dict[int, list[tuple[str, int]]] = {}  # by port and lane: a pointer, and more

    def offset(self, port: int, pointer: str, by: str | int) -> str:
        kind = _stored(self.ports[port])
        return self.let(f"getelementptr {kind}, {kind}* {pointer}, i64 {by}") if by else pointer

    def members(self, first: str, shape: tuple[int, ...]) -> list[tuple[str, int]]:
        """Each lane's place in an array with these batch axes. One place serves all lanes."""
        if math.prod(shape) == 1:
            return [("0", 0)]
        if shape == self.batch:
            return [(first, lane) for lane in range(self.width)]
        last = max(axis for axis, size in enumerate(shape) if size > 1)
        is_shared = math.prod(self.batch[last + 1 :]) % self.width == 0
        found = []
        for lane in range(1 if is_shared or self.is_aligned else self.width):
            member, total = self.let(f"add i64 {first}, {lane}"), "0"
            for axis in (axis for axis, size in enumerate(shape) if size > 1):
                index = self.let(f"udiv i64 {member}, {math.prod(self.batch[axis + 1 :])}")
                index = self.let(f"urem i64 {index}, {shape[axis]}")
                total = self.let(f"add i64 {self.let(f'mul i64 {total}, {shape[axis]}')}, {index}")
            found.append((total, 0))
        if self.is_aligned and shape[-1] > 1:
            return [(found[0][0], lane) for lane in range(self.width)]
        return found

    def first_member(self, earlier: str, group: str, run: int) -> str:
        """The last group of a run overlaps the one before, to stay inside."""
        place = self.let(f"mul i64 {group}, {self.width}")
        fits = self.let(f"icmp ult i64 {place}, {run - self.width}")
        place = self.let(f"select i1 {fits}, i64 {place}, i64 {run - self.width}")
        return self.let(f"add i64 {earlier}, {place}")

    def hoist(self, shapes: Sequence[tuple[int, ...]]) -> None:
        """Compute what is the same all along the last axis once for each run."""
        ports = zip(self.loop.inputs, shapes, strict=True)
        shared = set(entries_of((port for port, shape in ports if shape[-1] == 1), False))
        for node in self.loop.needs()[0]:
            if node.op != "input" and shared.issuperset(nodes_in(node.args)):
                shared.add(node)
                self.fetch(node.args)
                self.compute(node)
                self.split()

    def as_vector(self, port: int, entry: int) -> str | None:
        """A pointer to one entry of every lane, if they lie side by side."""
        pointer, first = self.starts[port][0]
        if self.starts[port] != [(pointer, first + lane) for lane in range(max(self.width, 2))]:
            return None
        kind, place = _stored(self.ports[port]), self.offset(port, pointer, first + entry)
        return self.let(f"bitcast {kind}* {place} to <{self.width} x {kind}>*")

    def locate(self, buffers: list[str], first: str, shapes: Sequence[tuple[int, ...]]) -> None:
        members = {shape: self.members(first, shape) for shape in dict.fromkeys(shapes)}
        for i, (port, shape) in enumerate(zip(self.ports, shapes, strict=True)):
            size = len(port.entries) * (self.loop.length if port.per_step else 1)
            pointers = {
                member: self.offset(i, buffers[i], self.let(f"mul i64 {member}, {size}"))
                for member in dict(members[shape])
            }
            self.starts[i] = [(pointers[member], lane * size) for member, lane in members[shape]]

    def move_to(self, step: str) -> None:
        for i, port in enumerate(self.ports):
            if port.per_step:
                by = self.let(f"mul i64 {step}, {len(port.entries)}")
                moved = {pointer: self.offset(i, pointer, by) for pointer in dict(self.starts[i])}
                self.starts[i] = [(moved[pointer], more) for pointer, more in self.starts[i]]

    def fetch(self, values: Iterable[Value]) -> None:
        for node in nodes_in(values):
            if node not in self.names:
                (port, entry), scalars = self.sources[node], []
                kind = _stored(self.ports[port])
                if whole := self.as_vector(port, entry):
                    vector = f"<{self.width} x {kind}>"
                    name = self.let(f"load {vector}, {vector}* {whole}, align 1")
                else:
                    for pointer, more in self.starts[port]:
                        place = self.offset(port, pointer, more + entry)
                        scalars.append(self.let(f"load {kind}, {kind}* {place}"))
                    name = self.pack(scalars, kind)
                if node.dtype == bool:
                    name = self.let(f"icmp ne <{self.width} x i8> {name}, zeroinitializer")
                self.names[node] = name

    def store(self, value: Value, port: int, entry: int) -> None:
        self.fetch([value])
        kind, vector = _stored(self.ports[port]), self.typed(value)
        if value.dtype == bool:
            wide = f"<{self.width} x i8>"
            vector = f"{wide} {self.let(f'zext {vector} to {wide}')}"
        if whole := self.as_vector(port, entry):
            self.lines.append(f"store {vector}, <{self.width} x {kind}>* {whole}, align 1")
        for lane, (pointer, more) in enumerate(() if whole else self.starts[port]):
            scalar = self.let(f"extractelement {vector}, i32 {lane}")
            place = self.offset(port, pointer, more + entry)
            self.lines.append(f"store {kind} {scalar}, {kind}* {place}")
        self.split()

    def split(self) -> None:
        """By a branch that is never taken, since LLVM would undo a plain one."""
        if len(self.lines) - self.begun > _BLOCK:
            word = self.let("load volatile i8*, i8** %frame")
            self.leave_if(self.let(f"icmp eq i8* {word}, null"), "done")

    def run(self, nodes: Iterable[Node], per_step: bool | None) -> None:
        """Compute these nodes, and store those outputs. Inputs are read when first needed."""
        stores = collections.defaultdict(list)
        for i, port in enumerate(self.loop.outputs, len(self.loop.inputs)):
            for entry, value in enumerate(port.entries if port.per_step == per_step else ()):
                stores[value if isinstance(value, Node) else None].append((value, i, entry))
        for node in nodes:
            if node.op != "input" and node not in self.names:
                self.fetch(node.args)
                self.compute(node)
                self.split()
                for store in stores.pop(node, ()):
                    self.store(*store)
        for store in (store for group in stores.values() for store in group):
            self.store(*store)

    def steps(self) -> None:
        loop, carried = self.loop, self.loop.needs()[1]
        stepped = ancestry([*entries_of(loop.outputs, True), *(c.next for c in carried)])
        varying, firsts = (
            loop.varying(ancestry(stepped, of_derivatives=True)),
            [c.first for c in carried],
        )
        steady = ancestry([*(node for node in stepped if node not in varying), *firsts])
        self.run(steady, None)
        self.fetch(steady)
        before, head, count = self.block, self.label(), self.fresh()
        self.lines.append(f"br label %{head}")
        self.enter(head)
        self.names |= {c.now: self.fresh() for c in carried}
        place = len(self.lines)
        self.move_to(self.let(f"sub i64 {loop.length - 1}, {count}") if loop.reverse else count)
        self.run(stepped, True)
        self.fetch(c.next for c in carried)
        more = self.let(f"add i64 {count}, 1")
        merges = [(count, "i64", "0", more)] + [
            (self.names[c.now], self.vector(c.now.dtype), self.name(c.first), self.name(c.next))
            for c in carried
        ]
        self.lines[place:place] = [
            f"{name} = phi {kind} [{first}, %{before}], [{later}, %{self.block}]"
            for name, kind, first, later in merges
        ]
        self.names |= {c.last: self.name(c.next) for c in carried}
        self.leave_if(self.let(f"icmp ult i64 {more}, {loop.length}"), head)


def _stored(port: Port) -> str:
    return "i8" if port.dtype == bool else TYPES[port.dtype]


def kernel_text(
    loop: Loop,
    batch: tuple[int, ...],
    shapes: Sequence[tuple[int, ...]],
    width: int,
    version: tuple[int, int],
) -> str:
    """`shapes` are the inputs' batch axes. There are at least `width` members in the batch."""
    kernel = _Kernel(loop, batch, width)
    kernel.answer_metadata(version)
    buffers = kernel.buffers(*([*map(_stored, ports)] for ports in (loop.inputs, loop.outputs)))
    members, every_shape = math.prod(batch), [*shapes, *[batch] * len(loop.outputs)]
    run = batch[-1] if kernel.is_aligned else members
    with kernel.counting(members // run) as index:
        earlier = kernel.let(f"mul i64 {index}, {run}")
        if kernel.is_aligned:
            kernel.locate(buffers, earlier, every_shape)
            kernel.hoist(shapes)
        with kernel.counting(-(-run // width)) as group:
            kernel.locate(buffers, kernel.first_member(earlier, group, run), every_shape)
            if loop.length:
                kernel.steps()
            kernel.run(ancestry(entries_of(loop.outputs, False)), False)
    return kernel.finished()
