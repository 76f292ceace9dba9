"""A decision for each env of a batch: search for κ, confirm the move, or else hold, or else recover.

Each function mirrors a method of `NumpySearch`, which is easier to read. They allocate nothing, so they pass their
results in the `Search` record, and index flat arrays by hand.
"""

from __future__ import annotations

from ...backends.interface import FAILED, NO_LEVEL
from ...codegen.runtime import NO_ITEM, post, regain_gil, release_gil, take, wait
from ...codegen.structs import Reals, call, compiled, copy, fetch_add, load
from ...model.model import NO_CONSTRAINT
from ..settings import EXTRA_HALVINGS, LINE_ROUNDS
from .candidates import (
    ALL_CASES,
    BY_SCENARIOS,
    IN_FULL,
    ask_scenarios,
    first_passing,
    is_previous,
    note_refusal,
    place_between,
    plan_from,
    predict_noise_free,
    snapped,
    sort_actions,
)
from .records import Batch, Search
from .recover import fallback_returns, recover
from .sideways import step_aside


@compiled
def decide_batch(batch: Batch, search: Search, count: int) -> int:
    """The caller gives the `count` of envs, and holds the GIL. A helper gives 0, and takes what envs are left."""
    if count:
        post(batch.work, count)
        release_gil(search.interrupts)
    while True:
        item = take(batch.work)
        if item == NO_ITEM:
            break
        env = batch.envs[item]
        if not load(search.interrupts.interrupted):  # after Ctrl-C the queue is still emptied, so that no thread waits
            _begin(batch, search, env)
            is_feasible = _move_or_hold(search)
            is_recovered = not is_feasible and search.constants.recovers != 0 and recover(search)
            if is_recovered and search.constants.certifies_fallback and fallback_returns(search):
                is_feasible = True
                search.common_kappa = 1.0
                for axis in range(search.constants.n_references):
                    search.common_kappa *= search.choice[axis] == search.desired[axis]
            batch.kappa[env] = search.common_kappa if is_feasible else 0.0
            batch.constraint[env] = _acting_constraint(search)
            batch.feasible[env] = is_feasible
            batch.recovered[env] = is_recovered and not is_feasible
        fetch_add(batch.work.unfinished, -1)
    if count:
        wait(batch.work, search.interrupts)
        regain_gil(search.interrupts)
    return 0


@compiled
def _begin(batch: Batch, search: Search, env: int) -> None:
    """Point the search at one env's rows. Nothing of the last env may sway it, or results would depend on threads."""
    constants = search.constants
    query = search.query
    query.env = env
    query.number = 0
    query.state = batch.states[env * constants.n_states :]
    query.measured = batch.measured[env * constants.n_measured :]
    query.key = batch.keys[env]
    search.steady.measured = query.measured
    search.steady.is_fresh = True
    search.critical = ALL_CASES
    search.previous = batch.previous[env * constants.n_references :]
    if constants.plan:
        # κ counts from the plan's fallback. The batch's row is left alone, since a GPU has the search run again.
        copy(query.state, search.point, constants.n_states)
        planned = plan_from(search, search.previous, 0, batch.measured_before[env * constants.n_measured :])
        for axis in range(constants.n_references):
            search.fallback[axis] = snapped(constants, axis, search.previous[axis], planned[axis])
        search.previous = search.fallback
    search.desired = batch.desired[env * constants.n_references :]
    search.choice = batch.references[env * constants.n_references :]
    search.refused = batch.refused[env * constants.n_references :]
    copy(search.desired, search.refused, constants.n_references)
    search.constraint = BY_SCENARIOS


@compiled
def _acting_constraint(search: Search) -> int:
    """The constraint that kept the choice from the command. For the scenarios, the tightest with no noise stands in."""
    constants = search.constants
    query = search.query
    differences = 0
    for axis in range(constants.n_references):
        differences += search.choice[axis] != search.desired[axis]
    if not differences:
        return NO_CONSTRAINT
    if search.constraint != BY_SCENARIOS:
        return search.constraint
    copy(search.refused, query.references, constants.n_references)
    query.rows[0] = 0
    query.count = 1
    predict_noise_free(search, 0, constants.horizon, IN_FULL, ALL_CASES)
    return int(search.noise_free.tightest[1])


@compiled
def _move_or_hold(search: Search) -> bool:
    """Whether some κ passes. If none does, `search.choice` is the previous reference."""
    constants = search.constants
    is_reached = is_previous(search, search.desired)
    if not is_reached and constants.n_actions:
        if _choose_listed(search):
            return True
    elif not is_reached:
        is_found = _propose(search)
        if not constants.has_reserve:  # it was searched for against the scenarios themselves
            return is_found
        if not is_previous(search, search.choice) and _confirm(search):
            return True
    copy(search.previous, search.choice, constants.n_references)
    copy(search.previous, search.query.references, constants.n_references)
    search.common_kappa = 1.0 if is_reached else 0.0
    return _passes(search, constants.checks_fallback)


@compiled
def _passes(search: Search, by_reserve: int) -> bool:
    """Whether the first candidate passes the scenarios, and before them the reserve if that is asked for."""
    horizon = search.constants.horizon
    if by_reserve and first_passing(search, 1, horizon, True, NO_LEVEL) < 0:
        return False
    return first_passing(search, 1, horizon, False, NO_LEVEL) >= 0


@compiled
def _choose_listed(search: Search) -> bool:
    """Of discrete actions, put the nearest to the desired one that passes every test into `search.choice`."""
    constants = search.constants
    size = constants.n_references
    sort_actions(search)
    for place in range(constants.n_actions):
        action = search.order[place]
        copy(constants.actions[action * size :], search.query.references, size)
        if _passes(search, constants.has_reserve):
            copy(search.query.references, search.choice, size)
            search.common_kappa = 1.0 if search.distances[action] == 0 else 0.0
            return True
    return False


@compiled
def _propose(search: Search) -> bool:
    """Move `search.choice` by the common κ, and then those that can go on. Whether a common κ passed."""
    constants = search.constants
    size = constants.n_references
    copy(search.previous, search.choice, size)
    search.common_kappa = 0.0
    is_found = find_kappa(search, search.previous, search.desired)
    if is_found:
        copy(search.low_end, search.choice, size)
        search.common_kappa = search.kappa
    if constants.side_rounds:
        for _ in range(constants.side_rounds):
            if not step_aside(search):
                break
    elif constants.separates and (is_found or constants.has_reserve):
        for _ in range(LINE_ROUNDS):
            if not _share_out(search):
                break
    return is_found


@compiled
def _share_out(search: Search) -> bool:
    """Find how far each reference could go alone, and move them together toward those ends.

    One that is at its own limit then holds none of the others back, and their order does not matter.
    The result is whether they stopped short, so that another round may take some of them farther.
    """
    constants = search.constants
    size = constants.n_references
    moving = 0
    farthest = 0
    longest = 0.0
    copy(search.choice, search.reach, size)
    for axis in range(size):
        copy(search.choice, search.target, size)
        search.target[axis] = search.desired[axis]
        if search.target[axis] != search.choice[axis] and find_kappa(search, search.choice, search.target):
            search.reach[axis] = search.low_end[axis]
        way = abs(search.reach[axis] - search.choice[axis]) / constants.widths[axis]
        moving += way > 0
        if way > longest:
            farthest = axis
            longest = way
    if moving > 1 and find_kappa(search, search.choice, search.reach) and search.kappa > 0:
        copy(search.low_end, search.choice, size)
        return search.kappa < 1
    search.choice[farthest] = search.reach[farthest]  # only one can go, or they can only go one at a time
    return False


@compiled
def _confirm(search: Search) -> bool:
    """Try the move against the scenarios, and if it fails, shares of it that keep the reserve too."""
    constants = search.constants
    query = search.query
    for attempt in range(constants.n_shares):
        share = constants.shares[attempt]
        place_between(search, 0, search.previous, search.choice, share)
        # The whole move has kept the reserve already. A share need not, since less is not always safer.
        if share == 1 or first_passing(search, 1, constants.horizon, True, NO_LEVEL) >= 0:
            query.rows[0] = 0
            query.count = 1
            if ask_scenarios(search, constants.horizon, NO_LEVEL) >= 0:
                copy(query.references, search.choice, constants.n_references)
                search.common_kappa *= share
                return True
            note_refusal(search, 0, BY_SCENARIOS)
    return False


@compiled
def find_kappa(search: Search, start: Reals, target: Reals) -> bool:
    """Whether any κ passes. It is left in `search.kappa`, and its reference in `search.low_end`."""
    constants = search.constants
    # Most candidates that fail do so early, so the coarse grid first looks only a few steps ahead.
    steps = constants.horizon if constants.bisect else constants.screen
    while True:
        if constants.bisect:
            # By its address, so that it is only compiled for those who ask for it.
            is_found = call(constants.bisect, search, start, target) != 0
        else:
            is_found = _grid(search, start, target, steps)
        if not is_found:
            return False
        if _refine(search, start, target, steps):
            return True
        steps = constants.horizon  # at which refining cannot fail


@compiled
def _grid(search: Search, start: Reals, target: Reals, steps: int) -> bool:
    """Algorithm 3: the largest κ that passes. Lower ones may fail, so no bisection would do."""
    constants = search.constants
    intervals = constants.grid_size - 1
    for row in range(constants.grid_size):  # from κ = 1 down, so that the first to pass is the winner
        place_between(search, row, start, target, (intervals - row) / intervals)
    row = first_passing(search, constants.grid_size, steps, constants.has_reserve, NO_LEVEL)
    if row < 0:
        return False
    copy(search.query.references[row * constants.n_references :], search.low_end, constants.n_references)
    search.kappa = (intervals - row) / intervals
    search.gap = 1 / intervals if row else 0.0
    return True


@compiled
def _refine(search: Search, start: Reals, target: Reals, steps: int) -> bool:
    """Grid again above a κ that has passed `steps` steps. False if that proves too few."""
    constants = search.constants
    references = search.query.references
    is_known = steps == constants.horizon
    if search.gap == 0:
        return is_known
    for done in range(constants.refinements):
        is_last = done == constants.refinements - 1
        points = constants.fine_intervals - 1
        count = points
        if is_last and search.kappa == 0 and not constants.has_feedback:  # any grid can be too coarse to leave a hold
            count += EXTRA_HALVINGS
        for row in range(count + 1):
            if row < points:
                share = (points - row) / constants.fine_intervals
            else:
                share = search.shares[row - 1] / 2 if row < count else 0.0
            search.shares[row] = share
            for axis in range(constants.n_references):
                change = share * (search.gap * (target[axis] - start[axis]))
                references[row * constants.n_references + axis] = snapped(
                    constants, axis, search.low_end[axis], search.low_end[axis] + change
                )

        # The last candidate is the low end itself.
        tried = count if is_known else count + 1
        row = first_passing(search, tried, constants.horizon if is_last else steps, constants.has_reserve, NO_LEVEL)
        if row >= 0:
            copy(references[row * constants.n_references :], search.low_end, constants.n_references)
            search.kappa += search.gap * search.shares[row]
        elif not is_known:
            return False
        search.gap /= constants.fine_intervals
    return True


@compiled
def bisect(search: Search, start: Reals, target: Reals) -> int:
    """Algorithm 2, as the NumPy search explains it. The back end keeps track of which scenarios lead."""
    constants = search.constants
    low = 0.0
    high = 1.0
    kappa = 1.0
    certified = 0.0
    level = 0
    for _ in range(constants.iterations):
        place_between(search, 0, start, target, kappa)
        answer = first_passing(search, 1, constants.horizon, constants.has_reserve, level)
        if answer == FAILED:
            high = kappa
            level += search.query.count  # none if the scenarios were never asked, and then all lead as before
        else:
            low = kappa
        if answer >= 0:
            certified = kappa
        if low == 1:
            break
        kappa = (low + high) / 2

    place_between(search, 0, start, target, certified)
    copy(search.query.references, search.low_end, constants.n_references)
    search.kappa = certified
    search.gap = high - low
    return int(certified > 0 or first_passing(search, 1, constants.horizon, constants.has_reserve, NO_LEVEL) >= 0)
