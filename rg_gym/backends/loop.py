"""A prediction as one program, and the order in which an emitter runs its parts."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from ..tracing.program import Program
from ..tracing.symbols import REAL, WORD, Expression, Symbol, Value, Word
from .lowering import lower


class Carried(NamedTuple):
    """The nodes of a loop variable."""

    variable: int
    initial: int
    following: int


@dataclasses.dataclass(frozen=True)
class Loop:
    """Nodes by role. Run `setup`, and start each of `carried`. Then repeat:

    1. `check`, after which `running` tells whether the lane still counts. Stop here at the end, and give `results`.
    2. `advance`.
    3. If there are `substeps`: start each of `inner`, repeat `substep`, and name what comes out `arrived`.
    4. `finish`, and move each of `carried` on.
    """

    program: Program
    given: dict[str, list[int]]
    carried: list[Carried]
    running: int
    results: dict[str, int]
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
        return self._given.setdefault(name, [_symbol(WORD)])[0]

    def carry(self, *initial: Value) -> list[Value]:
        """Variables that go from step to step. Each needs an `update`."""
        return self._outer.add(initial)

    def update(self, variables: Sequence[Value], values: Sequence[Value]) -> None:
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

    def finish(self, running: Value, results: dict[str, Value], own_math: bool) -> Loop:
        outer = self._outer
        inner = self._inner
        fixed = [symbol for symbols in self._given.values() for symbol in symbols]
        inputs = [*fixed, *outer.symbols, *inner.symbols, *self._arrived]
        groups = [outer.initial, [running], list(results.values()), outer.updates(), inner.initial, inner.updates()]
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

        looping = program.descendants(changing)
        check = looping & program.ancestors([is_running, *found])
        substep = program.descendants(places(inner.symbols))
        finish = program.descendants(places(self._arrived))
        return Loop(
            program=program,
            given={name: places(symbols) for name, symbols in self._given.items()},
            carried=list(map(Carried, places(outer.symbols), initial, following)),
            running=is_running,
            results=dict(zip(results, found, strict=True)),
            substeps=self._substeps,
            inner=list(map(Carried, places(inner.symbols), inner_initial, inner_following)),
            arrived=places(self._arrived),
            setup=in_order(set(range(len(program.nodes))) - looping),
            check=in_order(check),
            advance=in_order(looping - check - substep - finish),
            substep=in_order(substep),
            finish=in_order(finish),
        )
