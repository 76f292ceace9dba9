"""The records of the compiled search, and the three tests of a candidate: steady state, reserve and scenarios."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...backends.cpu_kernel import AT_LAST_FAILURE, NEVER, NoiseFreeBlock
from ...backends.interface import FAILED, ScenarioQuery
from ...codegen.runtime import InterruptCheck, WorkQueue, spend
from ...codegen.structs import Bytes, Ints, Reals, Struct, call, compiled, later


@dataclasses.dataclass(eq=False, kw_only=True)
class Snapping(Struct):
    """An `ActionGrid`."""

    offset: Reals
    scale: Reals
    low: Reals
    high: Reals
    relative_spacing: float  # of the action's type; 0 for float64, which needs no rounding
    least_spacing: float


@dataclasses.dataclass(eq=False, kw_only=True)
class SearchConstants(Struct):
    """The `Problem`, which all threads share."""

    n_states: int
    n_references: int
    n_measured: int
    n_parameters: int
    holds: int

    horizon: int
    screen: int
    grid_size: int
    refinements: int
    fine_intervals: int
    iterations: int
    bisect: int  # the address of the bisection, or 0 for the grid
    has_reserve: int
    separates: int
    shares: Reals  # of a move, to confirm in turn
    n_shares: int

    recovers: int
    offsets: Reals
    n_offsets: int
    widths: Reals  # of the reference range
    span_low: Reals
    span_high: Reals
    nominal: Reals

    snaps: int
    snapping: Snapping  # only if it snaps

    parameters: Reals  # a row for each variant of the model
    drift: Reals
    n_variants: int

    reserve_low: Reals  # the `Grid` of the reserve
    reserve_density: Reals
    reserve_count: int
    reserve_size: int  # entries for each node


@dataclasses.dataclass(eq=False, kw_only=True)
class SteadyCheck(Struct):
    """`function(check, reference)` tells whether a reference is admissible."""

    function: int
    measured: Reals = later()
    is_hold: int = later()
    is_fresh: int = later()  # whether a new decision has begun, which nothing of the last may sway


@dataclasses.dataclass(eq=False, kw_only=True)
class Search(Struct):
    """What one thread works with. Candidates are the rows of `query.references`, and `query.rows` lists some."""

    constants: SearchConstants
    query: ScenarioQuery
    evaluate: int  # the back end's `EvaluatorHandle`
    context: Struct
    steady: SteadyCheck
    noise_free: NoiseFreeBlock  # only if the settings can ask for one
    interrupts: InterruptCheck

    shares: Reals  # for each candidate of a grid
    shortfall: Reals  # for each candidate of recovery
    outside: Reals
    target: Reals
    low_end: Reals  # the reference of `kappa`, which has passed
    kappa: float = later()
    gap: float = later()  # how far above `kappa` the next one has failed: 0 when it is 1

    previous: Reals = later()
    desired: Reals = later()
    choice: Reals = later()
    common_kappa: float = later()


@dataclasses.dataclass(eq=False, kw_only=True)
class Batch(Struct):
    """The inputs and outputs, with a row for each env. The items of the queue are places in `envs`."""

    work: WorkQueue
    envs: Ints
    states: Reals
    previous: Reals
    desired: Reals
    measured: Reals
    keys: Ints
    references: Reals
    kappa: Reals
    feasible: Bytes
    recovered: Bytes


_EXPONENT_BITS = 0x7FF0000000000000
_ROUNDER = 1.5 * 2.0**52  # adding this many spacings rounds a float64 to a whole number of them


@compiled
def snapped(constants: SearchConstants, axis: int, start: float, change: float) -> float:
    """`start + change`, or the nearest value to it that an action can stand for."""
    value = start + change
    if not constants.snaps or value == start:
        return value
    grid = constants.snapping
    action = min(max((value - grid.offset[axis]) / grid.scale[axis], grid.low[axis]), grid.high[axis])
    if grid.relative_spacing:
        power_of_two = np.int64(np.float64(action).view(np.int64) & _EXPONENT_BITS).view(np.float64)
        rounder = _ROUNDER * max(power_of_two * grid.relative_spacing, grid.least_spacing)
        action = (action + rounder) - rounder
    return grid.offset[axis] + grid.scale[axis] * action


@compiled
def place_between(search: Search, row: int, start: Reals, target: Reals, kappa: float) -> None:
    """Set a candidate. It is exactly the target at κ = 1, since that may be the very end of the range."""
    constants = search.constants
    for axis in range(constants.n_references):
        value = snapped(constants, axis, start[axis], kappa * (target[axis] - start[axis]))
        search.query.references[row * constants.n_references + axis] = target[axis] if kappa == 1 else value


@compiled
def is_previous(search: Search, reference: Reals) -> bool:
    differences = 0
    for axis in range(search.constants.n_references):
        differences += reference[axis] != search.previous[axis]
    return differences == 0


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


@compiled
def predict_noise_free(search: Search, first: int, steps: int, is_relaxed: bool) -> int:
    """Predict listed candidates with no noise, from the place `first` on, and give how many had a lane.

    The first lane is the hold. Relaxed, the prediction ends when all the others have fallen short.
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
        node = 0
        for axis in range(constants.n_references):
            block.references[axis * block.width + lane] = reference[axis]
            position = (reference[axis] - constants.reserve_low[axis]) * constants.reserve_density[axis]
            node = node * constants.reserve_count + int(min(max(0.0, position), constants.reserve_count - 1.0) + 0.5)
        block.lane[lane] = node * constants.reserve_size
        block.shortfall[lane] = 0.0 if is_candidate else 1.0  # so that no other lane keeps the prediction going
        block.outside[lane] = 0.0

    block.state = query.state
    block.measured = query.measured
    block.steps = steps
    block.relaxed = is_relaxed
    block.stop = AT_LAST_FAILURE if is_relaxed else NEVER
    for variant in range(constants.n_variants):
        block.parameters = constants.parameters[variant * constants.n_parameters :]
        block.drift = constants.drift[variant * constants.n_measured :]
        survival = call(block.kernel, block)
        if spend(search.interrupts, survival + 1) or survival <= steps:
            break
    return count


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
    constants = search.constants
    query = search.query
    list_admissible(search, count)
    # Where a plant that integrates comes to rest, only a noise-free prediction tells.
    if by_reserve or not (constants.holds or constants.has_reserve):
        kept = 0
        first = 0
        while first < query.count:
            predicted = predict_noise_free(search, first, steps, True)
            for place in range(predicted):
                if search.noise_free.shortfall[place + 1] == 0:
                    if by_reserve:
                        return query.rows[first + place]
                    query.rows[kept] = query.rows[first + place]
                    kept += 1
            first += predicted
        query.count = kept
    return ask_scenarios(search, steps, level)
