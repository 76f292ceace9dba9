"""Straight-line programs: recorded expressions in order, with each common subexpression once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..checks import Array
from .symbols import OPERATIONS, REAL, Expression, apply

_COMMUTATIVE = {"add", "multiply"}


class Node(NamedTuple):
    op: str  # an operation, "input" or "constant"
    kind: str
    args: tuple[int, ...] = ()
    value: Any = None  # of a constant


@dataclass(frozen=True)
class Program:
    """Plain data, so it pickles and hashes. The first `n_inputs` nodes are the inputs."""

    nodes: tuple[Node, ...]
    n_inputs: int
    outputs: tuple[int, ...]

    @classmethod
    def record(cls, inputs: Sequence[Expression], outputs: Iterable[Any]) -> Program:
        nodes = [Node("input", symbol.kind) for symbol in inputs]
        place = {id(symbol): index for index, symbol in enumerate(inputs)}
        seen: dict[str, int] = {}

        def add(node: Node) -> int:
            # Keyed by text, since NaN differs from itself and -0.0 equals 0.0.
            index = seen.setdefault(repr(node), len(nodes))
            if index == len(nodes):
                nodes.append(node)
            return index

        def locate(value: Any, kind: str) -> int:
            return place[id(value)] if isinstance(value, Expression) else add(Node("constant", kind, value=value))

        outputs = list(outputs)
        stack = [output for output in reversed(outputs) if isinstance(output, Expression)]
        while stack:  # not recursive: expressions can be thousands deep
            top = stack[-1]
            waiting = [arg for arg in top.args if isinstance(arg, Expression) and id(arg) not in place]
            if waiting:
                stack.extend(reversed(waiting))
            elif id(stack.pop()) not in place:
                args = list(map(locate, top.args, OPERATIONS[top.op].takes))
                place[id(top)] = add(Node(top.op, top.kind, tuple(sorted(args) if top.op in _COMMUTATIVE else args)))
        located = tuple(locate(output, REAL) for output in outputs)
        return cls(tuple(nodes), len(inputs), located)

    @functools.cached_property
    def _expiring(self) -> list[list[int]]:
        """For each node, the values that nothing reads after it."""
        last_reader = {arg: index for index, node in enumerate(self.nodes) for arg in node.args}
        expiring: list[list[int]] = [[] for _ in self.nodes]
        for arg in last_reader.keys() - set(self.outputs):
            expiring[last_reader[arg]].append(arg)
        return expiring

    def run(
        self, inputs: Iterable[Any], operate: Callable[..., Any] = apply, constant: Callable[[Any], Any] | None = None
    ) -> list[Any]:
        """Replay with `operate(op, *args)`. On symbols, the default inlines this program into another."""
        values = list(inputs)
        for node, expiring in zip(self.nodes[self.n_inputs :], self._expiring[self.n_inputs :], strict=True):
            if node.op == "constant":
                values.append(constant(node.value) if constant else node.value)
            else:
                values.append(operate(node.op, *[values[arg] for arg in node.args]))
                for arg in expiring:
                    values[arg] = None
        return [values[index] for index in self.outputs]

    def __call__(self, *groups: Array) -> Array:
        """Evaluate with NumPy. Inputs and outputs lie along the last axis, and the other axes broadcast."""
        columns = [np.array(group[..., i], float) for group in groups for i in range(group.shape[-1])]
        result = np.empty((*np.broadcast_shapes(*(group.shape[:-1] for group in groups)), len(self.outputs)))
        with np.errstate(all="ignore"):
            for index, output in enumerate(self.run(columns, _evaluate, np.float64)):
                result[..., index] = output
        return result

    def ancestors(self, roots: Iterable[int]) -> set[int]:
        """The roots and every node that they are computed from."""
        found = set(roots)
        for index in reversed(range(len(self.nodes))):
            if index in found:
                found.update(self.nodes[index].args)
        return found

    def descendants(self, roots: Iterable[int]) -> set[int]:
        """The roots and every node that is computed from one of them."""
        found = set(roots)
        for index, node in enumerate(self.nodes):
            if not found.isdisjoint(node.args):
                found.add(index)
        return found


def _evaluate(op: str, *args: Any) -> Any:
    return OPERATIONS[op].evaluate(*args)  # type: ignore[misc]
