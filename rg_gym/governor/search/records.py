"""The records of the compiled search: what all threads share, what each works with, and a batch's rows."""

from __future__ import annotations

import dataclasses

from ...backends.cpu_kernel import NoiseFreeBlock
from ...backends.interface import ScenarioQuery
from ...codegen.runtime import InterruptCheck, WorkQueue
from ...codegen.structs import Bytes, Ints, Reals, Struct, later
from .settling import Nodes, Settling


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
    has_feedback: int
    checks_fallback: int
    certifies_fallback: int
    plan: int  # the address of the plan's law, or 0 if that only keeps the candidate

    horizon: int
    screen: int
    grid_size: int
    refinements: int
    fine_intervals: int
    iterations: int
    bisect: int  # the address of the bisection, or 0 for the grid
    has_reserve: int
    separates: int
    side_rounds: int  # 0 if several references go on alone, and not to the side
    side_steps: Reals  # `SIDE_STEPS`
    n_side_steps: int
    shares: Reals  # of a move, to confirm in turn
    n_shares: int

    recovers: int
    recovery_rounds: int
    guards_fallback: int
    if_broken: Reals  # for each demand: what a candidate needs where the fallback breaks a limit
    offsets: Reals
    n_offsets: int
    line_shares: Reals  # of the way to the nominal reference
    n_line_shares: int
    actions: Reals  # a row for each, if they are discrete
    n_actions: int
    widths: Reals  # of the reference range
    span_low: Reals
    span_high: Reals
    nominal: Reals

    snaps: int
    snapping: Snapping  # only if it snaps

    # The `Cases`, with a row for each.
    parameters: Reals
    drift: Reals
    push: Reals
    state_error: Reals
    offset: Reals
    last_pushes: Reals
    n_cases: int
    n_unpushed: int
    n_settling: int
    cases_by_lane: int  # whether the kernel reads each lane's case from its table
    records: Ints  # where each case starts in that table

    reserve_nodes: Nodes
    reserve_size: int  # entries for each node
    pushed_start: int  # where the reserve of the pushed cases starts in the kernel's table. The nodes follow it.


@dataclasses.dataclass(eq=False, kw_only=True)
class SteadyCheck(Struct):
    """`function(check, reference)` tells whether a reference is admissible."""

    function: int
    measured: Reals = later()
    is_hold: int = later()
    constraint: int = later()  # that the last reference failed by, if it did
    is_fresh: int = later()  # whether a new decision has begun, which nothing of the last may sway


@dataclasses.dataclass(eq=False, kw_only=True)
class Search(Struct):
    """What one thread works with. Candidates are the rows of `query.references`, and `query.rows` lists some."""

    constants: SearchConstants
    query: ScenarioQuery
    evaluate: int  # the back end's `EvaluatorHandle`
    context: Struct
    steady: SteadyCheck
    noise_free: NoiseFreeBlock
    settling: Settling  # only with a reserve
    interrupts: InterruptCheck

    point: Reals  # the inputs of the plan's law
    planned: Reals  # its result
    fallback: Reals
    ends: Reals  # the last states of a noise-free block, for each case

    refused_by: Ints  # for each candidate that has failed: the constraint
    shares: Reals  # for each candidate of a grid
    shortfall: Reals  # for each candidate of recovery
    outside: Reals
    harms_fallback: Reals
    rank: Reals
    centre: Reals  # of those candidates
    lacking: Reals  # the shortfall of one candidate in each case
    case_ends: Reals  # and its last state in each
    sideways: Reals  # the candidates to the side of the line, before they are sorted
    order: Ints  # of those, or of the discrete actions
    distances: Reals
    target: Reals
    reach: Reals  # how far each reference could go alone
    low_end: Reals  # the reference of `kappa`, which has passed
    kappa: float = later()
    gap: float = later()  # how far above `kappa` the next one has failed: 0 when it is 1

    previous: Reals = later()
    desired: Reals = later()
    choice: Reals = later()
    refused: Reals = later()  # the last candidate that was wanted more than one that passed, and failed
    constraint: int = later()  # that it failed by
    common_kappa: float = later()
    critical: int = later()  # the case in which a candidate of this decision last fell short


@dataclasses.dataclass(eq=False, kw_only=True)
class Batch(Struct):
    """The inputs and outputs, with a row for each env. The items of the queue are places in `envs`."""

    work: WorkQueue
    envs: Ints
    states: Reals
    previous: Reals
    desired: Reals
    measured: Reals
    measured_before: Reals
    keys: Ints
    references: Reals
    kappa: Reals
    feasible: Bytes
    recovered: Bytes
    constraint: Ints
    refused: Reals
