"""The three tests of a candidate in the compiled search: steady state, reserve and scenarios."""

from __future__ import annotations

import numpy as np

from ...backends.cpu_kernel import AT_LAST_FAILURE, NEVER
from ...backends.interface import FAILED
from ...codegen.runtime import spend
from ...codegen.structs import Ints, Reals, call, compiled, copy
from .records import Search, SearchConstants
from .settling import nearest_node, settles

ALL_CASES = -1
# What a candidate needs where the fallback is short of the tightening: all of it, or no more than the fallback has.
# The last two differ where the fallback breaks a limit: a move must keep that, and recovery need not.
IN_FULL, AS_A_MOVE, AS_RECOVERY = range(3)
BY_SCENARIOS = -2  # in place of the constraint that refused a candidate, since their kernel does not tell
_EXPONENT_BITS = 0x7FF0000000000000
_ROUNDER = 1.5 * 2.0**52  # adding this many spacings rounds a float64 to a whole number of them


@compiled
def snapped(constants: SearchConstants, axis: int, start: float, value: float) -> float:
    """The nearest to `value` that an action can stand for. `start` is known to be one."""
    if not constants.snaps or value == start:
        return value
    grid = constants.snapping
    action = min(max((value - grid.offset[axis]) / grid.scale[axis], grid.low[axis]), grid.high[axis])
    if grid.relative_spacing:
        power_of_two = np.int64(np.float64(action).view(np.int64) & _EXPONENT_BITS).view(np.float64)
        rounder = _ROUNDER * max(power_of_two * grid.relative_spacing, grid.least_spacing)
        action = (action + rounder) - rounder  # in plain arithmetic, since the type is only known at run time
    return grid.offset[axis] + grid.scale[axis] * action


@compiled
def place_between(search: Search, row: int, start: Reals, target: Reals, kappa: float) -> None:
    """Set a candidate. It is exactly the target at κ = 1, since that may be the very end of the range."""
    constants = search.constants
    for axis in range(constants.n_references):
        value = snapped(constants, axis, start[axis], start[axis] + kappa * (target[axis] - start[axis]))
        search.query.references[row * constants.n_references + axis] = target[axis] if kappa == 1 else value


@compiled
def is_previous(search: Search, reference: Reals) -> bool:
    differences = 0
    for axis in range(search.constants.n_references):
        differences += reference[axis] != search.previous[axis]
    return differences == 0


@compiled
def insert_sorted(rows: Ints, place: int, row: int, keys: Reals) -> None:
    """Add a row to the sorted ones before `place`, behind any with an equal key."""
    while place > 0 and keys[rows[place - 1]] > keys[row]:
        rows[place] = rows[place - 1]
        place -= 1
    rows[place] = row


@compiled
def sort_actions(search: Search) -> None:
    """Put the numbers of the discrete actions into `search.order`, nearest to the command first."""
    constants = search.constants
    size = constants.n_references
    for action in range(constants.n_actions):
        distance = 0.0
        for axis in range(size):
            gap = (constants.actions[action * size + axis] - search.desired[axis]) / constants.widths[axis]
            distance += gap * gap
        search.distances[action] = distance
        insert_sorted(search.order, action, action, search.distances)


@compiled
def list_admissible(search: Search, count: int) -> None:
    """List those of the first candidates that pass the steady-state check."""
    query = search.query
    query.count = 0
    for row in range(count):
        reference = query.references[row * search.constants.n_references :]
        search.steady.is_hold = is_previous(search, reference)
        if call(search.steady.function, search.steady, reference):
            query.rows[query.count] = row
            query.count += 1
            search.refused_by[row] = BY_SCENARIOS
        else:
            search.refused_by[row] = search.steady.constraint


@compiled
def predict_noise_free(search: Search, first: int, steps: int, demand: int, only: int) -> int:
    """Predict listed candidates with no noise, from the place `first` on, and give how many had a lane.

    `only` is one case, or `ALL_CASES`.

    The first lane is the fallback. For a move, the prediction ends when all the others have fallen short.
    """
    constants = search.constants
    query = search.query
    block = search.noise_free
    count = min(block.width - 1, query.count - first)
    for lane in range(block.width):
        is_candidate = 0 < lane <= count
        reference = search.previous
        if is_candidate:
            reference = query.references[query.rows[first + lane - 1] * constants.n_references :]
        for axis in range(constants.n_references):
            block.references[axis * block.width + lane] = reference[axis]
        node = nearest_node(constants.reserve_nodes, reference)
        block.lane[lane] = constants.pushed_start + (node + 1) * constants.reserve_size
        block.shortfall[lane] = 0.0 if is_candidate else 1.0  # so that no other lane keeps the prediction going
        block.outside[lane] = 0.0
        block.largest_lack[lane] = -np.inf
        block.kept[lane] = 0.0

    block.state = query.state
    block.measured = query.measured
    block.steps = steps
    block.relaxed = demand != IN_FULL
    block.if_broken = constants.if_broken[demand:]
    block.stop = AT_LAST_FAILURE if demand == AS_A_MOVE else NEVER  # recovery asks how far each falls short
    for case in range(constants.n_cases):
        if only != ALL_CASES and case != only:
            continue
        if constants.cases_by_lane:
            for lane in range(block.width):
                block.lane[lane] = constants.records[case]
        elif case == constants.n_unpushed:
            for lane in range(block.width):
                block.lane[lane] = constants.pushed_start
        block.push = constants.push[case * constants.n_states :]
        block.state_error = constants.state_error[case * constants.n_states :]
        block.offset = constants.offset[case * constants.n_states :]
        block.end = search.ends[case * constants.n_states * block.width :]
        block.parameters = constants.parameters[case * constants.n_parameters :]
        block.drift = constants.drift[case * constants.n_measured :]
        survival = call(block.move_kernel if demand == AS_A_MOVE else block.kernel, block)
        if spend(search.interrupts, survival + 1) or survival <= steps:
            break
    return count


@compiled
def plan_from(search: Search, reference: Reals, case: int, measured_at_start: Reals) -> Reals:
    """The reference that the plan gives, once the caller has put a state at the start of `search.point`.

    The rest of that point is filled in, with the plan's reference in its place.
    """
    constants = search.constants
    references = search.point[constants.n_states :]
    parameters = references[constants.n_references :]
    measured = parameters[constants.n_parameters :]
    copy(reference, references, constants.n_references)
    copy(constants.parameters[case * constants.n_parameters :], parameters, constants.n_parameters)
    copy(search.query.measured, measured, constants.n_measured)
    if constants.plan:
        copy(measured_at_start, measured[constants.n_measured :], constants.n_measured)
        call(constants.plan, search.point, search.planned, 1)
        copy(search.planned, references, constants.n_references)
    return references


@compiled
def lane_settles(search: Search, lane: int, row: int, n_cases: int) -> bool:
    """The end check of a lane of the last noise-free block, which holds the candidate `row`."""
    constants = search.constants
    for case in range(n_cases):
        for state in range(constants.n_states):
            search.point[state] = search.ends[(case * constants.n_states + state) * search.noise_free.width + lane]
        if not _point_settles(search, row, case):
            return False
    return True


@compiled
def _point_settles(search: Search, row: int, case: int) -> bool:
    """The end check of a candidate, whose last state is at the start of `search.point`."""
    constants = search.constants
    candidate = search.query.references[row * constants.n_references :]
    plan_from(search, candidate, case, search.query.measured)
    if settles(search.settling, search.point, candidate, constants.last_pushes[case * constants.n_states :]):
        return True
    search.refused_by[row] = search.settling.constraint
    spend(search.interrupts, constants.horizon)
    return False


@compiled
def ask_scenarios(search: Search, steps: int, level: int) -> int:
    """The first listed candidate that passes them all, or the back end's reason why none does."""
    query = search.query
    if query.count == 0:
        return FAILED
    query.steps = steps
    query.level = level
    place = call(search.evaluate, query, search.context)
    query.number += 1
    return query.rows[place] if place >= 0 else place


@compiled
def first_passing(search: Search, count: int, steps: int, by_reserve: int, level: int) -> int:
    """The first of so many candidates that is admissible and keeps the reserve, or else passes the scenarios."""
    if by_reserve and search.constants.cases_by_lane:
        row = _first_in_all_cases(search, count)
    else:
        row = _first_case_by_case(search, count, steps, by_reserve, level)
    failed = row if row >= 0 else count
    if failed:
        note_refusal(search, failed - 1, search.refused_by[failed - 1])
    return row


@compiled
def note_refusal(search: Search, row: int, constraint: int) -> None:
    size = search.constants.n_references
    copy(search.query.references[row * size :], search.refused, size)
    search.constraint = constraint


@compiled
def _first_case_by_case(search: Search, count: int, steps: int, by_reserve: int, level: int) -> int:
    constants = search.constants
    query = search.query
    list_admissible(search, count)
    # Unless the plan holds the reference, there is no steady state to check. Where the plant comes to rest, only
    # a noise-free prediction tells.
    if by_reserve or not (constants.holds or constants.has_reserve):
        kept = 0
        first = 0
        while first < query.count:
            predicted = predict_noise_free(search, first, steps, AS_A_MOVE, ALL_CASES)
            for place in range(predicted):
                row = query.rows[first + place]
                if search.noise_free.shortfall[place + 1] != 0:
                    search.refused_by[row] = int(search.noise_free.tightest[place + 1])
                elif not by_reserve:
                    query.rows[kept] = row
                    kept += 1
                elif steps < constants.horizon or lane_settles(search, place + 1, row, constants.n_settling):
                    return row
            first += predicted
        query.count = kept
    return ask_scenarios(search, steps, level)


@compiled
def _first_in_all_cases(search: Search, count: int) -> int:
    """`first_passing` by the reserve, for a backup, with the same answer from fewer blocks.

    One block tests the first candidate in all cases. If it falls short, the case in which it does so most will
    end its neighbours too, so a second block tries that case on them.
    """
    constants = search.constants
    query = search.query
    list_admissible(search, count)
    screened = 0  # how many of the first listed are known to pass the critical case
    while query.count:
        if not screened and search.critical != ALL_CASES and query.count > 1:
            screened = _drop_failing(search, search.critical)
            continue
        row = query.rows[0]
        _predict_in_all_cases(search, row)
        while query.count and query.rows[0] == row:
            worst = 0
            for case in range(constants.n_cases):
                if search.lacking[case] > search.lacking[worst]:
                    worst = case
            if search.lacking[worst] != 0:
                search.critical = worst
                search.lacking[worst] = 0.0
                screened = _drop_failing(search, worst)  # the first stays if it is no worse than the fallback
            elif _all_cases_settle(search, row):
                return row
            else:
                query.count -= 1
                for place in range(query.count):
                    query.rows[place] = query.rows[place + 1]
    return FAILED


@compiled
def _drop_failing(search: Search, case: int) -> int:
    """Take those of the first listed candidates off the list that fall short in a case. Give how many pass."""
    query = search.query
    predicted = predict_noise_free(search, 0, search.constants.horizon, AS_A_MOVE, case)
    kept = 0
    for place in range(query.count):
        if place >= predicted or search.noise_free.shortfall[place + 1] == 0:
            query.rows[kept] = query.rows[place]
            kept += 1
        else:
            search.refused_by[query.rows[place]] = int(search.noise_free.tightest[place + 1])
    passed = predicted - (query.count - kept)
    query.count = kept
    return passed


@compiled
def _predict_in_all_cases(search: Search, row: int) -> None:
    """Put a candidate's shortfall in each case into `search.lacking`, and its last states into `case_ends`."""
    constants = search.constants
    block = search.noise_free
    block.state = search.query.state
    block.measured = search.query.measured
    block.steps = constants.horizon
    block.relaxed = False
    block.if_broken = constants.if_broken
    block.stop = NEVER
    block.end = search.ends
    for first in range(0, constants.n_cases, block.width):
        for lane in range(block.width):
            for axis in range(constants.n_references):
                block.references[axis * block.width + lane] = search.query.references[
                    row * constants.n_references + axis
                ]
            block.lane[lane] = constants.records[min(first + lane, constants.n_cases - 1)]
            block.shortfall[lane] = 0.0
        spend(search.interrupts, call(block.kernel, block))
        for lane in range(min(block.width, constants.n_cases - first)):
            search.lacking[first + lane] = block.shortfall[lane]
            for state in range(constants.n_states):
                search.case_ends[(first + lane) * constants.n_states + state] = block.end[state * block.width + lane]


@compiled
def _all_cases_settle(search: Search, row: int) -> bool:
    """The end check of the candidate that `_predict_in_all_cases` last had."""
    size = search.constants.n_states
    for case in range(search.constants.n_settling):
        copy(search.case_ends[case * size :], search.point, size)
        if not _point_settles(search, row, case):
            return False
    return True
