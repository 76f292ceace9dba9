"""The order in which a CPU kernel runs the operations of a `Loop`, and where it keeps their values.

A step of a plant is mostly one long chain of operations, each of which waits for the last. A core fills those waits
with other work, but looks only a few dozen instructions ahead. So a step is cut into short *passes*, each a loop over
all the vectors of a block. The core then overlaps the rounds of a pass, no value spills, and the code is short.
Values go from pass to pass through *slots*, of which each vector has a set, and which stay in the first-level cache.

A block of very few vectors has too little to overlap. Those run in *lockstep*: each operation for all of them in turn.

No schedule changes a result, since none changes an operation.
"""

from __future__ import annotations

import dataclasses
import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from .graph import Graph
from .loop import Carried, Loop

# A rough model of a core, fitted by timing seven plants on AMD's Zen 2, whose look-ahead is among the shortest.
_ISSUE = 2.4  # vector instructions that start in a cycle
_LOOK_AHEAD = 45  # instructions
_LOAD = 1.0  # instructions, for a value that a pass reads from a slot
_STORE = 3.0  # and for one that it writes
_ROUND = 3.0  # instructions, to loop
_LONGEST_PASS = 32  # operations
_SELF_SUFFICIENT = 2.5  # operations for each cycle of the longest chain, above which one vector keeps a core busy


class Shape(NamedTuple):
    """How a kernel lays out its predictions, one to a lane."""

    width: int  # lanes in a vector
    vectors: int  # in a block
    in_lockstep: bool

    @property
    def lanes(self) -> int:
        return self.width * self.vectors


class Move(NamedTuple):
    """A loop variable takes a new value."""

    variable: int
    source: int


@dataclasses.dataclass
class Pass:
    """Compute `nodes` in order, and then make all the `moves` at once."""

    nodes: list[int]
    moves: list[Move] = dataclasses.field(default_factory=list)


class Part(NamedTuple):
    """One of the parts of a `Loop`."""

    shared: list[int]  # nodes that are the same in all lanes, and so are computed once, before the passes
    passes: list[Pass]


class Schedule:
    """The parts of a loop, in the order of `Loop`. The `results` are only computed once the loop has stopped.

    Args:
        loop: What to run.
        graph: That of its program.
        shape: How its lanes are laid out.
        by_lane: The inputs that differ from lane to lane.

    Attributes:
        shared_variables: The loop variables that are the same in all lanes, such as the number of the step.
        slots: For each other variable, and each value that outlives its pass, which of `n_slots` holds it.
    """

    def __init__(self, loop: Loop, graph: Graph, shape: Shape, by_lane: Collection[int]) -> None:
        self._graph = graph
        self._shape = shape
        results = [node for nodes in loop.results.values() for node in nodes]
        passed_on = [node for each in loop.carried + loop.inner for node in (each.initial, each.following)]
        self._roots = graph.sources([loop.running, *passed_on, *results])
        self._needed = graph.ancestors(self._roots)
        self._varying = _varying(loop, graph, by_lane)
        self.shared_variables = [each for each in loop.carried if each.variable not in self._varying]
        carried = [each for each in loop.carried if each.variable in self._varying]

        each_step = graph.ancestors(graph.sources([loop.running, *passed_on]))
        check = [node for node in loop.check if node in each_step]
        advance = [node for node in loop.advance if node in each_step]
        if shape.in_lockstep:
            check, advance = self._start_advance_early(check, advance)

        given = [node for nodes in loop.given.values() for node in nodes]
        self.setup = self._part(given + loop.setup, _starting(carried), is_repeated=False)
        self.check = self._part(check, [])
        self.results = self._part([node for node in loop.check if node not in each_step], [], is_repeated=False)
        self.advance = self._part(advance, _starting(loop.inner) if loop.substeps else _moving_on(carried))
        self.substep = self._part(loop.substep, _moving_on(loop.inner))
        self.finish = self._part(loop.finish, _moving_on(carried) if loop.substeps else [])

        self.slots = {each.variable: slot for slot, each in enumerate(carried + loop.inner)}
        self.n_slots = max(len(self.slots), 1)
        for node, each in zip(loop.arrived, loop.inner, strict=True):
            self.slots[node] = self.slots[each.variable]
        if not shape.in_lockstep:
            self._assign_slots(loop.running, results)
            self._put_busiest_slots_first()

    def _start_advance_early(self, check: list[int], advance: list[int]) -> tuple[list[int], list[int]]:
        """Let the check fill the waits of the next state's chain, by moving the start of that chain into it."""
        graph = self._graph
        # At the last step a look-up for the next one would read past the table.
        late = graph.program.descendants(node for node in advance if graph.reads_table(node))
        order = graph.by_urgency(sorted(check + [node for node in advance if node not in late]), self._shape.vectors)
        checks = set(check)
        end = max((place + 1 for place, node in enumerate(order) if node in checks), default=0)
        return sorted(order[:end]), sorted(set(advance).difference(order[:end]))

    def _part(self, nodes: Sequence[int], moves: list[Move], *, is_repeated: bool = True) -> Part:
        graph = self._graph
        shared = sorted(node for node in nodes if node in self._needed and node not in self._varying)
        own = [node for node in nodes if node in self._needed and node in self._varying]
        if not is_repeated or len(own) >= _SELF_SUFFICIENT * max(graph.depths(own).values(), default=0):
            return Part(shared, [Pass(own, moves)])
        if self._shape.in_lockstep:  # each value takes a register for every vector, so keep few alive
            return Part(shared, [Pass(graph.by_chains(own), moves)])

        kept = {value for node in self._needed.difference(own) for value in graph.reads[node]}.union(self._roots)
        passes = [Pass(graph.by_urgency(piece, 1)) for piece in _cut(graph, graph.by_chains(own), kept, self._varying)]
        _place_moves(graph, passes, moves)
        return Part(shared, passes)

    def _assign_slots(self, running: int, results: list[int]) -> None:
        """A slot is used again once its value is dead, which keeps the block in the cache."""
        graph = self._graph
        parts = (self.setup, self.check, self.results, self.advance, self.substep, self.finish)
        passes = [each for part in parts for each in part.passes]
        ends = [sum(len(part.passes) for part in parts[: count + 1]) for count in range(len(parts))]
        end_of_setup, end_of_check, end_of_results, end_of_advance, end_of_substep, end = ends
        read_last = {end_of_check - 1: [running], end_of_results - 1: results}

        made = {node: number for number, each in enumerate(passes) for node in each.nodes}
        dies: dict[int, int] = {}  # the last pass that needs each value
        for number, each in enumerate(passes):
            values = [value for node in each.nodes for value in graph.reads[node]]
            values += graph.sources([move.source for move in each.moves] + read_last.get(number, []))
            for value in values:
                if made.get(value, number) == number:
                    continue
                # A value that is made before a loop and read in it must last through every round.
                if made[value] < end_of_setup:
                    dies[value] = end
                elif made[value] < end_of_advance <= number < end_of_substep:
                    dies[value] = end_of_substep - 1
                else:
                    dies[value] = number

        free: list[int] = []
        freed_after: defaultdict[int, list[int]] = defaultdict(list)
        for number, each in enumerate(passes):
            for node in filter(dies.__contains__, each.nodes):
                if not free:
                    free.append(self.n_slots)
                    self.n_slots += 1
                self.slots[node] = heapq.heappop(free)
                freed_after[dies[node]].append(self.slots[node])
            for slot in freed_after[number]:
                heapq.heappush(free, slot)

    def _put_busiest_slots_first(self) -> None:
        accesses: Counter[int] = Counter()
        for part in (self.check, self.advance, self.substep, self.finish):
            for each in part.passes:
                touched = {*each.nodes, *(move.variable for move in each.moves)}
                touched.update(*(self._graph.reads[node] for node in each.nodes))
                accesses.update(self.slots[value] for value in touched if value in self.slots)
        ranking = sorted(range(self.n_slots), key=lambda slot: -accesses[slot])
        ranks = {slot: rank for rank, slot in enumerate(ranking)}
        self.slots = {node: ranks[slot] for node, slot in self.slots.items()}


def _starting(variables: Sequence[Carried]) -> list[Move]:
    return [Move(each.variable, each.initial) for each in variables]


def _moving_on(variables: Sequence[Carried]) -> list[Move]:
    return [Move(each.variable, each.following) for each in variables]


def _varying(loop: Loop, graph: Graph, by_lane: Collection[int]) -> set[int]:
    """The nodes that can differ from lane to lane."""
    varying = {*by_lane, *(each.variable for each in loop.inner), *loop.arrived}
    while True:
        for node, reads in enumerate(graph.reads):
            if not varying.isdisjoint(reads):
                varying.add(node)
        reached = {each.variable for each in loop.carried if not varying.isdisjoint((each.initial, each.following))}
        if reached <= varying:
            return varying
        varying |= reached


def _cut(graph: Graph, order: list[int], kept: Collection[int], varying: Collection[int]) -> list[list[int]]:
    """Cut an order into the passes that take the fewest cycles in all, by dynamic programming.

    A short pass pays for its loads and stores, and a long one for its waits. `kept` are the values that are read later.
    """
    last_read = {value: place for place, node in enumerate(order) for value in graph.reads[node]}
    last_read.update(dict.fromkeys(kept, len(order)))
    cycles = [0.0] + [math.inf] * len(order)  # the fewest for the nodes before each place
    starts = [0] * (len(order) + 1)  # of the last pass that achieves it
    for start in range(len(order)):
        ready: dict[int, int] = {}  # the cycle at which each value is
        stored: set[int] = set()
        loads = size = depth = 0
        for place in range(start, min(start + _LONGEST_PASS, len(order))):
            node = order[place]
            for value in graph.reads[node]:
                if value not in ready:
                    loads += value in varying
                    ready[value] = 0
                if last_read[value] == place:
                    stored.discard(value)
            ready[node] = max(map(ready.__getitem__, graph.reads[node]), default=0) + graph.latency[node]
            stored.add(node)
            size += graph.size[node]
            depth = max(depth, ready[node])

            issuing = (size + _LOAD * loads + _STORE * len(stored) + _ROUND) / _ISSUE
            waiting = depth / (1 + _LOOK_AHEAD / size)
            total = cycles[start] + (issuing**3 + waiting**3) ** (1 / 3)  # the larger of the two, or a little more
            if total < cycles[place + 1]:
                cycles[place + 1] = total
                starts[place + 1] = start

    pieces = []
    end = len(order)
    while end:
        pieces.append(order[starts[end] : end])
        end = starts[end]
    return pieces[::-1]


def _place_moves(graph: Graph, passes: list[Pass], moves: list[Move]) -> None:
    """Make each move as soon as its value is there and the old one is dead, so that the value needs no slot."""
    variables = {move.variable for move in moves}
    copied = variables.intersection(graph.sources([move.source for move in moves]))
    made = {node: number for number, each in enumerate(passes) for node in each.nodes}
    read = {value: number for number, each in enumerate(passes) for node in each.nodes for value in graph.reads[node]}
    for move in moves:
        sources = graph.sources([move.source])
        if move.variable in copied or not copied.isdisjoint(sources):
            passes[-1].moves.append(move)  # where one variable takes another's value, they must move together
        else:
            passes[max([read.get(move.variable, 0), *(made.get(source, 0) for source in sources)])].moves.append(move)
