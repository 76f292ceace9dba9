"""What to apply when neither a move nor the fallback passes."""

from __future__ import annotations

from ...backends.interface import NO_LEVEL
from ...codegen.structs import compiled, copy
from .candidates import (
    ALL_CASES,
    Search,
    ask_scenarios,
    insert_sorted,
    lane_settles,
    list_admissible,
    predict_noise_free,
    snapped,
)


@compiled
def recover(search: Search) -> bool:
    """Whether the reference that it leaves in `search.choice` is certified."""
    constants = search.constants
    query = search.query
    count = _place_candidates(search)
    list_admissible(search, count)
    if query.count == 0 and not constants.n_actions:
        copy(constants.nominal, query.references, constants.n_references)
        list_admissible(search, 1)
    has_admissible = query.count > 0
    if not has_admissible:
        for row in range(count):
            query.rows[row] = row
        query.count = count
    is_desired_listed = query.rows[query.count - 1] == count - 1

    _sort_by_shortfall(search)
    row = ask_scenarios(search, constants.horizon, NO_LEVEL) if has_admissible else -1
    is_certified = row >= 0
    if is_certified and constants.has_feedback and constants.has_reserve:
        is_certified = _comes_to_rest(search, row)
    if not is_certified:
        # Never stay outside the limits for longer than the command would.
        place = 0
        while is_desired_listed and search.outside[query.rows[place]] > search.outside[count - 1]:
            place += 1
        row = query.rows[place]
    copy(query.references[row * constants.n_references :], search.choice, constants.n_references)
    return is_certified


@compiled
def fallback_returns(search: Search) -> bool:
    """Whether the backup's own action passes the scenarios and comes to rest, although it lacks the reserve."""
    copy(search.previous, search.query.references, search.constants.n_references)
    list_admissible(search, 1)
    return ask_scenarios(search, search.constants.horizon, NO_LEVEL) >= 0 and _comes_to_rest(search, 0)


@compiled
def _comes_to_rest(search: Search, row: int) -> bool:
    """A backup that keeps the limits for one horizon may be losing the plant slowly."""
    query = search.query
    place = 0
    while query.rows[place] != row:
        place += 1
    predict_noise_free(search, place, search.constants.horizon, False, 0)
    return lane_settles(search, 1, row, 1)


@compiled
def _place_candidates(search: Search) -> int:
    """The previous reference, each offset toward the demand and away, the line to nominal, and the desired one."""
    constants = search.constants
    size = constants.n_references
    references = search.query.references
    count = (constants.n_actions or 2 * constants.n_offsets + constants.n_line_shares) + 2
    copy(search.previous, references, size)
    copy(search.desired, references[(count - 1) * size :], size)
    if constants.n_actions:
        copy(constants.actions, references[size:], constants.n_actions * size)
        return count
    for index in range(constants.n_offsets):
        offset = constants.offsets[index * size :]
        toward = 0.0
        for axis in range(size):
            width = constants.widths[axis]
            toward += offset[axis] * ((search.desired[axis] - search.previous[axis]) / (width * width))
        sign = -1.0 if toward < 0 else 1.0
        for row in range(2 * index + 1, 2 * index + 3):
            for axis in range(size):
                references[row * size + axis] = snapped(
                    constants, axis, search.previous[axis], search.previous[axis] + sign * offset[axis]
                )
            sign = -sign
    for index in range(constants.n_line_shares):
        row = 2 * constants.n_offsets + 1 + index
        for axis in range(size):
            start = search.previous[axis]
            value = start + constants.line_shares[index] * (constants.nominal[axis] - start)
            references[row * size + axis] = snapped(constants, axis, start, value)
    for entry in range(count * size):
        axis = entry % size
        references[entry] = min(max(references[entry], constants.span_low[axis]), constants.span_high[axis])
    return count


@compiled
def _sort_by_shortfall(search: Search) -> None:
    """Sort the listed candidates by how far they fall short of the reserve. Equals stay nearest first."""
    rows = search.query.rows
    first = 0
    while first < search.query.count:
        predicted = predict_noise_free(search, first, search.constants.horizon, False, ALL_CASES)
        for lane in range(1, predicted + 1):
            place = first + lane - 1
            row = rows[place]
            search.shortfall[row] = search.noise_free.shortfall[lane]
            search.outside[row] = search.noise_free.outside[lane]
            insert_sorted(rows, place, row, search.shortfall)
        first += predicted
