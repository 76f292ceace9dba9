"""Rewrite a program for speed. No compiler gets fast-math flags, so these are the only liberties taken."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection
from typing import Any

from ..tracing.program import Program
from ..tracing.symbols import WORD, Expression, Symbol, Word, apply
from .vector_math import FUNCTIONS

_MOVABLE = 1e9  # moving a larger factor out of a product could overflow what is left


def lower(program: Program, own_math: bool, varying: Collection[int] | None = None) -> Program:
    """`own_math` puts our float32 functions in place of the C library's.

    `varying` lists the inputs that change from step to step; by default all do.
    """
    program = _gather_factors(program, range(program.n_inputs) if varying is None else varying)
    if own_math:
        inputs = _fresh_inputs(program)
        outputs = program.run(inputs, lambda op, *args: FUNCTIONS[op](*args) if op in FUNCTIONS else apply(op, *args))
        program = Program.record(inputs, outputs)
    return _fuse(program)


def _fresh_inputs(program: Program) -> list[Any]:
    return [(Word if node.kind == WORD else Symbol)(kind=node.kind) for node in program.nodes[: program.n_inputs]]


def _uses(program: Program) -> Counter[int]:
    return Counter([arg for node in program.nodes for arg in set(node.args)] + list(program.outputs))


def _is_factor(value: Any) -> bool:
    return not isinstance(value, Expression) and 0 < abs(value) < math.inf


def _gather_factors(program: Program, varying: Collection[int]) -> Program:
    """Merge the constant factors of each product, and divide by what stays fixed only once."""
    uses, changing = _uses(program), program.descendants(varying)
    values = _fresh_inputs(program)
    factored: dict[int, tuple[float, Any]] = {}  # value = factor * rest

    def split(index: int) -> tuple[float, Any]:
        factor, rest = factored.get(index, (1.0, values[index]))
        return (factor, rest) if uses[index] == 1 and 1 / _MOVABLE < abs(factor) < _MOVABLE else (1.0, values[index])

    for index, node in enumerate(program.nodes[program.n_inputs :], program.n_inputs):
        args = [values[arg] for arg in node.args]
        if node.op not in ("multiply", "divide"):
            values.append(node.value if node.op == "constant" else apply(node.op, *args))
            continue
        (left, right), sign = node.args, 1 if node.op == "multiply" else -1
        if sign == 1 and _is_factor(args[0]):
            left, right = right, left
        if _is_factor(values[right]):
            factor, rest = factored.get(left, (1.0, values[left]))
            factor = apply(node.op, factor, values[right])
        else:
            (factor, a), (other, b) = split(left), split(right)
            factor = apply(node.op, factor, other)
            reciprocal_is_fixed = sign == -1 and left in changing and right not in changing
            rest = a * apply("divide", 1.0, b) if reciprocal_is_fixed else apply(node.op, a, b)
        factored[index] = (factor, rest)
        values.append(apply("multiply", factor, rest))
    return Program.record(values[: program.n_inputs], [values[index] for index in program.outputs])


def _fuse(program: Program) -> Program:
    """Make multiply-adds here, so that every lane of every kernel rounds alike."""
    uses, nodes, values = _uses(program), program.nodes, _fresh_inputs(program)

    def merit(index: int) -> tuple[bool, bool, int]:
        # Best is a product that is then not needed any more; and of two, the one that is ready later.
        return nodes[index].op == "multiply", uses[index] == 1, index

    for node in nodes[program.n_inputs :]:
        product = max(node.args, key=merit) if node.op in ("add", "subtract") else None
        # In p - p both sides must round alike, or the result is not zero.
        if product is None or nodes[product].op != "multiply" or uses[product] > 1 or len(set(node.args)) == 1:
            values.append(node.value if node.op == "constant" else apply(node.op, *(values[a] for a in node.args)))
            continue
        a, b = sorted((values[arg] for arg in nodes[product].args), key=lambda value: isinstance(value, Expression))
        c = values[sum(node.args) - product]
        if node.op == "subtract":
            a, c = (a, -c) if product == node.args[0] else (-a, c)
        values.append(apply("fma", a, b, c))
    return Program.record(values[: program.n_inputs], [values[index] for index in program.outputs])
