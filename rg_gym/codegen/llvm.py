"""Write a program's operations as LLVM IR, and compile a program that runs row by row.

The IR has explicit vectors, so that nothing depends on an auto-vectoriser.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from llvmlite import ir

from ..checks import Array, GovernorWarning
from ..tracing.program import Node, Program
from ..tracing.symbols import FLAG, OPERATIONS, REAL, WORD
from . import cache
from .cache import ENTRY

BIT = ir.IntType(1)
INT32 = ir.IntType(32)
INT64 = ir.IntType(64)
DOUBLE = ir.DoubleType()

NEIGHBOURS = 4  # the entries of a table that one load reads

# The builder's method for each operation that is one instruction.
_INSTRUCTIONS = {
    "add": "fadd",
    "subtract": "fsub",
    "multiply": "fmul",
    "divide": "fdiv",
    "negative": "fneg",
    "logical_and": "and_",
    "logical_or": "or_",
    "logical_not": "not_",
    "where": "select",
    "word_where": "select",
    "word_add": "add",
    "word_sub": "sub",
    "word_mul": "mul",
    "word_and": "and_",
    "word_or": "or_",
    "word_xor": "xor",
    "word_shl": "shl",
    "word_lshr": "lshr",
}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_INTRINSICS = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor", "copysign": "copysign", "fma": "fmuladd"}
_CASTS = {"signed": "sitofp", "bits": "bitcast", "from_bits": "bitcast"}

_SIGNATURE = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


def c_name(op: str, precision: str) -> str:
    """What the C library calls a function."""
    name = {"absolute": "fabs", "power": "pow"}.get(op, op.replace("arc", "a"))
    return f"{name}f" if precision == "float32" else name


def entry_builder(*parameters: ir.Type) -> ir.IRBuilder:
    """At the start of a new module's entry function, which returns a 64-bit integer."""
    function = ir.Function(ir.Module(), ir.FunctionType(INT64, parameters), ENTRY)
    function.attributes.add("nounwind")
    function.attributes.alignstack = 64
    # llvmlite knows no attributes in quotes. Without the second, LLVM halves vectors of 512 bits.
    set.update(function.attributes, ['"stackrealign"', '"min-legal-vector-width"="512"'])
    return ir.IRBuilder(function.append_basic_block("entry"))


def new_variable(builder: ir.IRBuilder, initial: ir.Constant) -> ir.Value:
    """A place on the stack that holds `initial` when the function starts. The builder must be past the entry block."""
    with builder.goto_entry_block():
        place = builder.alloca(initial.type)
        builder.store(initial, place)
    return place


class Writer:
    """Writes operations on vectors of `width` lanes. `table` points at the values that "lookup" reads."""

    def __init__(self, builder: ir.IRBuilder, precision: str, width: int) -> None:
        self.builder = builder
        self.width = width
        self.real = ir.FloatType() if precision == "float32" else DOUBLE
        self.types = {REAL: self.vector(self.real), FLAG: self.vector(BIT), WORD: self.vector(INT32)}
        self.table: ir.Value | None = None
        self._precision = precision

    def vector(self, scalar: ir.Type) -> ir.VectorType:
        return ir.VectorType(scalar, self.width)

    def constant(self, value: float, kind: str) -> ir.Constant:
        if kind == REAL:
            with np.errstate(over="ignore"):
                value = float(np.dtype(self._precision).type(value))
        else:
            value = int(value) & 0xFFFFFFFF
        vector = self.types[kind]
        return ir.Constant(vector, [vector.element(value)] * self.width)

    def spread(self, scalar: ir.Value) -> ir.Value:
        """The same value in every lane."""
        undefined = self.vector(scalar.type)(ir.Undefined)
        first = self.builder.insert_element(undefined, scalar, INT32(0))
        return self.builder.shuffle_vector(first, undefined, self.constant(0, WORD))

    def load(self, pointer: ir.Value, offset: int) -> ir.Value:
        """Neighbouring numbers, from `offset` numbers past the pointer. They need not be aligned."""
        return self.builder.load(self._vector_pointer(pointer, offset), align=1)

    def store(self, vector: ir.Value, pointer: ir.Value, offset: int) -> None:
        self.builder.store(vector, self._vector_pointer(pointer, offset), align=1)

    def narrow(self, wide: ir.Value) -> ir.Value:
        """From the 64-bit numbers in memory to the kernel's own."""
        if wide.type.element == INT64:
            return self.builder.trunc(wide, self.types[WORD])
        return self.builder.fptrunc(wide, self.types[REAL])

    def widen(self, reals: ir.Value) -> ir.Value:
        return self.builder.fpext(reals, self.vector(DOUBLE))

    def node(self, node: Node, values: Mapping[int, ir.Value] | Sequence[ir.Value]) -> ir.Value:
        """Write a node, given the values of earlier nodes by their numbers."""
        if node.op == "constant":
            return self.constant(node.value, node.kind)
        return self.operate(node.op, *(values[arg] for arg in node.args))

    def operate(self, op: str, *args: ir.Value) -> ir.Value:
        """Write one of `OPERATIONS`. None has fast-math flags, so LLVM keeps each rounding, NaN and infinity."""
        builder = self.builder
        if op in _INSTRUCTIONS:
            return getattr(builder, _INSTRUCTIONS[op])(*args)
        if op in _COMPARISONS:
            return builder.fcmp_ordered(_COMPARISONS[op], *args)
        if op in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[op]}.v{self.width}{self.real.intrinsic_name}", args)
        if op in _CASTS:
            return getattr(builder, _CASTS[op])(*args, self.types[OPERATIONS[op].gives])
        if op == "shared_lookup":
            index = builder.zext(builder.extract_element(args[0], INT32(0)), INT64)
            return self.spread(builder.load(builder.gep(self.table, [index])))
        if op == "word_less":
            return builder.icmp_unsigned("<", *args)
        if op in ("minimum", "maximum"):  # NaN on either side gives NaN, as in NumPy
            a, b = args
            chosen = builder.select(builder.fcmp_ordered("<" if op == "minimum" else ">", a, b), a, b)
            return builder.select(builder.fcmp_ordered("==", a, a), chosen, a)
        if op == "word_scale":
            a, b, shift = (builder.zext(word, self.vector(INT64)) for word in (*args, self.constant(32, WORD)))
            return builder.trunc(builder.lshr(builder.mul(a, b), shift), self.types[WORD])
        return self._lane_by_lane(op, args)

    def look_up(self, indices: ir.Value, offset: int, count: int) -> list[ir.Value]:
        """Up to `NEIGHBOURS` entries of the table in a row, from each lane's index plus `offset`: a vector for each.

        Each lane reads its entries with one load, and shuffles turn these rows into columns. That is several times
        cheaper than a load for each entry, or than a gather.
        """
        builder = self.builder
        places = []
        for lane in map(INT32, range(self.width)):
            index = builder.add(builder.extract_element(indices, lane), INT32(offset & 0xFFFFFFFF))
            places.append(builder.gep(self.table, [builder.zext(index, INT64)]))
        if count == 1 or self.width % NEIGHBOURS:
            columns = [self.types[REAL](ir.Undefined)] * count
            for (lane, place), column in itertools.product(enumerate(places), range(count)):
                entry = builder.load(builder.gep(place, [INT64(column)]))
                columns[column] = builder.insert_element(columns[column], entry, INT32(lane))
            return columns

        row_pointer = ir.VectorType(self.real, count).as_pointer()
        rows = [builder.load(builder.bitcast(place, row_pointer), align=1) for place in places]
        rows = [self._shuffle(row, row.type(ir.Undefined), range(NEIGHBOURS)) for row in rows]
        while len(rows) > NEIGHBOURS:  # join the rows of lanes 0, 4, 8 and so on, and likewise from lanes 1, 2 and 3
            pairs = [(rows[at], rows[at + NEIGHBOURS]) for at in range(len(rows)) if not at & NEIGHBOURS]
            rows = [self._shuffle(low, high, range(2 * low.type.count)) for low, high in pairs]
        for _ in range(2):  # interleaving twice transposes each four by four
            rows = [self._interleave(rows[at], rows[at + 2], half) for at in (0, 1) for half in (0, 1)]
        return rows[:count]

    def _interleave(self, first: ir.Value, second: ir.Value, half: int) -> ir.Value:
        """Within each four lanes, the lower or upper two of both vectors in turn."""
        lanes = [lane for lane in range(self.width) if lane % NEIGHBOURS // 2 == half]
        return self._shuffle(first, second, [lane + side for lane in lanes for side in (0, self.width)])

    def _shuffle(self, first: ir.Value, second: ir.Value, lanes: Sequence[int]) -> ir.Value:
        """Lanes of the two vectors, numbered through both."""
        mask = list(map(INT32, lanes))
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT32, len(mask)), mask))

    def _vector_pointer(self, pointer: ir.Value, offset: int) -> ir.Value:
        place = self.builder.gep(pointer, [INT64(offset)])
        return self.builder.bitcast(place, self.vector(pointer.type.pointee).as_pointer())

    def _call(self, name: str, args: Sequence[ir.Value]) -> ir.Value:
        """A pure function whose arguments and result have one type."""
        module = self.builder.module
        if name not in module.globals:
            function = ir.Function(module, ir.FunctionType(args[0].type, [arg.type for arg in args]), name)
            function.attributes.add("nounwind")
            function.attributes.add("readnone")
        return self.builder.call(module.globals[name], args)

    def _lane_by_lane(self, op: str, vectors: Sequence[ir.Value]) -> ir.Value:
        """A function of the C library, which takes one number at a time."""
        builder = self.builder
        result = self.types[REAL](ir.Undefined)
        for lane in map(INT32, range(self.width)):
            args = [builder.extract_element(vector, lane) for vector in vectors]
            result = builder.insert_element(result, self._call(c_name(op, self._precision), args), lane)
        return result


class Rowwise:
    """A compiled program that is applied to each row of a batch: fill `inputs`, call `run`, read `outputs`.

    Both buffers are float64, whatever the `precision` of the arithmetic. Where nothing compiles, a float64 program runs
    in NumPy, so that an env still steps.
    """

    def __init__(self, program: Program, rows: int, precision: str = "float64") -> None:
        self._definition = (program, rows, precision)
        self.inputs = inputs = np.zeros((rows, program.n_inputs))
        self.outputs = outputs = np.zeros((rows, len(program.outputs)))
        self.run: Callable[[], object]
        try:
            code = compile_rowwise(program, precision)
        except Exception as error:  # llvmlite has many kinds
            if precision != "float64":
                raise
            warnings.warn(
                "The plant is simulated in NumPy, which is slower, because it did not compile "
                f"({type(error).__name__}: {error}).",
                GovernorWarning,
                stacklevel=2,
            )
            self.run = lambda: np.copyto(outputs, program(inputs))
            return
        addresses = (ctypes.c_void_p(buffer.ctypes.data) for buffer in (inputs, outputs))
        self.run = functools.partial(_SIGNATURE(code), *addresses, ctypes.c_int64(rows))
        vars(self.run)["needs"] = (code, inputs, outputs)  # a caller may keep `run` alone

    def __reduce__(self) -> tuple[type[Rowwise], tuple[Program, int, str]]:
        return type(self), self._definition

    def __call__(self, *groups: Array) -> Array:
        """A copy of the outputs, for inputs that are given as groups of columns."""
        np.concatenate(groups, axis=1, out=self.inputs)
        self.run()
        return self.outputs.copy()


def compile_rowwise(program: Program, precision: str = "float64") -> cache.Code:
    """The address of `function(inputs, outputs, rows)`, for at least one row."""
    return cache.load(repr(("rowwise", program, precision)), lambda: _source(program, precision))


def _source(program: Program, precision: str) -> str:
    builder = entry_builder(DOUBLE.as_pointer(), DOUBLE.as_pointer(), INT64)
    writer = Writer(builder, precision, 1)
    all_inputs, all_outputs, rows = builder.function.args
    entry = builder.block
    body = builder.append_basic_block("row")
    done = builder.append_basic_block("done")
    builder.branch(body)

    builder.position_at_end(body)
    row = builder.phi(INT64)
    inputs = builder.gep(all_inputs, [builder.mul(row, INT64(program.n_inputs))])
    outputs = builder.gep(all_outputs, [builder.mul(row, INT64(len(program.outputs)))])
    values: list[ir.Value] = [writer.narrow(writer.load(inputs, column)) for column in range(program.n_inputs)]
    for node in program.nodes[program.n_inputs :]:
        values.append(writer.node(node, values))
    for column, index in enumerate(program.outputs):
        writer.store(writer.widen(values[index]), outputs, column)
    following = builder.add(row, INT64(1))
    row.add_incoming(INT64(0), entry)
    row.add_incoming(following, body)
    builder.cbranch(builder.icmp_signed("<", following, rows), body, done)

    builder.position_at_end(done)
    builder.ret(rows)
    return str(builder.module)
