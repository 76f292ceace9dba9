"""Write a program's operations as LLVM IR on explicit vectors, so that nothing depends on an auto-vectoriser."""

from __future__ import annotations

import struct
from typing import Any

import numpy as np

from ...tracing.program import Node
from ...tracing.symbols import FLAG, OPERATIONS, REAL, WORD
from .native import ENTRY

_INSTRUCTIONS = {
    **{"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv", "negative": "fneg"},
    **{"less": "fcmp olt", "less_equal": "fcmp ole", "equal": "fcmp oeq", "word_less": "icmp ult"},
    **{"logical_and": "and", "logical_or": "or"},
    **{f"word_{name}": name for name in ("add", "sub", "mul", "and", "or", "xor", "shl", "lshr")},
}
_INTRINSICS = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor", "copysign": "copysign", "fma": "fmuladd"}
_CASTS = {"signed": "sitofp", "bits": "bitcast", "from_bits": "bitcast"}


def c_name(op: str, precision: str) -> str:
    """What the C library calls a function."""
    return {"absolute": "fabs", "power": "pow"}.get(op, op.replace("arc", "a")) + "f" * (precision == "float32")


class Writer:
    """Collects the lines of one function. Values are the names of vectors with `width` lanes."""

    def __init__(self, precision: str, width: int) -> None:
        self.width, self._precision = width, precision
        self.real, self._suffix = ("float", "f32") if precision == "float32" else ("double", "f64")
        self.types = {REAL: self.vector(self.real), FLAG: self.vector("i1"), WORD: self.vector("i32")}
        self.lines: list[str] = []
        self._declarations: set[str] = set()

    def with_width(self, width: int) -> Writer:
        """Another writer of the same function."""
        other = Writer(self._precision, width)
        other.lines, other._declarations = self.lines, self._declarations
        return other

    def vector(self, scalar: str) -> str:
        return f"<{self.width} x {scalar}>"

    def let(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def constant(self, value: Any, kind: str) -> str:
        if kind == REAL:
            with np.errstate(over="ignore"):
                text = f"{self.real} 0x{struct.pack('>d', np.dtype(self._precision).type(value)).hex()}"
        else:
            text = f"i1 {int(value)}" if kind == FLAG else f"i32 {int(value) & 0xFFFFFFFF}"
        return f"<{', '.join([text] * self.width)}>"

    def spread(self, scalar: str, value: str) -> str:
        vector = self.vector(scalar)
        first = self.let(f"insertelement {vector} undef, {scalar} {value}, i32 0")
        return self.let(f"shufflevector {vector} {first}, {vector} undef, {self.types[WORD]} zeroinitializer")

    def address(self, scalar: str, pointer: str, offset: int | str) -> str:
        return self.let(f"getelementptr {scalar}, {scalar}* {pointer}, i64 {offset}")

    def _vector_address(self, scalar: str, pointer: str, offset: int | str) -> str:
        vector = self.vector(scalar)
        return f"{vector}* " + self.let(f"bitcast {scalar}* {self.address(scalar, pointer, offset)} to {vector}*")

    def load(self, scalar: str, pointer: str, offset: int | str) -> str:
        return self.let(f"load {self.vector(scalar)}, {self._vector_address(scalar, pointer, offset)}, align 1")

    def store(self, scalar: str, value: str, pointer: str, offset: int | str) -> None:
        target = self._vector_address(scalar, pointer, offset)
        self.lines.append(f"store {self.vector(scalar)} {value}, {target}, align 1")

    def narrow(self, doubles: str) -> str:
        if self.real == "double":
            return doubles
        return self.let(f"fptrunc {self.vector('double')} {doubles} to {self.types[REAL]}")

    def widen(self, reals: str) -> str:
        return (
            reals if self.real == "double" else self.let(f"fpext {self.types[REAL]} {reals} to {self.vector('double')}")
        )

    def node(self, node: Node, values: Any) -> str:
        if node.op == "constant":
            return self.constant(node.value, node.kind)
        return self.operate(node.op, *(values[arg] for arg in node.args))

    def operate(self, op: str, *args: str) -> str:
        takes, gives, _ = OPERATIONS[op]
        typed = [f"{self.types[kind]} {arg}" for kind, arg in zip(takes, args, strict=True)]
        result = self.types[gives]
        if op in _INSTRUCTIONS:
            return self.let(f"{_INSTRUCTIONS[op]} {', '.join([typed[0], *args[1:]])}")
        if op in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[op]}.v{self.width}{self._suffix}", result, args)
        if op in _CASTS:
            return self.let(f"{_CASTS[op]} {typed[0]} to {result}")
        if op in ("where", "word_where"):
            return self.let(f"select {', '.join(typed)}")
        if op == "logical_not":
            return self.let(f"xor {typed[0]}, {self.constant(True, FLAG)}")
        if op in ("minimum", "maximum"):  # NaN on either side gives NaN, as in NumPy
            a, b = args
            chosen = self.operate("where", self.operate("less", *(args if op == "minimum" else (b, a))), a, b)
            return self.operate("where", self.operate("equal", a, a), chosen, a)
        if op == "word_scale":
            wide = self.vector("i64")
            a, b, shift = (self.let(f"zext {result} {word} to {wide}") for word in (*args, self.constant(32, WORD)))
            product = self.let(f"mul {wide} {a}, {b}")
            return self.let(f"trunc {wide} {self.let(f'lshr {wide} {product}, {shift}')} to {result}")
        return self._lane_by_lane(op, typed)

    def _call(self, name: str, type_: str, args: Any) -> str:
        self._declarations.add(f"declare {type_} @{name}({', '.join([type_] * len(args))}) nounwind readnone")
        return self.let(f"call {type_} @{name}({', '.join(f'{type_} {arg}' for arg in args)})")

    def _lane_by_lane(self, op: str, typed: list[str]) -> str:
        """Table look-ups, and the C library's functions."""
        result = "undef"
        for lane in range(self.width):
            args = [self.let(f"extractelement {arg}, i32 {lane}") for arg in typed]
            if op == "lookup":
                place = self.address(self.real, "%table", self.let(f"zext i32 {args[0]} to i64"))
                value = self.let(f"load {self.real}, {self.real}* {place}")
            else:
                value = self._call(c_name(op, self._precision), self.real, args)
            result = self.let(f"insertelement {self.types[REAL]} {result}, {self.real} {value}, i32 {lane}")
        return result

    def function(self, returns: str, parameters: str) -> str:
        attributes = 'nounwind alignstack(64) "stackrealign" "min-legal-vector-width"="512"'
        head = f"define {returns} @{ENTRY}({parameters}) {attributes} {{"
        return "\n".join([*sorted(self._declarations), head, "entry:", *self.lines, "}"])
