"""The terminal set in compiled code: `TerminalSet.contains` for one prediction at a time, in float64."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...analysis.steady.admissible import Grid
from ...certificate.terminal import AT_REST, STEPS_BETWEEN_TESTS, TREND_PERIODS, TerminalSet
from ...codegen.llvm import compile_rowwise
from ...codegen.structs import Reals, Struct, call, compiled, copy, later
from ...model.model import NO_CONSTRAINT


@dataclasses.dataclass(eq=False, kw_only=True)
class Nodes(Struct):
    """A `Grid` over the references."""

    low: Reals
    density: Reals
    count: int
    n_axes: int


def nodes_of(grid: Grid) -> Nodes:
    return Nodes(low=grid.low, density=grid.density, count=grid.count, n_axes=grid.low.size)


@compiled
def nearest_node(nodes: Nodes, reference: Reals) -> int:
    node = 0
    for axis in range(nodes.n_axes):
        position = (reference[axis] - nodes.low[axis]) * nodes.density[axis]
        node = node * nodes.count + int(min(max(0.0, position), nodes.count - 1.0) + 0.5)
    return node


@dataclasses.dataclass(eq=False, kw_only=True)
class Settling(Struct):
    """A `TerminalSet`, and the memory in which one thread runs it."""

    substep: int  # the address of a program from a point to the next state, and then the point's margins
    n_substeps: int
    n_states: int
    n_constraints: int
    n_effects: int
    n_samples: int
    n_anchors: int
    steps: int
    anchors: Reals
    weights: Reals
    sampled: Reals
    between: Reals
    nodes: Nodes
    low: Reals
    high: Reals
    to_keep: Reals
    least_room: Reals

    outputs: Reals
    margins: Reals
    earlier: Reals  # those of the step before
    before: Reals  # the state
    moves: Reals
    floors: Reals
    least: Reals  # each margin's, in the first half of the time and then in the second
    constraint: int = later()  # that the last prediction failed by, if it did


def new_settling(terminal: TerminalSet) -> Settling:
    """For one thread."""
    check = terminal.check
    model = terminal.loop
    size = len(model.constraints)
    return Settling(
        substep=compile_rowwise(model.substep_and_margins),
        n_substeps=model.substeps or 1,
        n_states=model.n_states,
        n_constraints=size,
        n_effects=check.sampled.shape[1],
        n_samples=check.sampled.shape[2],
        n_anchors=len(check.anchors),
        steps=check.steps,
        anchors=check.anchors,
        weights=check.weights,
        sampled=check.sampled,
        between=check.between,
        nodes=nodes_of(check.boxes.grid),
        low=check.boxes.low,
        high=check.boxes.high,
        to_keep=terminal.kept,
        least_room=terminal.least_room,
        outputs=np.zeros(len(model.substep_and_margins.outputs)),
        margins=np.zeros(size),
        earlier=np.zeros(size),
        before=np.zeros(model.n_states),
        moves=np.zeros(model.n_states),
        floors=np.zeros(size),
        least=np.zeros(2 * size),
    )


@compiled
def settles(check: Settling, point: Reals, candidate: Reals, push: Reals) -> bool:
    """Go on from a point, whose state comes first and is used up, until it has settled or has come too near a limit."""
    size = check.n_constraints
    box = nearest_node(check.nodes, candidate) * check.n_states
    check.constraint = NO_CONSTRAINT
    is_pushed = False
    for state in range(check.n_states):
        is_pushed |= push[state] != 0
    for step in range(check.steps):
        if not _advance(check, point, push):
            return False
        least = check.least[2 * step // check.steps * size :]
        for row in range(size):
            margin = check.margins[row]
            if step == 0:
                share = 1.0 if is_pushed else 0.5
                check.floors[row] = share * margin if margin < check.to_keep[row] else check.to_keep[row]
                check.least[row] = np.inf
                check.least[size + row] = np.inf
            if not check.floors[row] <= margin < np.inf:
                check.constraint = row
                return False
            least[row] = min(least[row], margin)
        if step % STEPS_BETWEEN_TESTS == 1:
            is_in_box = True
            for state in range(check.n_states):
                is_in_box &= check.low[box + state] <= check.before[state] <= check.high[box + state]
            if (is_pushed and is_in_box) or _tail_fits(check, _longest_way(check, is_in_box)):
                return True

    # It swings for ever, or creeps. What it lost from one half of the time to the next may be lost a few times more.
    for row in range(size):
        latest = check.least[size + row]
        if TREND_PERIODS * (check.least[row] - latest) > latest - check.floors[row]:
            check.constraint = row
            return False
    return True


@compiled
def _advance(check: Settling, point: Reals, push: Reals) -> bool:
    """Take one step, and note the margins before it and how far each state moves. False if that is not finite."""
    copy(check.margins, check.earlier, check.n_constraints)
    copy(point, check.before, check.n_states)
    for substep in range(check.n_substeps):
        call(check.substep, point, check.outputs, 1)
        copy(check.outputs, point, check.n_states)
        if substep == 0:
            copy(check.outputs[check.n_states :], check.margins, check.n_constraints)
    total = 0.0
    for state in range(check.n_states):
        point[state] += push[state]
        check.moves[state] = point[state] - check.before[state]
        total += abs(check.moves[state])
    return total < np.inf


@compiled
def _room(check: Settling, row: int) -> float:
    return check.margins[row] - check.floors[row] + check.least_room[row]


@compiled
def _longest_way(check: Settling, is_in_box: bool) -> float:
    """Far from rest the linearisation says little, but enough if no limit is coming nearer either."""
    if not is_in_box:
        return AT_REST
    for row in range(check.n_constraints):
        if check.steps * (check.earlier[row] - check.margins[row]) > _room(check, row):
            return 1.0
    return np.inf


@compiled
def _tail_fits(check: Settling, longest_way: float) -> bool:
    """Whether what is still to come keeps each margin above its floor, and takes no state farther than allowed."""
    n = check.n_states
    nearest = 0
    least = np.inf
    for anchor in range(check.n_anchors):
        distance = 0.0
        for state in range(n):
            gap = check.before[state] - check.anchors[anchor * n + state]
            distance += check.weights[state] * gap * gap
        if distance < least:
            nearest = anchor
            least = distance

    for effect in range(check.n_effects):
        row = nearest * check.n_effects + effect
        is_margin = effect < check.n_constraints
        most = 0.0
        for sample in range(check.n_samples):
            change = 0.0
            for state in range(n):
                change += check.sampled[(row * check.n_samples + sample) * n + state] * check.moves[state]
            most = max(most, change if is_margin else abs(change))
        for state in range(n):
            most += check.between[row * n + state] * abs(check.moves[state])
        if not most <= (_room(check, effect) if is_margin else longest_way):
            return False
    return True
