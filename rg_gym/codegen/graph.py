"""A program as a processor sees it: which instructions wait for which, for how long, and good orders for them."""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..tracing.program import Node, Program
from ..tracing.symbols import TRANSCENDENTAL
from .vector_math import root_argument

_FREE = ("constant", "negative", "bits", "from_bits")  # no instruction of their own
_LOOK_UPS = ("lookup", "shared_lookup")
_LIBRARY_CALLS = ("power", "arctan2", *TRANSCENDENTAL)

# Typical figures of x86 cores. They only steer the order, so they need not be exact.
_CYCLES = {
    "add": 3,
    "subtract": 3,
    "multiply": 3,
    "minimum": 3,
    "maximum": 3,
    "floor": 4,
    "signed": 4,
    "fma": 5,
    "divide": 11,
    "lookup": 12,
    "sqrt": 15,
}
_INSTRUCTIONS = {"lookup": 8} | dict.fromkeys(_LIBRARY_CALLS, 100)
_ROOT_CYCLES = 10
_ROOT_INSTRUCTIONS = 4
_PEAK_ISSUE = 3  # instructions in a cycle


class Entry(NamedTuple):
    """The index of a look-up, as a node plus a constant. Look-ups that share the node read neighbouring entries."""

    base: int
    offset: int


class Graph:
    """The operations of a program that take time.

    Args:
        program: A lowered program.
        has_root_table: Whether the kernel has a `RootTable`, so that the scale of a root is one operation.

    Attributes:
        folded: Nodes that become part of the instruction that reads them, so that each reader computes them afresh.
        roots: For each node that a `RootTable` gives, the root's argument.
        entries: For each look-up by lane, its index.
        reads: For each node, the values that it waits for. None of them is folded.
        latency: For each node, the cycles until its value is there.
        size: For each node, its instructions.
    """

    def __init__(self, program: Program, has_root_table: bool) -> None:
        self.program = program
        nodes = program.nodes
        self.folded = {index for index, node in enumerate(nodes) if node.op in _FREE}
        self.folded |= _clamping_comparisons(program)
        arguments = {index: root_argument(program, index) for index in range(len(nodes)) if has_root_table}
        self.roots = {index: argument for index, argument in arguments.items() if argument is not None}
        self.reads = [[] if is_zero(node) else self.sources(node.args) for node in nodes]
        self.latency = [_CYCLES.get(node.op, 1) for node in nodes]
        self.size = [_INSTRUCTIONS.get(node.op, 1) for node in nodes]
        self.entries = {index: _entry(program, index) for index, node in enumerate(nodes) if node.op == "lookup"}
        for index, entry in self.entries.items():
            self.reads[index] = self.sources([entry.base])
        for index, argument in self.roots.items():
            self.reads[index] = self.sources([argument])
            self.latency[index] = _ROOT_CYCLES
            self.size[index] = _ROOT_INSTRUCTIONS

    def sources(self, nodes: Iterable[int]) -> list[int]:
        """The nodes, each once, with what they read in place of those that are folded."""
        found = []
        for index in nodes:
            found += self.sources(self.program.nodes[index].args) if index in self.folded else [index]
        return list(dict.fromkeys(found))

    def ancestors(self, nodes: Iterable[int]) -> set[int]:
        """The nodes, and all that they wait for."""
        found = set(nodes)
        for index in reversed(range(len(self.reads))):
            if index in found:
                found.update(self.reads[index])
        return found

    def reads_table(self, node: int) -> bool:
        return self.program.nodes[node].op in _LOOK_UPS

    def depths(self, nodes: Sequence[int]) -> dict[int, int]:
        """For each of the nodes, the cycles of the longest chain of them that ends in it."""
        depths: dict[int, int] = {}
        for node in nodes:
            depths[node] = self.latency[node] + max((depths.get(value, 0) for value in self.reads[node]), default=0)
        return depths

    def by_urgency(self, nodes: Sequence[int], vectors: int) -> list[int]:
        """An order with few waits: at each cycle, of the nodes that are ready, the one with the longest chain ahead.

        This is list scheduling. Each operation is issued for so many `vectors`.
        """
        readers = self._readers(nodes)
        ahead: dict[int, int] = {}
        for node in reversed(nodes):
            ahead[node] = self.latency[node] + max((ahead[reader] for reader in readers[node]), default=0)
        missing = {node: sum(value in ahead for value in self.reads[node]) for node in nodes}
        ready_at = dict.fromkeys(nodes, 0.0)
        coming = sorted((0.0, node) for node in nodes if not missing[node])
        ready: list[tuple[int, int]] = []
        order = []
        now = 0.0
        while coming or ready:
            if not ready:
                now = max(now, coming[0][0])
            while coming and coming[0][0] <= now:
                _, node = heapq.heappop(coming)
                heapq.heappush(ready, (-ahead[node], node))
            _, node = heapq.heappop(ready)
            order.append(node)
            for reader in readers[node]:
                ready_at[reader] = max(ready_at[reader], now + self.latency[node])
                missing[reader] -= 1
                if not missing[reader]:
                    heapq.heappush(coming, (ready_at[reader], reader))
            now += vectors * self.size[node] / _PEAK_ISSUE
        return order

    def by_chains(self, nodes: Sequence[int]) -> list[int]:
        """An order with few values alive at a time, so that it is cheap to cut.

        It goes depth first along the longest chain, but takes any node at once that is the last to read a value.
        """
        readers = self._readers(nodes)
        depths = self.depths(nodes)
        unread = {value: len(each) for value, each in readers.items()}
        order: dict[int, None] = {}

        def missing(node: int) -> list[int]:
            return [value for value in self.reads[node] if value in depths and value not in order]

        def place(first: int) -> None:
            due = [first]
            while due:
                node = due.pop()
                if node in order:
                    continue
                order[node] = None
                for value in self.reads[node]:
                    unread[value] -= 1
                for value in [*self.reads[node], node]:
                    if value in depths and unread.get(value) == 1:
                        due += [reader for reader in readers[value] if reader not in order and not missing(reader)]

        stack = sorted((node for node in nodes if node not in unread), key=depths.__getitem__)
        while stack:
            if before := missing(stack[-1]):
                stack.append(max(before, key=depths.__getitem__))
            else:
                place(stack.pop())
        return list(order)

    def _readers(self, nodes: Iterable[int]) -> defaultdict[int, list[int]]:
        readers = defaultdict(list)
        for node in nodes:
            for value in self.reads[node]:
                readers[value].append(node)
        return readers


def is_zero(node: Node) -> bool:
    """Whether it is `word ^ word`, with which a loop starts its count of steps: the same in every lane."""
    return node.op == "word_xor" and node.args[0] == node.args[1]


def _entry(program: Program, look_up: int) -> Entry:
    nodes = program.nodes
    (base,) = nodes[look_up].args
    offset = 0
    while nodes[base].op == "word_add" and nodes[constant := nodes[base].args[1]].op == "constant":
        offset += nodes[constant].value
        base = nodes[base].args[0]
    return Entry(base, offset)


def _clamping_comparisons(program: Program) -> set[int]:
    """Those that make one minimum or maximum instruction with their select."""
    nodes = program.nodes
    uses = Counter([arg for node in nodes for arg in node.args] + list(program.outputs))
    selects = (node.args for node in nodes if node.op == "where")
    return {
        test
        for test, *choices in selects
        if uses[test] == 1 and nodes[test].op == "less" and set(nodes[test].args) == set(choices)
    }
