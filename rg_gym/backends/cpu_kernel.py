"""A CPU kernel: a block of predictions, one in each SIMD lane.

The fields of a block bear the names of its `Loop`'s inputs and results.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from llvmlite import ir

from ..codegen import cache
from ..codegen.llvm import BIT, DOUBLE, INT32, INT64, Writer, entry_builder
from ..codegen.loop import Carried, Loop
from ..codegen.structs import Bytes, Ints, Reals, Struct, fields_of, later
from ..tracing.symbols import FLAG

# When a kernel stops before its last step.
AT_FIRST_FAILURE, AT_LAST_FAILURE, NEVER = range(3)
# These have a value for each lane, lane after lane. All lanes share the other fields.
BY_LANE = ("references", "lane", "alive", "shortfall", "outside", "end")


@dataclasses.dataclass(eq=False, kw_only=True)
class Block(Struct):
    kernel: int  # its address. It returns how many steps passed before it stopped.
    width: int  # lanes
    table: Bytes  # of reals in the kernel's own precision
    references: Reals  # all lanes of the first reference, then those of the second
    lane: Ints
    state: Reals = later()
    measured: Reals = later()
    steps: int = later()
    stop: int = later()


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
    """The kernel adds to `shortfall` and `outside`."""

    shortfall: Reals
    outside: Reals
    parameters: Reals = later()
    drift: Reals = later()
    push: Reals = later()
    state_error: Reals = later()
    offset: Reals = later()
    end: Reals = later()  # the last state: all lanes of its first entry, then those of the second
    relaxed: int = later()


_AVX2_BYTES = 32
_LONG_CHAIN = 82  # operations for each state; nine plants gained up to 12% above it, and lost as much below
_FREE = ("constant", "negative", "bits", "from_bits")  # no instruction of their own


class _Vector(NamedTuple):
    start: int  # its first lane in the block
    writer: Writer
    values: dict[int, ir.Value]  # by node


class _Phi(NamedTuple):
    instruction: ir.PhiInstr
    vector: _Vector
    following: int


def kernel_source(loop: Loop, block: type[Block], precision: str, widths: Sequence[int]) -> str:
    """IR for a block of vectors with so many lanes each. They are interleaved: one alone would wait on its results."""
    return _Kernel(loop, block, precision, widths).write()


def _gains_from_lockstep(loop: Loop) -> bool:
    """With AVX2's 16 registers, LLVM saves some by running one vector's chain of work after another's.

    The core cannot look past a long chain, and so waits. With short ones, the saved registers are worth more.
    """
    operations = len(loop.check) + len(loop.advance) + len(loop.substep) + len(loop.finish)
    return cache.vector_bytes() == _AVX2_BYTES and operations > _LONG_CHAIN * len(loop.given["state"])


class _Kernel:
    def __init__(self, loop: Loop, block: type, precision: str, widths: Sequence[int]) -> None:
        self._loop = loop
        self._fields = fields_of(block)
        self._lanes = sum(widths)
        self._in_step = len(widths) > 1 and precision == "float32" and _gains_from_lockstep(loop)
        self._builder = entry_builder(INT64.as_pointer())
        self._vectors = [
            _Vector(start, Writer(self._builder, precision, width), {})
            for start, width in zip(itertools.accumulate(widths, initial=0), widths, strict=False)
        ]

    def write(self) -> str:
        loop = self._loop
        builder = self._builder
        self._load_inputs()
        self._emit(loop.setup)
        steps = self._field("steps")
        stop = self._field("stop")
        advance = builder.append_basic_block("advance")
        done = builder.append_basic_block("done")

        step, phis = self._begin_loop("check", loop.carried)
        self._emit(loop.check, self._in_step)
        failed = self._has_failed(stop)
        builder.cbranch(builder.or_(failed, builder.icmp_signed("==", step, steps)), done, advance)

        builder.position_at_end(advance)
        self._emit(loop.advance, self._in_step)
        if loop.substeps:
            self._write_substeps()
        self._emit(loop.finish, self._in_step)
        self._end_loop(step, phis)
        builder.branch(step.parent)

        builder.position_at_end(done)
        for name, nodes in loop.results.items():
            for (index, node), (start, writer, values) in itertools.product(enumerate(nodes), self._vectors):
                writer.store(writer.widen(values[node]), self._field(name), index * self._lanes + start)
        builder.ret(builder.select(failed, step, builder.add(step, INT64(1))))
        return str(builder.module)

    def _field(self, name: str) -> ir.Value:
        builder = self._builder
        field = self._fields[name]
        word = builder.load(builder.gep(builder.function.args[0], [INT64(field.position)]))
        if field.kind in (Reals, Ints):
            return builder.inttoptr(word, (DOUBLE if field.kind == Reals else INT64).as_pointer())
        return word

    def _load_inputs(self) -> None:
        builder = self._builder
        for start, writer, values in self._vectors:
            writer.table = builder.inttoptr(self._field("table"), writer.real.as_pointer())
            for name, nodes in self._loop.given.items():
                field = self._field(name)
                for index, node in enumerate(nodes):
                    if name in BY_LANE:
                        wide = writer.load(field, index * self._lanes + start)
                    elif field.type == INT64:
                        wide = writer.spread(field)
                    else:
                        wide = writer.spread(builder.load(builder.gep(field, [INT64(index)])))
                    values[node] = writer.narrow(wide)

    def _emit(self, indices: Iterable[int], in_step: bool = False) -> None:
        for index in indices:
            node = self._loop.program.nodes[index]
            for _, writer, values in self._vectors:
                if node.op == "first_lane":
                    first = self._vectors[0].values[node.args[0]]
                    values[index] = writer.spread(self._builder.extract_element(first, INT32(0)))
                else:
                    values[index] = writer.node(node, values)
            if in_step and node.kind != FLAG and node.op not in _FREE:
                self._keep_in_step([vector.values[index] for vector in self._vectors])

    def _keep_in_step(self, results: Sequence[ir.Value]) -> None:
        """An empty instruction that needs all the results, so that no vector's work is moved ahead of another's."""
        signature = ir.FunctionType(ir.VoidType(), [result.type for result in results])
        self._builder.asm(signature, "", ",".join("x" * len(results)), results, side_effect=True)

    def _begin_loop(self, name: str, carried: Sequence[Carried]) -> tuple[ir.PhiInstr, list[_Phi]]:
        """Go on in a new block, and give its counter and variables."""
        builder = self._builder
        before = builder.block
        head = builder.append_basic_block(name)
        builder.branch(head)
        builder.position_at_end(head)
        counter = builder.phi(INT64)
        counter.add_incoming(INT64(0), before)
        phis = []
        for vector, each in itertools.product(self._vectors, carried):
            initial = vector.values[each.initial]
            vector.values[each.variable] = instruction = builder.phi(initial.type)
            instruction.add_incoming(initial, before)
            phis.append(_Phi(instruction, vector, each.following))
        return counter, phis

    def _end_loop(self, counter: ir.PhiInstr, phis: Sequence[_Phi]) -> ir.Value:
        """Pass the variables on to the next round, and give the number of rounds done."""
        builder = self._builder
        rounds = builder.add(counter, INT64(1))
        counter.add_incoming(rounds, builder.block)
        for instruction, vector, following in phis:
            instruction.add_incoming(vector.values[following], builder.block)
        return rounds

    def _write_substeps(self) -> None:
        loop = self._loop
        builder = self._builder
        counter, phis = self._begin_loop("substep", loop.inner)
        self._emit(loop.substep, self._in_step)
        rounds = self._end_loop(counter, phis)
        arrived = builder.append_basic_block("arrived")
        builder.cbranch(builder.icmp_signed("<", rounds, INT64(loop.substeps)), counter.parent, arrived)
        builder.position_at_end(arrived)
        for vector in self._vectors:
            for node, each in zip(loop.arrived, loop.inner, strict=True):
                vector.values[node] = vector.values[each.following]

    def _has_failed(self, stop: ir.Value) -> ir.Value:
        builder = self._builder
        some = BIT(0)
        every = BIT(1)
        for _, writer, values in self._vectors:
            mask = builder.bitcast(values[self._loop.running], ir.IntType(writer.width))
            some = builder.or_(some, builder.icmp_signed("!=", mask, mask.type(-1)))
            every = builder.and_(every, builder.icmp_signed("==", mask, mask.type(0)))
        some = builder.and_(some, builder.icmp_signed("==", stop, INT64(AT_FIRST_FAILURE)))
        every = builder.and_(every, builder.icmp_signed("==", stop, INT64(AT_LAST_FAILURE)))
        return builder.or_(some, every)
