"""The least of a curved margin between two substeps, such as the distance to a thin obstacle that a path goes by.

The substeps are chosen from probes, which may miss the obstacle. So each prediction looks for itself, on the straight
line from one substep's state to the next: where a margin falls at the start and rises at the end, it has a dip.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..tracing.program import Dual, Program, differentiate
from ..tracing.symbols import Value, apply, symbols

_HALVINGS = 3  # of the line, before the last guess. For a margin with a sharp tip, that guess is exact.


class _Place(NamedTuple):
    share: Value  # of the way along the line
    margin: Value
    slope: Value  # by that share


def least_on_line(margins: Program, start: Sequence[Value], end: Sequence[Value], held: Sequence[Value]) -> list[Value]:
    """Each margin at the state `end`, or at its dip on the way from `start` if that is less.

    Args:
        margins: Its inputs are the state, and then those that are `held`.
        start: A state, as symbols.
        end: Another.
        held: The other inputs.
    """
    way = [last - first for first, last in zip(start, end, strict=True)]

    def at(state: Sequence[Value]) -> list[Dual]:
        inputs = [Dual(value, {0: change}) for value, change in zip(state, way, strict=True)]
        return differentiate(margins, [*inputs, *(Dual(value, {}) for value in held)], finite=True)

    def place(constraint: int, share: Value) -> _Place:
        found = at([first + share * change for first, change in zip(start, way, strict=True)])[constraint]
        return _Place(share, found.value, found.slopes[0])

    least = margins.run([*end, *held])
    for constraint in curved_constraints(margins, len(start)):
        first = at(start)[constraint]
        last = at(end)[constraint]
        ends = _Place(0.0, first.value, first.slopes[0]), _Place(1.0, last.value, last.slopes[0])
        least[constraint] = _least_between(*ends, functools.partial(place, constraint))
    return least


def curved_constraints(margins: Program, n_states: int) -> list[int]:
    """The constraints whose slopes change with the state."""
    point = symbols(margins.n_inputs)
    inputs = [Dual(value, {index: 1.0} if index < n_states else {}) for index, value in enumerate(point)]
    curved = []
    for constraint, dual in enumerate(differentiate(margins, inputs)):
        slopes = Program.record(point, dual.slopes.values())
        if not slopes.ancestors(slopes.outputs).isdisjoint(range(n_states)):
            curved.append(constraint)
    return curved


def _least_between(low: _Place, high: _Place, place: Callable[[Value], _Place]) -> Value:
    """Bisect by the sign of the slope, and then go to where the two tangents cross. With no dip, that of `high`."""
    has_dip = (low.slope < 0) & (high.slope > 0)
    at_end = least = high.margin
    for _ in range(_HALVINGS):
        middle = place((low.share + high.share) / 2)
        least = np.minimum(least, middle.margin)
        is_falling = middle.slope < 0
        low = _Place(*(apply("where", is_falling, *pair) for pair in zip(middle, low, strict=True)))
        high = _Place(*(apply("where", is_falling, *pair) for pair in zip(high, middle, strict=True)))
    length = high.share - low.share
    turn = apply("where", has_dip, high.slope - low.slope, 1.0)
    crossing = (low.margin - high.margin + high.slope * length) / turn
    least = np.minimum(least, place(low.share + np.minimum(np.maximum(crossing, 0.0), length)).margin)
    return apply("where", has_dip, least, at_end)
