"""Rewrite a program for speed. No compiler gets fast-math flags, so these are the only liberties taken."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from ..tracing.program import Node, Program
from ..tracing.symbols import WORD, Expression, Symbol, Value, Word, apply
from .vector_math import FUNCTIONS

_MOVABLE = 1e9  # moving a larger factor out of a product could overflow what is left


class _Product(NamedTuple):
    """A value as a constant times the rest."""

    factor: float
    rest: Value


def lower(program: Program, own_math: bool, varying: Collection[int] | None = None) -> Program:
    """`own_math` puts our float32 functions in place of the C library's.

    `varying` lists the inputs that change from step to step; by default all do.
    """
    if varying is None:
        varying = range(program.n_inputs)
    program = _gather_factors(program, varying)
    if own_math:
        inputs = _fresh_inputs(program)
        program = Program.record(inputs, program.run(inputs, _apply_own_math))
    return _fuse(program)


def _apply_own_math(op: str, *args: Value) -> Value:
    if op in FUNCTIONS:
        return FUNCTIONS[op](*args)
    return apply(op, *args)


def _fresh_inputs(program: Program) -> list[Value]:
    kinds = [node.kind for node in program.nodes[: program.n_inputs]]
    return [Word(kind=kind) if kind == WORD else Symbol(kind=kind) for kind in kinds]


def _uses(program: Program) -> Counter[int]:
    return Counter([arg for node in program.nodes for arg in set(node.args)] + list(program.outputs))


def _unchanged(node: Node, values: list[Value]) -> Value:
    if node.op == "constant":
        return node.value
    return apply(node.op, *(values[arg] for arg in node.args))


def _rebuilt(program: Program, values: list[Value]) -> Program:
    """From a new value for each of the program's nodes."""
    return Program.record(values[: program.n_inputs], [values[index] for index in program.outputs])


def _is_factor(value: Value) -> bool:
    return not isinstance(value, Expression) and 0 < abs(value) < math.inf


def _gather_factors(program: Program, varying: Collection[int]) -> Program:
    """Merge the constant factors of each product, and divide by what stays fixed only once."""
    uses = _uses(program)
    changing = program.descendants(varying)
    values = _fresh_inputs(program)
    products: dict[int, _Product] = {}

    def product_of(index: int) -> _Product:
        return products.get(index, _Product(1.0, values[index]))

    def taken_apart(index: int) -> _Product:
        """A value that is also used elsewhere stays whole, or its factor would be applied twice."""
        product = product_of(index)
        if uses[index] == 1 and 1 / _MOVABLE < abs(product.factor) < _MOVABLE:
            return product
        return _Product(1.0, values[index])

    for index, node in enumerate(program.nodes[program.n_inputs :], program.n_inputs):
        if node.op not in ("multiply", "divide"):
            values.append(_unchanged(node, values))
            continue
        left, right = node.args
        if node.op == "multiply" and _is_factor(values[left]):
            left, right = right, left
        if _is_factor(values[right]):
            factor, rest = product_of(left)
            factor = apply(node.op, factor, values[right])
        else:
            first = taken_apart(left)
            second = taken_apart(right)
            factor = apply(node.op, first.factor, second.factor)
            if node.op == "divide" and left in changing and right not in changing:
                rest = first.rest * apply("divide", 1.0, second.rest)
            else:
                rest = apply(node.op, first.rest, second.rest)
        products[index] = _Product(factor, rest)
        values.append(apply("multiply", factor, rest))
    return _rebuilt(program, values)


def _fuse(program: Program) -> Program:
    """Make multiply-adds here, so that every lane of every kernel rounds alike."""
    uses = _uses(program)
    nodes = program.nodes
    values = _fresh_inputs(program)
    for node in nodes[program.n_inputs :]:
        # In p - p both sides must round alike, or the result is not zero.
        is_sum = node.op in ("add", "subtract") and len(set(node.args)) == 2
        # Only a product that is then not needed any more is worth fusing.
        products = [arg for arg in node.args if is_sum and nodes[arg].op == "multiply" and uses[arg] == 1]
        if not products:
            values.append(_unchanged(node, values))
            continue
        product = max(products)  # of two, the one that is ready later
        (other,) = set(node.args) - {product}
        # A constant comes first, where negating it is free.
        a, b = sorted((values[arg] for arg in nodes[product].args), key=lambda value: isinstance(value, Expression))
        addend = values[other]
        if node.op == "subtract" and product == node.args[0]:
            addend = -addend
        elif node.op == "subtract":
            a = -a
        values.append(apply("fma", a, b, addend))
    return _rebuilt(program, values)
