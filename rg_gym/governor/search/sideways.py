"""Under a backup, the search to the side of the line toward the command. The NumPy search explains the candidates."""

from __future__ import annotations

from ...backends.interface import NO_LEVEL
from ...codegen.structs import compiled, copy
from ..settings import SIDE_RANKS
from .candidates import first_passing, insert_sorted, snapped
from .records import Search


@compiled
def step_aside(search: Search) -> bool:
    """Move `search.choice` to the candidate nearest the command that keeps the reserve. Whether there is one."""
    constants = search.constants
    size = constants.n_references
    way = search.reach
    squared_length = 0.0
    longest = 0
    for axis in range(size):
        way[axis] = (search.desired[axis] - search.choice[axis]) / constants.widths[axis]
        squared_length += way[axis] * way[axis]
        if abs(way[axis]) > abs(way[longest]):
            longest = axis
    if squared_length == 0:
        return False

    count = 0
    for axis in range(size):
        count = _add(search, count, squared_length, axis, 1.0, -way[axis])
        if size > 2:
            count = _add(search, count, squared_length, axis, 0.0, way[axis])
        if axis != longest:
            stretch = squared_length / (squared_length - way[axis] * way[axis]) ** 0.5
            for index in range(constants.n_side_steps):
                across = constants.side_steps[2 * index + 1] * stretch
                along = constants.side_steps[2 * index] - across * way[axis] / squared_length
                count = _add(search, count, squared_length, axis, along, across)

    for place in range(count):
        copy(search.sideways[search.order[place] * size :], search.query.references[place * size :], size)
    row = first_passing(search, count, constants.horizon, True, NO_LEVEL)
    if row >= 0:
        copy(search.query.references[row * size :], search.choice, size)
    return row >= 0


@compiled
def _add(search: Search, count: int, squared_length: float, side: int, along: float, across: float) -> int:
    """List the candidate at a share `along` of the way and then `across` on one axis, if it is nearer the command."""
    constants = search.constants
    candidate = search.sideways[count * constants.n_references :]
    distance = 0.0
    for axis in range(constants.n_references):
        start = search.choice[axis]
        value = search.desired[axis] if along == 1 else start + along * (search.desired[axis] - start)
        if axis == side:
            value += across * constants.widths[axis]
        value = min(max(value, constants.span_low[axis]), constants.span_high[axis])
        candidate[axis] = snapped(constants, axis, start, value)
        gap = (candidate[axis] - search.desired[axis]) / constants.widths[axis]
        distance += gap * gap
    rank = int(SIDE_RANKS * distance / squared_length)
    if rank >= SIDE_RANKS - 1:
        return count
    search.distances[count] = rank
    insert_sorted(search.order, count, count, search.distances)
    return count + 1
