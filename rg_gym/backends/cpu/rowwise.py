"""A compiled program applied to each row of a table: the step of an env, and the probe of rounding errors."""

from __future__ import annotations

import ctypes
import functools
from typing import Any

import numpy as np

from ...checks import Array
from ...tracing.program import Program
from . import native
from .llvm_ir import Writer

_SIGNATURE = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


class Rowwise:
    """Owns its float64 buffers: fill `inputs`, call `run`, read `outputs`."""

    def __init__(self, program: Program, rows: int, precision: str = "float64") -> None:
        self._definition = (program, rows, precision)
        self.inputs: Array = np.zeros((rows, program.n_inputs))
        self.outputs: Array = np.zeros((rows, len(program.outputs)))
        addresses = (ctypes.c_void_p(buffer.ctypes.data) for buffer in (self.inputs, self.outputs))
        function = _SIGNATURE(_compile(program, precision))
        self.run = functools.partial(function, *addresses, ctypes.c_int64(rows))

    def __reduce__(self) -> Any:
        return type(self), self._definition

    def __call__(self, *groups: Array) -> Array:
        np.concatenate(groups, axis=1, out=self.inputs)
        self.run()
        return self.outputs.copy()


def _compile(program: Program, precision: str) -> int:
    return native.load(repr(("rowwise", program, precision)), lambda: _source(program, precision))


def _source(program: Program, precision: str) -> str:
    writer = Writer(precision, 1)
    writer.lines += ["br label %row", "row:", "%index = phi i64 [0, %entry], [%next, %row]"]
    inputs = writer.address("double", "%inputs", writer.let(f"mul i64 %index, {program.n_inputs}"))
    outputs = writer.address("double", "%outputs", writer.let(f"mul i64 %index, {len(program.outputs)}"))
    values = [writer.narrow(writer.load("double", inputs, column)) for column in range(program.n_inputs)]
    for node in program.nodes[program.n_inputs :]:
        values.append(writer.node(node, values))
    for column, index in enumerate(program.outputs):
        writer.store("double", writer.widen(values[index]), outputs, column)
    writer.lines += ["%next = add i64 %index, 1", "%more = icmp slt i64 %next, %rows"]
    writer.lines += ["br i1 %more, label %row, label %done", "done:", "ret void"]
    return writer.function("void", "double* %inputs, double* %outputs, i64 %rows")
