"""A decision for each env of a batch: search for κ, confirm the move, or else hold, or else recover."""

from __future__ import annotations

from ...backends.interface import FAILED, NO_LEVEL
from ...codegen.runtime import NO_ITEM, post, regain_gil, release_gil, take, wait
from ...codegen.structs import Reals, call, compiled, copy, fetch_add, load
from ..settings import EXTRA_HALVINGS
from .candidates import (
    Batch,
    Search,
    ask_scenarios,
    first_passing,
    is_previous,
    list_admissible,
    place_between,
    predict_noise_free,
    snapped,
)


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
        if not load(search.interrupts.interrupted):
            _begin(batch, search, env)
            is_feasible = _move_or_hold(search)
            batch.kappa[env] = search.common_kappa if is_feasible else 0.0
            batch.feasible[env] = is_feasible
            batch.recovered[env] = not is_feasible and search.constants.recovers != 0 and recover(search)
        fetch_add(batch.work.unfinished, -1)
    if count:
        wait(batch.work, search.interrupts)
        regain_gil(search.interrupts)
    return 0


@compiled
def _begin(batch: Batch, search: Search, env: int) -> None:
    constants = search.constants
    query = search.query
    query.env = env
    query.number = 0
    query.state = batch.states[env * constants.n_states :]
    query.measured = batch.measured[env * constants.n_measured :]
    query.key = batch.keys[env]
    search.steady.measured = query.measured
    search.steady.is_fresh = True
    # A plant that integrates falls back on the reference at which it rests.
    search.previous = batch.previous[env * constants.n_references :] if constants.holds else constants.nominal
    search.desired = batch.desired[env * constants.n_references :]
    search.choice = batch.references[env * constants.n_references :]


@compiled
def _move_or_hold(search: Search) -> bool:
    """Whether some κ passes. If none does, `search.choice` is the previous reference."""
    constants = search.constants
    is_reached = is_previous(search, search.desired)
    if not is_reached:
        is_found = _propose(search)
        if not constants.has_reserve:  # it was searched for against the scenarios themselves
            return is_found
        if not is_previous(search, search.choice) and _confirm(search):
            return True
    copy(search.previous, search.choice, constants.n_references)
    copy(search.previous, search.query.references, constants.n_references)
    search.common_kappa = 1.0 if is_reached else 0.0
    return first_passing(search, 1, constants.horizon, False, NO_LEVEL) >= 0


@compiled
def _propose(search: Search) -> bool:
    """Move `search.choice` by the common κ, and then each reference alone. Whether a common κ passed."""
    constants = search.constants
    size = constants.n_references
    copy(search.previous, search.choice, size)
    search.common_kappa = 0.0
    is_found = find_kappa(search, search.previous, search.desired)
    if is_found:
        copy(search.low_end, search.choice, size)
        search.common_kappa = search.kappa
    if constants.separates and (is_found or constants.has_reserve):
        for axis in range(size):
            copy(search.choice, search.target, size)
            search.target[axis] = search.desired[axis]
            if search.target[axis] != search.choice[axis] and find_kappa(search, search.choice, search.target):
                copy(search.low_end, search.choice, size)
    return is_found


@compiled
def _confirm(search: Search) -> bool:
    """Try the move against the scenarios, and if it fails, shares of it that keep the reserve too."""
    constants = search.constants
    query = search.query
    for attempt in range(constants.n_shares):
        share = constants.shares[attempt]
        place_between(search, 0, search.previous, search.choice, share)
        if share == 1 or first_passing(search, 1, constants.horizon, True, NO_LEVEL) >= 0:
            query.rows[0] = 0
            query.count = 1
            if ask_scenarios(search, constants.horizon, NO_LEVEL) >= 0:
                copy(query.references, search.choice, constants.n_references)
                search.common_kappa *= share
                return True
    return False


@compiled
def find_kappa(search: Search, start: Reals, target: Reals) -> bool:
    """Whether any κ passes. It is left in `search.kappa`, and its reference in `search.low_end`."""
    constants = search.constants
    steps = constants.horizon if constants.bisect else constants.screen
    while True:
        if constants.bisect:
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
    for row in range(constants.grid_size):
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
        count = (
            points + EXTRA_HALVINGS if is_last and search.kappa == 0 else points
        )  # any grid can be too coarse to leave 0
        for row in range(count + 1):
            if row < points:
                share = (points - row) / constants.fine_intervals
            else:
                share = search.shares[row - 1] / 2 if row < count else 0.0
            search.shares[row] = share
            for axis in range(constants.n_references):
                change = share * (search.gap * (target[axis] - start[axis]))
                references[row * constants.n_references + axis] = snapped(constants, axis, search.low_end[axis], change)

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


@compiled
def recover(search: Search) -> bool:
    """Whether the reference that it leaves in `search.choice` is certified."""
    constants = search.constants
    query = search.query
    count = _place_candidates(search)
    list_admissible(search, count)
    if query.count == 0:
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
    if not is_certified:
        # Never stay outside the limits for longer than the command would.
        place = 0
        while is_desired_listed and search.outside[query.rows[place]] > search.outside[count - 1]:
            place += 1
        row = query.rows[place]
    copy(query.references[row * constants.n_references :], search.choice, constants.n_references)
    return is_certified


@compiled
def _place_candidates(search: Search) -> int:
    """The previous reference, each offset toward the demand and then away from it, and the desired one."""
    constants = search.constants
    size = constants.n_references
    references = search.query.references
    count = 2 * constants.n_offsets + 2
    copy(search.previous, references, size)
    copy(search.desired, references[(count - 1) * size :], size)
    for index in range(constants.n_offsets):
        offset = constants.offsets[index * size :]
        toward = 0.0
        for axis in range(size):
            width = constants.widths[axis]
            toward += offset[axis] * ((search.desired[axis] - search.previous[axis]) / (width * width))
        sign = -1.0 if toward < 0 else 1.0
        for row in range(2 * index + 1, 2 * index + 3):
            for axis in range(size):
                references[row * size + axis] = snapped(constants, axis, search.previous[axis], sign * offset[axis])
            sign = -sign
    for entry in range(count * size):
        axis = entry % size
        references[entry] = min(max(references[entry], constants.span_low[axis]), constants.span_high[axis])
    return count


@compiled
def _sort_by_shortfall(search: Search) -> None:
    """An insertion sort, which leaves equals nearest first."""
    rows = search.query.rows
    first = 0
    while first < search.query.count:
        predicted = predict_noise_free(search, first, search.constants.horizon, False)
        for lane in range(1, predicted + 1):
            place = first + lane - 1
            row = rows[place]
            search.shortfall[row] = search.noise_free.shortfall[lane]
            search.outside[row] = search.noise_free.outside[lane]
            while place > 0 and search.shortfall[rows[place - 1]] > search.shortfall[row]:
                rows[place] = rows[place - 1]
                place -= 1
            rows[place] = row
        first += predicted
