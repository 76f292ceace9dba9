"""The searches for the largest κ on a line. They test against the reserve if there is one, or else the scenarios."""

from __future__ import annotations

from ...backends.cpu.compiled import call, compiled, copy
from ...backends.interface import FAILED, NO_LEVEL
from ...backends.structs import Reals
from ..settings import CREEP
from .records import Search
from .trials import first_passing, place_between, snapped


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
