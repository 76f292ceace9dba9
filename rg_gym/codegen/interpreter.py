"""Run any program on many rows at nearly the speed of compiled code, without compiling it.

The analysis tries several versions of a model, each for a short while. Compiling each would take longer than the
analysis, and its code could never be unloaded. So one kernel is compiled for all programs. It reads a list of
instructions and applies each to a block of rows, which makes the cost of reading them small.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable

import numpy as np
from llvmlite import ir

from ..checks import Array
from ..tracing.program import Program
from ..tracing.symbols import FLAG, OPERATIONS, REAL, TRANSCENDENTAL, WORD
from . import cache
from .llvm import DOUBLE, INT32, INT64, Writer, entry_builder

_BLOCK = 32  # rows
_REGISTER = 8 * _BLOCK  # bytes
_ALIGNMENT = 64  # bytes

_LIBRARY_CALLS = ("power", "arctan2", *TRANSCENDENTAL)
_NEED_A_TABLE = ("lookup", "shared_lookup", "first_lane")
_CONTROL = ("load", "store", "store_first", "constant", "word_constant", "copy", "repeat", "next_block")
_ARITHMETIC = tuple(op for op in OPERATIONS if op not in _NEED_A_TABLE)
_OPCODES = {op: code for code, op in enumerate(_CONTROL + _ARITHMETIC)}
_FIELDS = 5  # of an instruction: its opcode, the register that it writes, and three operands

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64, ctypes.c_int64)


class Interpreted:
    """A program, ready to be called on rows of inputs. Threads may share it.

    Args:
        program: What to run.
        precision: That of the arithmetic. Inputs and outputs are float64 in either case.
        fed_back: The inputs that the program's first outputs replace when it is repeated.
    """

    def __init__(self, program: Program, precision: str = "float64", fed_back: slice = slice(0)) -> None:
        self._kernel = _SIGNATURE(_compile(precision))
        self._n_inputs = program.n_inputs
        self._n_outputs = len(program.outputs)
        self._code, self._n_registers = _assemble(program, range(program.n_inputs)[fed_back])
        self._code_address = self._code.ctypes.data

    def __call__(self, inputs: Array, times: int = 1) -> Array:
        """The outputs that are fed back after `times` runs, and then the others as the first run gave them."""
        if inputs.shape[-1] != self._n_inputs:
            raise ValueError(f"The program takes {self._n_inputs} inputs, got shape {inputs.shape}.")
        inputs = np.ascontiguousarray(inputs, np.float64)
        outputs = np.empty((*inputs.shape[:-1], self._n_outputs))
        if outputs.size:
            # Zeros, since unused lanes are computed too, and subnormal numbers in them would be slow.
            registers = np.zeros(self._n_registers * _REGISTER + _ALIGNMENT, np.uint8)
            aligned = -(-registers.ctypes.data // _ALIGNMENT) * _ALIGNMENT
            rows = outputs.size // self._n_outputs
            self._kernel(self._code_address, aligned, inputs.ctypes.data, outputs.ctypes.data, rows, times)
        return outputs


@functools.cache  # which also keeps the code loaded
def _compile(precision: str) -> int:
    return cache.load(repr(("interpreter", precision)), lambda: _Source(precision).text())


def _assemble(program: Program, fed_back: range) -> tuple[Array, int]:
    """The instructions, and how many registers they use. Registers are reused, so that they stay in the cache."""
    code: list[tuple[int, ...]] = []

    def emit(op: str, *fields: int) -> None:
        code.append((_OPCODES[op], *fields, *(0,) * (_FIELDS - 1 - len(fields))))

    places = [index * _REGISTER for index in range(program.n_inputs)]  # of each node's register
    n_registers = program.n_inputs
    free: list[int] = []

    def new_register() -> int:
        nonlocal n_registers
        if free:
            return free.pop()
        n_registers += 1
        return (n_registers - 1) * _REGISTER

    for column, place in enumerate(places):
        emit("load", place, column, program.n_inputs)
    body = len(code)
    for node, expiring in zip(program.nodes[program.n_inputs :], program.expiring, strict=True):
        free += [places[arg] for arg in expiring if arg >= program.n_inputs]
        places.append(new_register())
        if node.op != "constant":
            emit(node.op, places[-1], *(places[arg] for arg in node.args))
        elif node.kind == REAL:
            emit("constant", places[-1], int(np.float64(node.value).view(np.int64)))
        else:
            emit("word_constant", places[-1], int(node.value))

    results = [places[output] for output in program.outputs]
    for column in range(len(fed_back), len(results)):
        emit("store_first", results[column], column, len(results))
    # An output that is an input, as in a delay line, must be saved before that input is replaced.
    for column in range(len(fed_back)):
        if program.outputs[column] < program.n_inputs:
            saved = new_register()
            emit("copy", saved, results[column])
            results[column] = saved
    for column, index in enumerate(fed_back):
        emit("copy", places[index], results[column])
    emit("repeat", 0, body)
    for column, index in enumerate(fed_back):
        emit("store", places[index], column, len(results))
    emit("next_block")
    return np.array(code, np.int64), n_registers


class _Source:
    """The kernel `function(code, registers, inputs, outputs, rows, times)`: a switch with a case for each opcode."""

    def __init__(self, precision: str) -> None:
        pointers = (INT64.as_pointer(), ir.IntType(8).as_pointer(), DOUBLE.as_pointer(), DOUBLE.as_pointer())
        self.builder = builder = entry_builder(*pointers, INT64, INT64)
        self.vectors = Writer(builder, precision, _BLOCK)
        self.scalars = Writer(builder, precision, 1)
        self.code, self.registers, self.inputs, self.outputs, self.rows, self.times = builder.function.args

        entry = builder.block
        self.dispatch = builder.append_basic_block("dispatch")
        builder.position_at_end(self.dispatch)
        self.counters = {name: builder.phi(INT64) for name in ("instruction", "run", "first_row")}
        for counter in self.counters.values():
            counter.add_incoming(INT64(0), entry)
        self.switch = builder.switch(self._field(0), builder.append_basic_block("unknown"))
        builder.position_at_end(self.switch.default)
        builder.unreachable()
        builder.position_at_end(entry)
        builder.branch(self.dispatch)

    def text(self) -> str:
        builder = self.builder
        control: dict[str, Callable[[], None]] = {
            "load": functools.partial(self._each_row, self._load),
            "store": functools.partial(self._each_row, self._store),
            "store_first": self._store_first,
            "constant": self._constant,
            "word_constant": self._word_constant,
            "copy": lambda: self._write(self._read(2, REAL), REAL),
            "repeat": self._repeat,
            "next_block": self._next_block,
        }
        for op, opcode in _OPCODES.items():
            if op in ("bits", "from_bits") and self.vectors.real == DOUBLE:
                continue
            case = builder.append_basic_block(op)
            self.switch.add_case(INT64(opcode), case)
            builder.position_at_end(case)
            if op in control:
                control[op]()
            elif op in _LIBRARY_CALLS:
                self._each_row(functools.partial(self._call_library, op))
            else:
                takes, gives, _ = OPERATIONS[op]
                args = [self._read(field, kind) for field, kind in enumerate(takes, 2)]
                self._write(self.vectors.operate(op, *args), gives)
            if not builder.block.is_terminated:
                self._go_on()
        return str(builder.module)

    def _go_on(self, **changed: ir.Value) -> None:
        """To the next instruction, unless another is named."""
        changed.setdefault("instruction", self.builder.add(self.counters["instruction"], INT64(1)))
        for name, counter in self.counters.items():
            counter.add_incoming(changed.get(name, counter), self.builder.block)
        self.builder.branch(self.dispatch)

    def _field(self, number: int) -> ir.Value:
        start = self.builder.mul(self.counters["instruction"], INT64(_FIELDS))
        return self.builder.load(self.builder.gep(self.code, [self.builder.add(start, INT64(number))]))

    def _register(self, field: int, element: ir.Type) -> ir.Value:
        return self.builder.bitcast(self.builder.gep(self.registers, [self._field(field)]), element.as_pointer())

    def _read(self, field: int, kind: str) -> ir.Value:
        """A register holds truth values as words."""
        value = self.vectors.load(self._register(field, self.vectors.real if kind == REAL else INT32), 0)
        return self.builder.icmp_unsigned("!=", value, self.vectors.constant(0, WORD)) if kind == FLAG else value

    def _write(self, value: ir.Value, kind: str) -> None:
        if kind == FLAG:
            value = self.builder.sext(value, self.vectors.types[WORD])
        self.vectors.store(value, self._register(1, value.type.element), 0)

    def _constant(self) -> None:
        value = self.builder.fptrunc(self.builder.bitcast(self._field(2), DOUBLE), self.vectors.real)
        self._write(self.vectors.spread(value), REAL)

    def _word_constant(self) -> None:
        self._write(self.vectors.spread(self.builder.trunc(self._field(2), INT32)), WORD)

    def _each_row(self, body: Callable[[ir.Value, ir.Value], None]) -> None:
        """Call `body(lane, row)` for each row of the block. The last block may have fewer rows than lanes."""
        builder = self.builder
        before = builder.block
        loop = builder.append_basic_block("lane")
        after = builder.append_basic_block("lanes_done")
        builder.branch(loop)
        builder.position_at_end(loop)
        lane = builder.phi(INT64)
        lane.add_incoming(INT64(0), before)
        row = builder.add(self.counters["first_row"], lane)
        body(lane, row)
        following = builder.add(lane, INT64(1))
        lane.add_incoming(following, builder.block)
        is_in_block = builder.icmp_signed("<", following, INT64(_BLOCK))
        has_row = builder.icmp_signed("<", builder.add(row, INT64(1)), self.rows)
        builder.cbranch(builder.and_(is_in_block, has_row), loop, after)
        builder.position_at_end(after)

    def _lane(self, field: int, lane: ir.Value) -> ir.Value:
        return self.builder.gep(self._register(field, self.scalars.real), [lane])

    def _cell(self, table: ir.Value, row: ir.Value) -> ir.Value:
        """The operands are the column, and the length of a row."""
        return self.builder.gep(table, [self.builder.add(self.builder.mul(row, self._field(3)), self._field(2))])

    def _load(self, lane: ir.Value, row: ir.Value) -> None:
        value = self.scalars.narrow(self.scalars.load(self._cell(self.inputs, row), 0))
        self.scalars.store(value, self._lane(1, lane), 0)

    def _store(self, lane: ir.Value, row: ir.Value) -> None:
        value = self.scalars.widen(self.scalars.load(self._lane(1, lane), 0))
        self.scalars.store(value, self._cell(self.outputs, row), 0)

    def _store_first(self) -> None:
        with self.builder.if_then(self.builder.icmp_signed("==", self.counters["run"], INT64(0))):
            self._each_row(self._store)

    def _call_library(self, op: str, lane: ir.Value, row: ir.Value) -> None:
        args = [self.scalars.load(self._lane(2 + index, lane), 0) for index in range(len(OPERATIONS[op].takes))]
        self.scalars.store(self.scalars.operate(op, *args), self._lane(1, lane), 0)

    def _repeat(self) -> None:
        run = self.builder.add(self.counters["run"], INT64(1))
        with self.builder.if_then(self.builder.icmp_signed("<", run, self.times)):
            self._go_on(instruction=self._field(2), run=run)

    def _next_block(self) -> None:
        first_row = self.builder.add(self.counters["first_row"], INT64(_BLOCK))
        with self.builder.if_then(self.builder.icmp_signed("<", first_row, self.rows)):
            self._go_on(instruction=INT64(0), run=INT64(0), first_row=first_row)
        self.builder.ret(first_row)
