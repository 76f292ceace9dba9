"""Programs as LLVM IR on explicit vectors, so that nothing depends on an auto-vectoriser, and batch simulation."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Mapping, Sequence

import numpy as np
from llvmlite import ir

from ..checks import Array
from ..model.model import Model
from ..tracing.program import Node, Program
from ..tracing.symbols import FLAG, OPERATIONS, REAL, WORD
from . import cache
from .cache import ENTRY

BIT = ir.IntType(1)
INT32 = ir.IntType(32)
INT64 = ir.IntType(64)
DOUBLE = ir.DoubleType()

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
        if node.op == "constant":
            return self.constant(node.value, node.kind)
        return self.operate(node.op, *(values[arg] for arg in node.args))

    def operate(self, op: str, *args: ir.Value) -> ir.Value:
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
        """Table look-ups, and the C library's functions."""
        builder = self.builder
        result = self.types[REAL](ir.Undefined)
        for lane in map(INT32, range(self.width)):
            args = [builder.extract_element(vector, lane) for vector in vectors]
            if op == "lookup":
                value = builder.load(builder.gep(self.table, [builder.zext(args[0], INT64)]))
            else:
                value = self._call(c_name(op, self._precision), args)
            result = builder.insert_element(result, value, lane)
        return result


_SIGNATURE = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


class Rowwise:
    """Owns its float64 buffers: fill `inputs`, call `run`, read `outputs`."""

    def __init__(self, program: Program, rows: int, precision: str = "float64") -> None:
        self._definition = (program, rows, precision)
        self.inputs: Array = np.zeros((rows, program.n_inputs))
        self.outputs: Array = np.zeros((rows, len(program.outputs)))
        addresses = (ctypes.c_void_p(buffer.ctypes.data) for buffer in (self.inputs, self.outputs))
        code = compile_rowwise(program, precision)
        function = _SIGNATURE(code)
        self.run = functools.partial(function, *addresses, ctypes.c_int64(rows))
        vars(self.run)["needs"] = (code, self.inputs, self.outputs)  # a caller may keep `run` alone

    def __reduce__(self) -> tuple[type[Rowwise], tuple[Program, int, str]]:
        return type(self), self._definition

    def __call__(self, *groups: Array) -> Array:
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


class Stepper:
    """`program` is the model's `substep_and_margins`, as it is or lowered. Set `points`, which each step moves on."""

    def __init__(self, model: Model, program: Program, rows: int, precision: str = "float64") -> None:
        self._model = model
        self._kernel = Rowwise(program, rows, precision)
        self.points = self._kernel.inputs

    def step(self) -> Array:
        """Give the margins before the step."""
        model = self._model
        outputs = self._kernel.outputs
        for substep in range(model.substeps or 1):
            self._kernel.run()
            self.points[:, model.layout.columns.state] = outputs[:, : model.n_states]
            if substep == 0:
                margins = outputs[:, model.n_states :].copy()
        return margins
