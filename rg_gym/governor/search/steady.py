"""The steady-state check in compiled code: `SteadySet.contains` for one reference at a time."""

from __future__ import annotations

import dataclasses

import numpy as np

from ...analysis.admissible import UNKNOWN, SteadySet
from ...analysis.analysis import Analysis
from ...backends.cpu.compiled import compiled, copy
from ...backends.cpu.entries import address_of
from ...backends.structs import Reals, later
from ..rules import HOLD_SLACK
from .records import SteadyCheck
from .solver import Solver, is_stable, new_solver, settle

_NO_NODE = -1
_TOUCHED = 1e-12 * UNKNOWN  # an interpolated bound this large has taken in a node with no stable steady state


@dataclasses.dataclass(eq=False, kw_only=True)
class Intervals(SteadyCheck):
    edges: Reals
    n_edges: int


@dataclasses.dataclass(eq=False, kw_only=True)
class Tabulated(SteadyCheck):
    """A `RoomTable`, whose axes are the references and then the measured signals."""

    n_references: int
    n_axes: int
    low: Reals
    high: Reals
    density: Reals
    count: int
    least: Reals
    most: Reals
    states: Reals

    solver: Solver
    n_variants: int  # of the parameters, each with a point in the solver
    reference_column: int
    measured_column: int
    floor: Reals
    nominal_margins: Reals
    n_sides: int

    fractions: Reals  # of the way through the cell, along each axis
    node: int = later()  # from whose states the solver has come


def new_check(analysis: Analysis, steady: SteadySet) -> SteadyCheck:
    """For one thread."""
    if steady.edges is not None and steady.is_intervals:
        return Intervals(function=address_of(is_within), edges=steady.edges, n_edges=steady.edges.size)
    model = analysis.model
    table = steady.table
    return Tabulated(
        function=address_of(has_room),
        n_references=model.n_references,
        n_axes=table.grid.low.size,
        low=table.grid.low,
        high=table.grid.high,
        density=table.grid.density,
        count=table.grid.count,
        least=table.least,
        most=table.most,
        states=table.states,
        solver=new_solver(analysis, steady.parameters),
        n_variants=len(steady.parameters),
        reference_column=model.layout.columns.reference.start,
        measured_column=model.layout.columns.measured.start,
        floor=steady.floor,
        nominal_margins=analysis.nominal_margins,
        n_sides=len(model.sides),
        fractions=np.zeros(table.grid.low.size),
    )


@compiled
def is_within(check: Intervals, reference: Reals) -> int:
    below = 0
    for edge in range(check.n_edges):
        below += check.edges[edge] <= reference[0]
    return below & 1


@compiled
def has_room(check: Tabulated, reference: Reals) -> int:
    cell = 0
    nearest = 0
    for axis in range(check.n_axes):
        value = reference[axis] if axis < check.n_references else check.measured[axis - check.n_references]
        if not check.low[axis] <= value <= check.high[axis]:
            return 0
        position = (value - check.low[axis]) * check.density[axis]
        start = max(min(int(position), check.count - 2), 0)
        check.fractions[axis] = position - start
        cell = cell * check.count + start
        nearest = nearest * check.count + int(position + 0.5)

    least = 0.0
    most = 0.0
    for corner in range(1 << check.n_axes if check.count > 1 else 1):
        weight = 1.0
        offset = 0
        for axis in range(check.n_axes):
            is_high = (corner >> axis) & 1
            weight *= check.fractions[axis] if is_high else 1 - check.fractions[axis]
            offset = offset * check.count + is_high
        least += weight * check.least[cell + offset]
        most += weight * check.most[cell + offset]

    slack = HOLD_SLACK if check.is_hold else 0.0
    if least >= 0 or most < -slack:
        return int(least >= 0)
    return int(_solves_with_room(check, reference, nearest, slack, most > _TOUCHED))


@compiled
def _solves_with_room(check: Tabulated, reference: Reals, nearest: int, slack: float, may_be_unstable: bool) -> bool:
    """The candidates of a search lie close together, so each starts from the last one's solution."""
    solver = check.solver
    if check.is_fresh or check.node != nearest:
        for variant in range(check.n_variants):
            start = check.states[(nearest * check.n_variants + variant) * solver.n_states :]
            copy(start, solver.points[variant * solver.size + solver.state_column :], solver.n_states)
            solver.has_inverse[variant] = False
        check.node = nearest
        check.is_fresh = False

    for variant in range(check.n_variants):
        point = solver.points[variant * solver.size :]
        copy(reference, point[check.reference_column :], check.n_references)
        copy(check.measured, point[check.measured_column :], check.n_axes - check.n_references)
        if not settle(solver, variant):
            check.node = _NO_NODE
            return False
        for side in range(check.n_sides):
            room = solver.outputs[solver.n_states + side] / check.nominal_margins[side] - check.floor[side]
            if not -slack <= room < np.inf:
                return False
        if may_be_unstable and not is_stable(solver, variant):
            return False
    return True
