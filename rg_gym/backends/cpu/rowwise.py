"""A compiled program applied to each row of a table: the step of an env, and the probes of a plant."""

from __future__ import annotations

import ctypes
import functools

import numpy as np
from llvmlite import ir

from ...checks import Array
from ...tracing.program import Program
from . import native
from .llvm_ir import DOUBLE, INT64, Writer, entry_builder

_SIGNATURE = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


class Rowwise:
    """Owns its float64 buffers: fill `inputs`, call `run`, read `outputs`."""

    def __init__(self, program: Program, rows: int, precision: str = "float64") -> None:
        self._definition = (program, rows, precision)
        self.inputs: Array = np.zeros((rows, program.n_inputs))
        self.outputs: Array = np.zeros((rows, len(program.outputs)))
        addresses = (ctypes.c_void_p(buffer.ctypes.data) for buffer in (self.inputs, self.outputs))
        function = _SIGNATURE(compile_rowwise(program, precision))
        self.run = functools.partial(function, *addresses, ctypes.c_int64(rows))

    def __reduce__(self) -> tuple[type[Rowwise], tuple[Program, int, str]]:
        return type(self), self._definition

    def __call__(self, *groups: Array) -> Array:
        np.concatenate(groups, axis=1, out=self.inputs)
        self.run()
        return self.outputs.copy()


def compile_rowwise(program: Program, precision: str = "float64") -> int:
    """The address of `function(inputs, outputs, rows)`, for at least one row."""
    return native.load(repr(("rowwise", program, precision)), lambda: _source(program, precision))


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
