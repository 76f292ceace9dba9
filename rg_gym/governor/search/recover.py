"""What to apply when neither a move nor the hold passes."""

from __future__ import annotations

from ...backends.cpu.compiled import compiled, copy
from ...backends.interface import NO_LEVEL
from .records import Search
from .trials import ask_scenarios, list_admissible, snapped, sweep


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
