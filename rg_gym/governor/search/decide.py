"""A decision for each env of a batch: search for κ, confirm the move, or else hold, or else recover."""

from __future__ import annotations

from ...backends.interface import FAILED, NO_LEVEL
from ...codegen.runtime import NO_ITEM, post, regain_gil, release_gil, take, wait
from ...codegen.structs import Reals, call, compiled, copy, fetch_add, load
from ..settings import CREEP
from .candidates import (
    Batch,
    Search,
    ask_scenarios,
    first_passing,
    is_previous,
    list_admissible,
    place_between,
    snapped,
    sweep,
)


@compiled
def decide_batch(batch: Batch, search: Search, count: int) -> int:
    """The caller gives the `count` of envs, and holds the GIL. A helper gives 0, and takes what envs are left."""
    if count:
        post(batch.board, count)
        release_gil(search.watch)
    while True:
        item = take(batch.board)
        if item == NO_ITEM:
            break
        env = batch.envs[item]
        if not load(search.watch.interrupted):
            _begin(batch, search, env)
            is_feasible = _move_or_hold(search)
            batch.kappa[env] = search.common_kappa if is_feasible else 0.0
            batch.feasible[env] = is_feasible
            batch.recovered[env] = not is_feasible and search.plan.recovers != 0 and recover(search)
        fetch_add(batch.board.unfinished, -1)
    if count:
        wait(batch.board, search.watch)
        regain_gil(search.watch)
    return 0


@compiled
def _begin(batch: Batch, search: Search, env: int) -> None:
    plan = search.plan
    trial = search.trial
    trial.env = env
    trial.number = 0
    trial.state = batch.states[env * plan.n_states :]
    trial.measured = batch.measured[env * plan.n_measured :]
    trial.key = batch.keys[env]
    search.steady.measured = trial.measured
    search.steady.is_fresh = True
    # A plant that integrates falls back on the reference at which it rests.
    search.previous = plan.nominal if plan.integrates else batch.previous[env * plan.n_references :]
    search.desired = batch.desired[env * plan.n_references :]
    search.choice = batch.references[env * plan.n_references :]


@compiled
def _move_or_hold(search: Search) -> bool:
    """Whether some κ passes. If none does, `search.choice` is the previous reference."""
    plan = search.plan
    is_reached = is_previous(search, search.desired)
    if not is_reached:
        is_found = _propose(search)
        if not plan.has_reserve:  # it was searched for against the scenarios themselves
            return is_found
        if not is_previous(search, search.choice) and _confirm(search):
            return True
    copy(search.previous, search.choice, plan.n_references)
    copy(search.previous, search.trial.references, plan.n_references)
    search.common_kappa = 1.0 if is_reached else 0.0
    return first_passing(search, 1, plan.horizon, False, NO_LEVEL) >= 0


@compiled
def _propose(search: Search) -> bool:
    """Move `search.choice` by the common κ, and then each reference alone. Whether a common κ passed."""
    plan = search.plan
    size = plan.n_references
    copy(search.previous, search.choice, size)
    search.common_kappa = 0.0
    is_found = find_kappa(search, search.previous, search.desired)
    if is_found:
        copy(search.low_end, search.choice, size)
        search.common_kappa = search.kappa
    if plan.separates and (is_found or plan.has_reserve):
        for axis in range(size):
            copy(search.choice, search.target, size)
            search.target[axis] = search.desired[axis]
            if search.target[axis] != search.choice[axis] and find_kappa(search, search.choice, search.target):
                copy(search.low_end, search.choice, size)
    return is_found


@compiled
def _confirm(search: Search) -> bool:
    """Try the move against the scenarios, and if it fails, shares of it that keep the reserve too."""
    plan = search.plan
    trial = search.trial
    for attempt in range(plan.n_shares):
        share = plan.shares[attempt]
        place_between(search, 0, search.previous, search.choice, share)
        if share == 1 or first_passing(search, 1, plan.horizon, True, NO_LEVEL) >= 0:
            trial.rows[0] = 0
            trial.count = 1
            if ask_scenarios(search, plan.horizon, NO_LEVEL) >= 0:
                copy(trial.references, search.choice, plan.n_references)
                search.common_kappa *= share
                return True
    return False


@compiled
def find_kappa(search: Search, start: Reals, target: Reals) -> bool:
    """Whether any κ passes. It is left in `search.kappa`, and its reference in `search.low_end`."""
    plan = search.plan
    steps = plan.horizon if plan.bisect else plan.screen
    while True:
        if plan.bisect:
            is_found = call(plan.bisect, search, start, target) != 0
        else:
            is_found = _grid(search, start, target, steps)
        if not is_found:
            return False
        if _refine(search, start, target, steps):
            return True
        steps = plan.horizon  # at which refining cannot fail


@compiled
def _grid(search: Search, start: Reals, target: Reals, steps: int) -> bool:
    """Algorithm 3: the largest κ that passes. Lower ones may fail, so no bisection would do."""
    plan = search.plan
    intervals = plan.grid_size - 1
    for row in range(plan.grid_size):
        place_between(search, row, start, target, (intervals - row) / intervals)
    row = first_passing(search, plan.grid_size, steps, plan.has_reserve, NO_LEVEL)
    if row < 0:
        return False
    copy(search.trial.references[row * plan.n_references :], search.low_end, plan.n_references)
    search.kappa = (intervals - row) / intervals
    search.gap = 1 / intervals if row else 0.0
    return True


@compiled
def _refine(search: Search, start: Reals, target: Reals, steps: int) -> bool:
    """Grid again above a κ that has passed `steps` steps. False if that proves too few."""
    plan = search.plan
    references = search.trial.references
    is_known = steps == plan.horizon
    if search.gap == 0:
        return is_known
    for done in range(plan.refinements):
        is_last = done == plan.refinements - 1
        points = plan.fine_intervals - 1
        count = points + CREEP if is_last and search.kappa == 0 else points  # any grid can be too coarse to leave 0
        for row in range(count + 1):
            if row < points:
                share = (points - row) / plan.fine_intervals
            else:
                share = search.shares[row - 1] / 2 if row < count else 0.0
            search.shares[row] = share
            for axis in range(plan.n_references):
                change = share * (search.gap * (target[axis] - start[axis]))
                references[row * plan.n_references + axis] = snapped(plan, axis, search.low_end[axis], change)

        # The last candidate is the low end itself.
        tried = count if is_known else count + 1
        row = first_passing(search, tried, plan.horizon if is_last else steps, plan.has_reserve, NO_LEVEL)
        if row >= 0:
            copy(references[row * plan.n_references :], search.low_end, plan.n_references)
            search.kappa += search.gap * search.shares[row]
        elif not is_known:
            return False
        search.gap /= plan.fine_intervals
    return True


@compiled
def bisect(search: Search, start: Reals, target: Reals) -> int:
    """Algorithm 2, as the oracle explains it. The back end keeps track of which scenarios lead."""
    plan = search.plan
    low = 0.0
    high = 1.0
    kappa = 1.0
    certified = 0.0
    level = 0
    for _ in range(plan.iterations):
        place_between(search, 0, start, target, kappa)
        answer = first_passing(search, 1, plan.horizon, plan.has_reserve, level)
        if answer == FAILED:
            high = kappa
            level += search.trial.count  # none if the scenarios were never asked, and then all lead as before
        else:
            low = kappa
        if answer >= 0:
            certified = kappa
        if low == 1:
            break
        kappa = (low + high) / 2

    place_between(search, 0, start, target, certified)
    copy(search.trial.references, search.low_end, plan.n_references)
    search.kappa = certified
    search.gap = high - low
    return int(certified > 0 or first_passing(search, 1, plan.horizon, plan.has_reserve, NO_LEVEL) >= 0)


@compiled
def recover(search: Search) -> bool:
    """Whether the reference that it leaves in `search.choice` is certified."""
    plan = search.plan
    trial = search.trial
    count = _place_candidates(search)
    list_admissible(search, count)
    if trial.count == 0:
        copy(plan.nominal, trial.references, plan.n_references)
        list_admissible(search, 1)
    has_admissible = trial.count > 0
    if not has_admissible:
        for row in range(count):
            trial.rows[row] = row
        trial.count = count
    is_desired_listed = trial.rows[trial.count - 1] == count - 1

    _sort_by_shortfall(search)
    row = ask_scenarios(search, plan.horizon, NO_LEVEL) if has_admissible else -1
    is_certified = row >= 0
    if not is_certified:
        # Never stay outside the limits for longer than the command would.
        place = 0
        while is_desired_listed and search.outside[trial.rows[place]] > search.outside[count - 1]:
            place += 1
        row = trial.rows[place]
    copy(trial.references[row * plan.n_references :], search.choice, plan.n_references)
    return is_certified


@compiled
def _place_candidates(search: Search) -> int:
    """The previous reference, each offset toward the demand and then away from it, and the desired one."""
    plan = search.plan
    size = plan.n_references
    references = search.trial.references
    count = 2 * plan.n_offsets + 2
    copy(search.previous, references, size)
    copy(search.desired, references[(count - 1) * size :], size)
    for index in range(plan.n_offsets):
        offset = plan.offsets[index * size :]
        toward = 0.0
        for axis in range(size):
            width = plan.widths[axis]
            toward += offset[axis] * ((search.desired[axis] - search.previous[axis]) / (width * width))
        sign = -1.0 if toward < 0 else 1.0
        for row in range(2 * index + 1, 2 * index + 3):
            for axis in range(size):
                references[row * size + axis] = snapped(plan, axis, search.previous[axis], sign * offset[axis])
            sign = -sign
    for entry in range(count * size):
        axis = entry % size
        references[entry] = min(max(references[entry], plan.span_low[axis]), plan.span_high[axis])
    return count


@compiled
def _sort_by_shortfall(search: Search) -> None:
    """An insertion sort, which leaves equals nearest first."""
    rows = search.trial.rows
    first = 0
    while first < search.trial.count:
        swept = sweep(search, first, search.plan.horizon, False)
        for lane in range(1, swept + 1):
            place = first + lane - 1
            row = rows[place]
            search.shortfall[row] = search.sweep.shortfall[lane]
            search.outside[row] = search.sweep.outside[lane]
            while place > 0 and search.shortfall[rows[place - 1]] > search.shortfall[row]:
                rows[place] = rows[place - 1]
                place -= 1
            rows[place] = row
        first += swept
