"""What to apply when neither a move nor the fallback passes."""

from __future__ import annotations

from ...backends.interface import FAILED, NO_LEVEL
from ...backends.prediction import MAX_SHORTFALL
from ...codegen.structs import compiled, copy
from ..recovery import HARMLESS, NEARER_POINTS, SAME_SHORTFALL
from .candidates import (
    ALL_CASES,
    AS_RECOVERY,
    IN_FULL,
    ask_scenarios,
    insert_sorted,
    lane_settles,
    list_admissible,
    place_between,
    predict_noise_free,
    snapped,
    sort_actions,
)
from .records import Search


@compiled
def recover(search: Search) -> bool:
    """Whether the reference that it leaves in `search.choice` is certified."""
    size = search.constants.n_references
    copy(search.previous, search.centre, size)
    row = 0
    for _ in range(search.constants.recovery_rounds):
        count = _place_candidates(search)
        has_admissible = _list_candidates(search, count)
        is_desired_listed = search.query.rows[search.query.count - 1] == count - 1
        _sort_by_harm(search)
        row = _first_certified(search) if has_admissible else FAILED
        if row >= 0:
            copy(search.query.references[row * size :], search.choice, size)
            return True
        row = _least_harmful(search, count - 1 if is_desired_listed else FAILED)
        copy(search.query.references[row * size :], search.centre, size)
        if row == 0:
            break
    copy(search.centre, search.choice, size)
    _toward_command(search, search.rank[row], search.shortfall[row])
    return False


@compiled
def _list_candidates(search: Search, count: int) -> bool:
    """List the admissible ones, or else all. Whether there are any of the first kind."""
    constants = search.constants
    query = search.query
    list_admissible(search, count)
    if query.count == 0 and not constants.n_actions:
        copy(constants.nominal, query.references, constants.n_references)
        list_admissible(search, 1)
    if query.count:
        return True
    for row in range(count):
        query.rows[row] = row
    query.count = count
    return False


@compiled
def _first_certified(search: Search) -> int:
    constants = search.constants
    row = ask_scenarios(search, constants.horizon, NO_LEVEL)
    if row >= 0 and constants.has_feedback and constants.has_reserve and not _comes_to_rest(search, row):
        return FAILED
    return row


@compiled
def _least_harmful(search: Search, command: int) -> int:
    """The first listed candidate that is outside the limits no longer than the `command`, if that is listed too."""
    rows = search.query.rows
    if command < 0 or search.harms_fallback[command]:
        return rows[0]
    place = 0
    while search.outside[rows[place]] > search.outside[command]:
        place += 1
    return rows[place]


@compiled
def _toward_command(search: Search, rank: float, shortfall: float) -> None:
    """Take each reference in turn as far toward the command as it goes with no more harm."""
    constants = search.constants
    size = constants.n_references
    if shortfall >= MAX_SHORTFALL:  # predictions that are not finite all look alike
        return
    if constants.n_actions:
        sort_actions(search)
        for place in range(constants.n_actions):
            copy(constants.actions[search.order[place] * size :], search.query.references[place * size :], size)
        _take_first_no_worse(search, constants.n_actions, rank, shortfall)
        return
    for axis in range(size):
        if search.choice[axis] != search.desired[axis]:
            copy(search.choice, search.target, size)
            search.target[axis] = search.desired[axis]
            for row in range(NEARER_POINTS):
                place_between(search, row, search.choice, search.target, (NEARER_POINTS - row) / NEARER_POINTS)
            _take_first_no_worse(search, NEARER_POINTS, rank, shortfall)


@compiled
def _take_first_no_worse(search: Search, count: int, rank: float, shortfall: float) -> None:
    """Of so many candidates, put the first that is admissible and does no more harm into `search.choice`."""
    query = search.query
    size = search.constants.n_references
    list_admissible(search, count)
    _find_harm(search)
    for place in range(query.count):
        row = query.rows[place]
        if search.rank[row] <= rank and search.shortfall[row] <= shortfall * (1 + SAME_SHORTFALL):
            copy(query.references[row * size :], search.choice, size)
            return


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
    predict_noise_free(search, place, search.constants.horizon, IN_FULL, 0)
    return lane_settles(search, 1, row, 1)


@compiled
def _place_candidates(search: Search) -> int:
    """The centre, each offset toward the demand and away, the line to nominal, and the desired one."""
    constants = search.constants
    size = constants.n_references
    references = search.query.references
    count = (constants.n_actions or 2 * constants.n_offsets + constants.n_line_shares) + 2
    copy(search.centre, references, size)
    copy(search.desired, references[(count - 1) * size :], size)
    if constants.n_actions:
        copy(constants.actions, references[size:], constants.n_actions * size)
        return count
    for index in range(constants.n_offsets):
        offset = constants.offsets[index * size :]
        toward = 0.0
        for axis in range(size):
            width = constants.widths[axis]
            toward += offset[axis] * ((search.desired[axis] - search.centre[axis]) / (width * width))
        sign = -1.0 if toward < 0 else 1.0
        for row in range(2 * index + 1, 2 * index + 3):
            for axis in range(size):
                references[row * size + axis] = snapped(
                    constants, axis, search.centre[axis], search.centre[axis] + sign * offset[axis]
                )
            sign = -sign
    for index in range(constants.n_line_shares):
        row = 2 * constants.n_offsets + 1 + index
        for axis in range(size):
            start = search.centre[axis]
            value = start + constants.line_shares[index] * (constants.nominal[axis] - start)
            references[row * size + axis] = snapped(constants, axis, start, value)
    for entry in range(count * size):
        axis = entry % size
        references[entry] = min(max(references[entry], constants.span_low[axis]), constants.span_high[axis])
    return count


@compiled
def _sort_by_harm(search: Search) -> None:
    """Sort the listed candidates by their rank, and then by their shortfall. Equals stay nearest first."""
    rows = search.query.rows
    _find_harm(search)
    for place in range(search.query.count):
        insert_sorted(rows, place, rows[place], search.shortfall)
    for place in range(search.query.count):
        insert_sorted(rows, place, rows[place], search.rank)


@compiled
def _find_harm(search: Search) -> None:
    """The `Harm` of each listed candidate."""
    constants = search.constants
    block = search.noise_free
    first = 0
    while first < search.query.count:
        rows = search.query.rows[first:]
        predicted = predict_noise_free(search, first, constants.horizon, IN_FULL, ALL_CASES)
        for place in range(predicted):
            search.shortfall[rows[place]] = block.shortfall[place + 1]
            search.outside[rows[place]] = block.outside[place + 1]
        is_guarded = constants.guards_fallback != 0 and block.kept[0] > 0
        if is_guarded:
            predict_noise_free(search, first, constants.horizon, AS_RECOVERY, ALL_CASES)
        for place in range(predicted):
            row = rows[place]
            search.harms_fallback[row] = is_guarded and block.shortfall[place + 1] > HARMLESS
            search.rank[row] = 2 * search.harms_fallback[row] + (search.outside[row] > 0)
        first += predicted
