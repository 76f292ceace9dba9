"""What the compiled search reads and writes."""

from __future__ import annotations

import dataclasses

from ...backends.cpu.blocks import SweepBlock
from ...backends.cpu.board import Board
from ...backends.cpu.watch import Watch
from ...backends.interface import Trial
from ...backends.structs import Bytes, Ints, Reals, Struct, later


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
class Plan(Struct):
    """The `Rules`, which all threads share."""

    n_states: int
    n_references: int
    n_measured: int
    n_parameters: int
    integrates: int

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
    """What one thread works with. Candidates are the rows of `trial.references`, and `trial.rows` lists some."""

    plan: Plan
    trial: Trial
    judge: int  # the back end's `Seat`
    context: Struct
    steady: SteadyCheck
    sweep: SweepBlock  # only if the settings can ask for one
    watch: Watch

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
    """The inputs and outputs, with a row for each env. The items of the board are places in `envs`."""

    board: Board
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
