"""A CPU kernel: a block of predictions, one in each SIMD lane.

The fields of a block bear the names of its `Loop`'s inputs and results. `codegen/schedule.py` decides the order of the
work, and this module writes it down as LLVM IR.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Collection, Sequence

import numpy as np
from llvmlite import ir

from ..codegen import cache
from ..codegen.graph import Entry, Graph, is_zero
from ..codegen.llvm import DOUBLE, INT32, INT64, NEIGHBOURS, Writer, entry_builder, new_variable
from ..codegen.loop import Loop
from ..codegen.root_table import has_root_table, write_scales
from ..codegen.schedule import Part, Pass, Schedule, Shape
from ..codegen.structs import Bytes, Ints, Reals, Struct, fields_of, later
from ..tracing.symbols import FLAG, REAL

# When a kernel stops before its last step.
AT_FIRST_FAILURE, AT_LAST_FAILURE, NEVER = range(3)
# These have a value for each lane, lane after lane. All lanes share the other fields.
BY_LANE = ("references", "lane", "alive", "shortfall", "outside", "largest_lack", "tightest", "kept", "end")

_AVX2_BYTES = 32
_SHORT_REACH = 128  # bytes either side of a pointer, which x86 addresses with a single byte
_ALIGNMENT = 64  # bytes: a line of the cache, and the widest vector

Vectors = list[ir.Value]  # a node's value in each vector that is being worked on


@dataclasses.dataclass(eq=False, kw_only=True)
class Block(Struct):
    """What a kernel is called with. It predicts steps 0 to `steps`, or until `stop` says."""

    kernel: int  # its address. It returns how many steps passed before it stopped.
    width: int  # lanes, which is also the length of each row of a field that is `BY_LANE`
    table: Bytes  # of reals in the kernel's own precision
    references: Reals  # all lanes of the first reference, then those of the second
    lane: Ints
    state: Reals = later()
    measured: Reals = later()
    steps: int = later()
    stop: int = later()
    used: int = later()  # the lanes to predict, in whole vectors. A kernel in lockstep predicts all.


@dataclasses.dataclass(eq=False, kw_only=True)
class ScenarioBlock(Block):
    """`lane` holds the number of each lane's scenario."""

    n_corners: int
    vertex_steps: int
    given_steps: int
    alive: Reals
    key_low: int = later()
    key_high: int = later()


@dataclasses.dataclass(eq=False, kw_only=True)
class NoiseFreeBlock(Block):
    """The kernel adds to `shortfall` and `outside`, and goes on from `largest_lack`, `tightest` and `kept`."""

    move_kernel: int  # the address of one that does less, and only tells whether the shortfall is zero
    shortfall: Reals
    outside: Reals
    largest_lack: Reals  # of one margin at one step, up to the first step that falls short. It is negative until then.
    tightest: Reals  # the number of that constraint
    kept: Reals  # 0 if every constraint has been broken at some step
    parameters: Reals = later()
    drift: Reals = later()
    push: Reals = later()
    state_error: Reals = later()
    offset: Reals = later()
    end: Reals = later()  # the last state: all lanes of its first entry, then those of the second
    relaxed: int = later()
    if_broken: Reals = later()


def kernel_source(loop: Loop, block: type[Block], precision: str, shape: Shape) -> str:
    """The IR of `function(block)`, which returns how many steps passed before it stopped."""
    return _Kernel(loop, block, precision, shape).write()


class _Kernel:
    """Writes one kernel.

    A value is in one of three places: `_shared` if all lanes have the same, `_values` if the pass that is being written
    has made or loaded it, and otherwise its slot.
    """

    def __init__(self, loop: Loop, block: type, precision: str, shape: Shape) -> None:
        self._loop = loop
        self._nodes = loop.program.nodes
        self._shape = shape
        self._vector_bytes = shape.width * np.dtype(precision).itemsize
        self._fields = fields_of(block)
        self._inputs = {node: (name, index) for name, nodes in loop.given.items() for index, node in enumerate(nodes)}
        self._graph = Graph(loop.program, has_root_table(precision, shape.width))
        by_lane = [node for node, (name, _) in self._inputs.items() if name in BY_LANE]
        self._schedule = Schedule(loop, self._graph, shape, by_lane)

        self._builder = builder = entry_builder(INT64.as_pointer())
        self._writer = writer = Writer(builder, precision, shape.width)
        writer.table = builder.inttoptr(self._field("table"), writer.real.as_pointer())
        self._mask = writer.vector(INT32 if precision == "float32" else INT64)  # a flag, as it is kept in a slot

        # The slots of one vector lie together, with the busiest within short reach of the pointer to them.
        n_slots = self._schedule.n_slots
        memory = builder.alloca(writer.types[REAL], n_slots * shape.vectors)
        memory.align = _ALIGNMENT
        self._bias = _SHORT_REACH // self._vector_bytes
        self._slots = builder.gep(memory, [INT64(self._bias)])
        self._used_slots = builder.mul(builder.udiv(self._field("used"), INT64(shape.width)), INT64(n_slots))

        self._shared: dict[int, ir.Value] = {}
        self._values: dict[int, Vectors] = {}
        self._count = 1  # of the vectors that are being worked on
        self._first_lane: ir.Value = INT64(0)  # of the first of them
        self._own_slots: ir.Value = self._slots  # and its slots

    def write(self) -> str:
        builder = self._builder
        schedule = self._schedule
        self._continue_in("setup")
        self._write_part(schedule.setup)
        steps = self._field("steps")
        initial = [self._common(each.initial) for each in schedule.shared_variables]

        step, *variables = self._begin_loop("check", [INT64(0), *initial])
        self._shared.update(zip([each.variable for each in schedule.shared_variables], variables, strict=True))
        has_failed = self._write_check()
        advance = builder.append_basic_block("advance")
        done = builder.append_basic_block("done")
        builder.cbranch(builder.or_(has_failed, builder.icmp_signed("==", step, steps)), done, advance)
        checked = dict(self._values)

        builder.position_at_end(advance)
        self._write_part(schedule.advance)
        if self._loop.substeps:
            self._write_substeps()
        following = [builder.add(step, INT64(1)), *(self._common(each.following) for each in schedule.shared_variables)]
        for variable, value in zip([step, *variables], following, strict=True):
            variable.add_incoming(value, builder.block)
        builder.branch(step.parent)

        builder.position_at_end(done)
        self._values = checked
        self._write_part(schedule.results, self._store_results)
        builder.ret(builder.select(has_failed, step, builder.add(step, INT64(1))))
        return str(builder.module)

    def _write_check(self) -> ir.Value:
        """Give whether lanes have failed in the way that ends the prediction."""
        builder = self._builder
        bits = ir.IntType(self._shape.width)
        in_every = new_variable(builder, bits(0))  # a bit for each lane: whether it runs in every vector
        in_some = new_variable(builder, bits(0))
        builder.store(bits(-1), in_every)
        builder.store(bits(0), in_some)

        def note_running() -> None:
            for flag in self._get(self._loop.running):
                running = builder.bitcast(flag, bits)
                builder.store(builder.and_(builder.load(in_every), running), in_every)
                builder.store(builder.or_(builder.load(in_some), running), in_some)

        self._write_part(self._schedule.check, note_running)
        stop = self._field("stop")
        first_has = builder.icmp_signed("!=", builder.load(in_every), bits(-1))
        last_has = builder.icmp_signed("==", builder.load(in_some), bits(0))
        return builder.or_(
            builder.and_(first_has, builder.icmp_signed("==", stop, INT64(AT_FIRST_FAILURE))),
            builder.and_(last_has, builder.icmp_signed("==", stop, INT64(AT_LAST_FAILURE))),
        )

    def _write_substeps(self) -> None:
        (substep,) = self._begin_loop("substep", [INT64(0)])
        self._write_part(self._schedule.substep)
        self._end_loop(substep, self._builder.add(substep, INT64(1)), INT64(self._loop.substeps))
        self._write_part(self._schedule.finish)

    def _store_results(self) -> None:
        for name, nodes in self._loop.results.items():
            lanes = self._builder.gep(self._field(name), [self._first_lane])
            for row, node in enumerate(nodes):
                for vector, value in enumerate(self._get(node)):
                    self._writer.store(self._writer.widen(value), lanes, self._offset(row, vector))

    def _write_part(self, part: Part, finally_write: Callable[[], None] | None = None) -> None:
        """`finally_write` adds to the end of the last pass."""
        self._count = 1
        for node in part.shared:
            (self._shared[node],) = self._compute(node)
        for each in part.passes:
            ending = finally_write if each is part.passes[-1] else None
            if self._shape.in_lockstep:
                self._count = self._shape.vectors
                self._write_round(each, ending)
            elif each.nodes or each.moves or ending:
                self._write_unswitched(each, ending)

    def _write_unswitched(self, each: Pass, ending: Callable[[], None] | None) -> None:
        """If a pass reads a flag that all lanes share, write it once for each value, in which its selects vanish.

        Such a flag tells the first steps from the others: those of the corners, or of the candidate's own reference.
        """
        read = (value for node in each.nodes for value in self._graph.reads[node])
        flag = next((value for value in read if value in self._shared and self._nodes[value].kind == FLAG), None)
        if flag is None:
            self._write_pass(each, ending)
            return
        actual = self._shared[flag]
        with self._builder.if_else(self._builder.extract_element(actual, INT32(0))) as branches:
            for branch, value in zip(branches, (True, False), strict=True):
                with branch:
                    self._shared[flag] = self._writer.constant(value, FLAG)
                    self._write_pass(each, ending)
        self._shared[flag] = actual

    def _write_pass(self, each: Pass, ending: Callable[[], None] | None) -> None:
        builder = self._builder
        # An empty instruction hides that the slots are on the stack. LLVM then steps one pointer through them, and
        # each access is short, where it would otherwise add an index to the stack pointer.
        signature = ir.FunctionType(self._slots.type, [self._slots.type])
        first = builder.asm(signature, "", "=r,0", [self._slots], side_effect=True)
        end = builder.gep(first, [self._used_slots])
        self._own_slots, self._first_lane = self._begin_loop("pass", [first, INT64(0)])
        self._values = {}
        self._write_round(each, ending)
        self._first_lane.add_incoming(builder.add(self._first_lane, INT64(self._shape.width)), builder.block)
        self._end_loop(self._own_slots, builder.gep(self._own_slots, [INT64(self._schedule.n_slots)]), end)

    def _write_round(self, each: Pass, ending: Callable[[], None] | None) -> None:
        entries = {self._graph.entries[node] for node in each.nodes if node in self._graph.entries}
        looked_up: dict[Entry, Vectors] = {}
        for node in each.nodes:
            if entry := self._graph.entries.get(node):
                if entry not in looked_up:
                    looked_up |= self._look_up(entry, entries)
                values = looked_up[entry]
            else:
                values = self._compute(node)
            self._values[node] = values
            if node in self._schedule.slots:
                self._store(node, values)
            if self._count > 1 and self._nodes[node].kind == REAL:
                self._keep_in_step(values)
        moved = [self._get(move.source) for move in each.moves]
        for move, values in zip(each.moves, moved, strict=True):
            self._store(move.variable, values)
        if ending:
            ending()

    def _look_up(self, entry: Entry, wanted: Collection[Entry]) -> dict[Entry, Vectors]:
        """An entry of the table, with those of its neighbours that are `wanted` too. No other is read."""
        base, start = entry
        while Entry(base, start - 1) in wanted:
            start -= 1
        start += (entry.offset - start) // NEIGHBOURS * NEIGHBOURS
        run = list(itertools.takewhile(wanted.__contains__, (Entry(base, start + at) for at in range(NEIGHBOURS))))
        by_vector = [self._writer.look_up(indices, start, len(run)) for indices in self._get(base)]
        return dict(zip(run, map(list, zip(*by_vector, strict=True)), strict=True))

    def _keep_in_step(self, values: Vectors) -> None:
        """An empty instruction that needs all the values, so that no vector's work is moved ahead of another's.

        With AVX2's 16 registers, LLVM would save some by running one chain after another, and the core would wait.
        """
        if cache.vector_bytes() == self._vector_bytes == _AVX2_BYTES:
            signature = ir.FunctionType(ir.VoidType(), [value.type for value in values])
            self._builder.asm(signature, "", ",".join("x" * len(values)), values, side_effect=True)

    def _compute(self, index: int) -> Vectors:
        writer = self._writer
        node = self._nodes[index]
        if node.op == "input":
            return self._load_input(*self._inputs[index])
        if node.op == "constant" or is_zero(node):
            return [writer.constant(0 if is_zero(node) else node.value, node.kind)] * self._count
        if node.op == "first_lane":
            if not self._shape.in_lockstep:
                raise ValueError("Only a kernel in lockstep can read its first lane.")
            first = self._builder.extract_element(self._get(node.args[0])[0], INT32(0))
            return [writer.spread(first)] * self._count
        if entry := self._graph.entries.get(index):
            return self._look_up(entry, [entry])[entry]
        if index in self._graph.roots:
            argument = self._graph.roots[index]
            return write_scales(writer, self._get(argument), lambda x: self._write_from({argument: x}, index))
        args = node.args
        if node.op in ("minimum", "maximum") and self._nodes[args[1]].op == "constant":
            args = args[::-1]  # only the first is tested for NaN, which for a constant costs nothing
        return [writer.operate(node.op, *operands) for operands in zip(*map(self._get, args), strict=True)]

    def _write_from(self, known: dict[int, ir.Value], index: int) -> ir.Value:
        """Compute a node afresh from the `known` ones, for one vector."""
        if index not in known:
            for arg in self._nodes[index].args:
                self._write_from(known, arg)
            known[index] = self._writer.node(self._nodes[index], known)
        return known[index]

    def _get(self, index: int) -> Vectors:
        if index in self._shared:
            return [self._shared[index]] * self._count
        if index in self._graph.folded:
            return self._compute(index)
        if index not in self._values:
            values = list(map(self._builder.load, self._places(index)))
            if self._nodes[index].kind == FLAG:
                values = [self._builder.icmp_signed("<", value, self._mask(None)) for value in values]
            self._values[index] = values
        return self._values[index]

    def _common(self, index: int) -> ir.Value:
        """The value of a node that is the same in all lanes."""
        return self._get(index)[0]

    def _store(self, index: int, values: Vectors) -> None:
        builder = self._builder
        for value, place in zip(values, self._places(index), strict=True):
            builder.store(builder.sext(value, self._mask) if self._nodes[index].kind == FLAG else value, place)

    def _places(self, index: int) -> list[ir.Value]:
        """Where a node's slot is for each of the vectors that are being worked on."""
        builder = self._builder
        kind = self._nodes[index].kind
        pointer = (self._mask if kind == FLAG else self._writer.types[kind]).as_pointer()
        slot = self._schedule.slots[index] - self._bias
        places = [INT64(vector * self._schedule.n_slots + slot) for vector in range(self._count)]
        return [builder.bitcast(builder.gep(self._own_slots, [place]), pointer) for place in places]

    def _offset(self, row: int, vector: int) -> int:
        """In an array that has a row of lanes for each value."""
        return row * self._shape.lanes + vector * self._shape.width

    def _load_input(self, name: str, index: int) -> Vectors:
        builder = self._builder
        writer = self._writer
        field = self._field(name)
        if name in BY_LANE:
            lanes = builder.gep(field, [self._first_lane])
            return [writer.narrow(writer.load(lanes, self._offset(index, vector))) for vector in range(self._count)]
        scalar = field if field.type == INT64 else builder.load(builder.gep(field, [INT64(index)]))
        return [writer.narrow(writer.spread(scalar))]

    def _field(self, name: str) -> ir.Value:
        builder = self._builder
        field = self._fields[name]
        word = builder.load(builder.gep(builder.function.args[0], [INT64(field.position)]))
        if field.kind in (Reals, Ints):
            return builder.inttoptr(word, (DOUBLE if field.kind == Reals else INT64).as_pointer())
        return word

    def _continue_in(self, name: str) -> None:
        block = self._builder.append_basic_block(name)
        self._builder.branch(block)
        self._builder.position_at_end(block)

    def _begin_loop(self, name: str, initial: Sequence[ir.Value]) -> list[ir.PhiInstr]:
        """Go on in a new block, and give its variables."""
        before = self._builder.block
        self._continue_in(name)
        variables = [self._builder.phi(value.type) for value in initial]
        for variable, value in zip(variables, initial, strict=True):
            variable.add_incoming(value, before)
        return variables

    def _end_loop(self, counter: ir.PhiInstr, following: ir.Value, end: ir.Value) -> None:
        """Go round again while the counter's `following` value is below `end`."""
        builder = self._builder
        counter.add_incoming(following, builder.block)
        after = builder.append_basic_block("after")
        builder.cbranch(builder.icmp_unsigned("<", following, end), counter.parent, after)
        builder.position_at_end(after)
