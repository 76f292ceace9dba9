"""Candidates, and the three tests of them: the steady state, the reserve and the scenarios."""

from __future__ import annotations

import numpy as np

from ...backends.cpu.blocks import AT_LAST_FAILURE, NEVER
from ...backends.cpu.compiled import call, compiled
from ...backends.cpu.watch import spend
from ...backends.interface import FAILED
from ...backends.structs import Reals
from .records import Plan, Search

_EXPONENT_BITS = 0x7FF0000000000000
_ROUNDER = 1.5 * 2.0**52  # adding this many spacings rounds a float64 to a whole number of them


@compiled
def snapped(plan: Plan, axis: int, start: float, change: float) -> float:
    """`start + change`, or the nearest value to it that an action can stand for."""
    value = start + change
    if not plan.snaps or value == start:
        return value
    grid = plan.snapping
    action = min(max((value - grid.offset[axis]) / grid.scale[axis], grid.low[axis]), grid.high[axis])
    if grid.relative_spacing:
        power_of_two = np.int64(np.float64(action).view(np.int64) & _EXPONENT_BITS).view(np.float64)
        rounder = _ROUNDER * max(power_of_two * grid.relative_spacing, grid.least_spacing)
        action = (action + rounder) - rounder
    return grid.offset[axis] + grid.scale[axis] * action


@compiled
def place_between(search: Search, row: int, start: Reals, target: Reals, kappa: float) -> None:
    """Set a candidate. It is exactly the target at κ = 1, since that may be the very end of the range."""
    plan = search.plan
    for axis in range(plan.n_references):
        value = snapped(plan, axis, start[axis], kappa * (target[axis] - start[axis]))
        search.trial.references[row * plan.n_references + axis] = target[axis] if kappa == 1 else value


@compiled
def is_previous(search: Search, reference: Reals) -> bool:
    differences = 0
    for axis in range(search.plan.n_references):
        differences += reference[axis] != search.previous[axis]
    return differences == 0


@compiled
def list_admissible(search: Search, count: int) -> None:
    """List those of the first candidates that pass the steady-state check."""
    trial = search.trial
    trial.count = 0
    for row in range(count):
        reference = trial.references[row * search.plan.n_references :]
        search.steady.is_hold = is_previous(search, reference)
        if call(search.steady.function, search.steady, reference):
            trial.rows[trial.count] = row
            trial.count += 1


@compiled
def sweep(search: Search, first: int, steps: int, is_relaxed: bool) -> int:
    """Predict listed candidates with no noise, from the place `first` on, and give how many had a lane.

    The first lane is the hold. Relaxed, the sweep ends when all the others have fallen short.
    """
    plan = search.plan
    trial = search.trial
    block = search.sweep
    count = min(block.width - 1, trial.count - first)
    for lane in range(block.width):
        is_candidate = 0 < lane <= count
        reference = search.previous
        if is_candidate:
            reference = trial.references[trial.rows[first + lane - 1] * plan.n_references :]
        node = 0
        for axis in range(plan.n_references):
            block.references[axis * block.width + lane] = reference[axis]
            position = (reference[axis] - plan.reserve_low[axis]) * plan.reserve_density[axis]
            node = node * plan.reserve_count + int(min(max(0.0, position), plan.reserve_count - 1.0) + 0.5)
        block.lane[lane] = node * plan.reserve_size
        block.shortfall[lane] = 0.0 if is_candidate else 1.0  # so that no other lane keeps the sweep going
        block.outside[lane] = 0.0

    block.state = trial.state
    block.measured = trial.measured
    block.steps = steps
    block.relaxed = is_relaxed
    block.stop = AT_LAST_FAILURE if is_relaxed else NEVER
    for variant in range(plan.n_variants):
        block.parameters = plan.parameters[variant * plan.n_parameters :]
        block.drift = plan.drift[variant * plan.n_measured :]
        survival = call(block.kernel, block)
        if spend(search.watch, survival + 1) or survival <= steps:
            break
    return count


@compiled
def ask_scenarios(search: Search, steps: int, level: int) -> int:
    """The first listed candidate that passes them all, or the back end's reason why none does."""
    trial = search.trial
    if trial.count == 0:
        return FAILED
    trial.steps = steps
    trial.level = level
    place = call(search.judge, trial, search.context)
    trial.number += 1
    return trial.rows[place] if place >= 0 else place


@compiled
def first_passing(search: Search, count: int, steps: int, by_reserve: int, level: int) -> int:
    """The first of so many candidates that is admissible and keeps the reserve, or else passes the scenarios."""
    plan = search.plan
    trial = search.trial
    list_admissible(search, count)
    # Where a plant that integrates comes to rest, only a sweep tells.
    if by_reserve or (plan.integrates and not plan.has_reserve):
        kept = 0
        first = 0
        while first < trial.count:
            swept = sweep(search, first, steps, True)
            for place in range(swept):
                if search.sweep.shortfall[place + 1] == 0:
                    if by_reserve:
                        return trial.rows[first + place]
                    trial.rows[kept] = trial.rows[first + place]
                    kept += 1
            first += swept
        trial.count = kept
    return ask_scenarios(search, steps, level)
