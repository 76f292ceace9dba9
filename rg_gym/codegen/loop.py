"""A prediction as one program, the order in which a kernel runs its parts, and the rewrites that speed it up.

No compiler gets fast-math flags, so these rewrites are the only liberties taken.
"""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..tracing.program import Node, Program
from ..tracing.symbols import REAL, WORD, Expression, Symbol, Value, Word, apply
from .vector_math import FUNCTIONS

_MOVABLE = 1e9  # moving a larger factor out of a product could overflow what is left


class _Product(NamedTuple):
    """A value as a constant times the rest."""

    factor: float
    rest: Value


def lower(program: Program, own_math: bool, varying: Collection[int] | None = None) -> Program:
    """The arithmetic that kernels really run: with constant factors merged, and multiply-adds.

    The rounding guards are measured on this, so a rewrite that changes a rounding belongs here and nowhere later.

    Args:
        program: A traced program.
        own_math: Whether to put our float32 functions in place of the C library's, which do not vectorise.
        varying: The inputs that change from step to step. By default all do.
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
    """For each node, how many nodes and outputs read it."""
    return Counter([arg for node in program.nodes for arg in set(node.args)] + list(program.outputs))


def _unchanged(node: Node, values: list[Value]) -> Value:
    if node.op == "constant":
        return node.value
    return apply(node.op, *(values[arg] for arg in node.args))


def _rebuilt(program: Program, values: list[Value]) -> Program:
    """From a new value for each of the program's nodes."""
    return Program.record(values[: program.n_inputs], [values[index] for index in program.outputs])


def _is_factor(value: Value) -> bool:
    """Whether it is a constant that can be moved about. Zero and infinity cannot, since they can make a NaN."""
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


class Carried(NamedTuple):
    """The nodes of a loop variable."""

    variable: int  # an input of the program
    initial: int
    following: int  # its value in the next round


@dataclasses.dataclass(frozen=True)
class Loop:
    """Nodes by role. Run `setup`, and start each of `carried`. Then repeat:

    1. `check`, after which `running` tells whether the lane still counts. Stop here at the end, and give `results`.
    2. `advance`.
    3. If there are `substeps`: start each of `inner`, repeat `substep`, and name what comes out `arrived`.
    4. `finish`, and move each of `carried` on.

    `given` names the inputs that the kernel is called with. Each list of nodes is in an order in which it can run.
    """

    program: Program
    given: dict[str, list[int]]
    carried: list[Carried]
    running: int
    results: dict[str, list[int]]
    substeps: int
    inner: list[Carried]
    arrived: list[int]
    setup: list[int]
    check: list[int]
    advance: list[int]
    substep: list[int]
    finish: list[int]


@dataclasses.dataclass
class _Variables:
    """Loop variables while they are recorded."""

    symbols: list[Value] = dataclasses.field(default_factory=list)
    initial: list[Value] = dataclasses.field(default_factory=list)
    following: dict[int, Value] = dataclasses.field(default_factory=dict)  # by the id of the symbol

    def add(self, initial: Sequence[Value]) -> list[Value]:
        symbols = [_symbol(getattr(value, "kind", REAL)) for value in initial]
        self.symbols += symbols
        self.initial += initial
        return symbols

    def update(self, symbols: Sequence[Value], values: Sequence[Value]) -> None:
        self.following.update(zip(map(id, symbols), values, strict=True))

    def updates(self) -> list[Value]:
        return [self.following[id(symbol)] for symbol in self.symbols]


def _symbol(kind: str) -> Expression:
    return Word(kind=kind) if kind == WORD else Symbol(kind=kind)


class LoopRecorder:
    """Hands out the symbols of a loop. The caller computes with them, and `finish` sorts the result into a `Loop`."""

    def __init__(self) -> None:
        self._given: dict[str, list[Value]] = {}
        self._outer = _Variables()
        self._inner = _Variables()
        self._arrived: list[Value] = []
        self._substeps = 0

    def reals(self, name: str, count: int) -> list[Value]:
        """Inputs that the kernel is given under this name."""
        return self._given.setdefault(name, [_symbol(REAL) for _ in range(count)])

    def word(self, name: str) -> Value:
        """A 32-bit integer that the kernel is given under this name."""
        return self._given.setdefault(name, [_symbol(WORD)])[0]

    def carry(self, *initial: Value) -> list[Value]:
        """Variables that go from step to step. Each needs an `update`."""
        return self._outer.add(initial)

    def update(self, variables: Sequence[Value], values: Sequence[Value]) -> None:
        """Say what some of the variables from `carry` are at the next step."""
        self._outer.update(variables, values)

    def repeat(self, program: Program, point: Sequence[Value], columns: slice, times: int) -> list[Value]:
        """Feed a program's outputs back into some of its inputs, in a loop, so that its code stands once."""
        if times == 1:
            return program.run(point)
        inputs = list(point)
        inputs[columns] = variables = self._inner.add(point[columns])
        self._inner.update(variables, program.run(inputs))
        self._substeps = times
        self._arrived = [_symbol(REAL) for _ in variables]
        return self._arrived

    def finish(self, running: Value, results: dict[str, list[Value]], own_math: bool) -> Loop:
        """Lower all that was recorded as one program, so that its parts share their work.

        Args:
            running: The flag that a lane still counts.
            results: What the kernel gives back, by name, as of the step at which it stops.
            own_math: As for `lower`.
        """
        outer = self._outer
        inner = self._inner
        fixed = [symbol for symbols in self._given.values() for symbol in symbols]
        inputs = [*fixed, *outer.symbols, *inner.symbols, *self._arrived]
        given_back = [value for values in results.values() for value in values]
        groups = [outer.initial, [running], given_back, outer.updates(), inner.initial, inner.updates()]
        changing = range(len(fixed), len(inputs))
        program = lower(Program.record(inputs, [value for group in groups for value in group]), own_math, changing)

        place = {id(symbol): index for index, symbol in enumerate(inputs)}
        outputs = iter(program.outputs)
        initial, (is_running,), found, following, inner_initial, inner_following = (
            [next(outputs) for _ in group] for group in groups
        )

        def places(symbols: Sequence[Value]) -> list[int]:
            return [place[id(symbol)] for symbol in symbols]

        def in_order(nodes: set[int]) -> list[int]:
            return sorted(node for node in nodes if node >= program.n_inputs)

        result_nodes = iter(found)
        looping = program.descendants(changing)
        check = looping & program.ancestors([is_running, *found])
        substep = program.descendants(places(inner.symbols))
        finish = program.descendants(places(self._arrived))
        return Loop(
            program=program,
            given={name: places(symbols) for name, symbols in self._given.items()},
            carried=list(map(Carried, places(outer.symbols), initial, following)),
            running=is_running,
            results={name: [next(result_nodes) for _ in values] for name, values in results.items()},
            substeps=self._substeps,
            inner=list(map(Carried, places(inner.symbols), inner_initial, inner_following)),
            arrived=places(self._arrived),
            setup=in_order(set(range(len(program.nodes))) - looping),
            check=in_order(check),
            advance=in_order(looping - check - substep - finish),
            substep=in_order(substep),
            finish=in_order(finish),
        )
