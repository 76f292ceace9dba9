"""The steady-state check in compiled code: `SteadySet.contains` for one reference at a time.

Where its table cannot tell, Newton's method solves for the steady state from a guess close by.
"""

from __future__ import annotations

import dataclasses
import weakref

import numpy as np

from ...analysis.steady.admissible import UNKNOWN, SteadySet
from ...certificate.base import Analysis
from ...certificate.certificate import HOLD_SLACK
from ...checks import Array
from ...codegen.llvm import compile_rowwise
from ...codegen.runtime import address_of
from ...codegen.structs import Bytes, Ints, Reals, Struct, call, compiled, copy, later
from ...model.model import NO_CONSTRAINT, Model
from .records import SteadyCheck

_OF_REACH = 1e-9  # a state's tolerance, as a share of how far it moves
_OF_SIZE = 1e-11  # and of its own size, at which the model rounds
_PROBE = 1000.0  # tolerances: the step of a finite difference
_ITERATIONS = 40
_SLOW = 0.1  # if a correction is more than this share of the last, the Jacobian is out of date
_FLAT = -1e-12  # stands in for a slope of zero, so that a state at rest in a dead zone stays there
_SQUARINGS = 32  # so a deviation gets 2**32 steps to halve

_NO_NODE = -1
_TOUCHED = 1e-12 * UNKNOWN  # an interpolated bound this large has taken in a node with no stable steady state


@dataclasses.dataclass(eq=False, kw_only=True)
class Solver(Struct):
    substep: int  # the address of a program from a point to the next state, and then the point's margins
    n_states: int
    size: int  # of a point
    state_column: int
    tolerance: Reals
    points: Reals  # one for each corner of the parameters
    inverses: Reals  # for each of them, of the Jacobian less the identity
    has_inverse: Bytes
    outputs: Reals
    probed: Reals
    change: Reals
    matrix: Reals
    product: Reals


_substeps: weakref.WeakKeyDictionary[Model, int] = weakref.WeakKeyDictionary()  # it keeps no dropped plant alive


def _compile_substep(model: Model) -> int:
    """A substep has the same steady states as a whole step."""
    if model not in _substeps:
        _substeps[model] = compile_rowwise(model.substep_and_margins)
    return _substeps[model]


def new_solver(analysis: Analysis, parameters: Array) -> Solver:
    model = analysis.model
    n = model.n_states
    return Solver(
        substep=_compile_substep(model),
        n_states=n,
        size=model.layout.size,
        state_column=model.layout.columns.state.start,
        tolerance=_OF_REACH * analysis.state_scale + _OF_SIZE * np.abs(analysis.nominal_state),
        points=model.points(parameters=parameters),
        inverses=np.zeros((len(parameters), n, n)),
        has_inverse=np.zeros(len(parameters), np.uint8),
        outputs=np.zeros(n + len(model.constraints)),
        probed=np.zeros(n + len(model.constraints)),
        change=np.zeros(n),
        matrix=np.zeros((n, n)),
        product=np.zeros((n, n)),
    )


@compiled
def settle(solver: Solver, corner: int) -> bool:
    """Move a point's state to a steady one, whose margins are then in `outputs`. False if that fails."""
    n = solver.n_states
    point = solver.points[corner * solver.size :]
    state = point[solver.state_column :]
    inverse = solver.inverses[corner * n * n :]
    last = np.inf
    for _ in range(_ITERATIONS):
        call(solver.substep, point, solver.outputs, 1)
        total = 0.0
        for row in range(n):
            total += solver.outputs[row]
        if not abs(total) < np.inf:
            if last == np.inf:
                return False
            for row in range(n):  # the last correction has left the model's domain, so take half of it back
                solver.change[row] /= 2
                state[row] += solver.change[row]
            continue

        if not solver.has_inverse[corner]:
            _differentiate(solver, point)
            _invert_less_identity(solver.matrix, inverse, n)
        size = 0.0
        for row in range(n):
            correction = 0.0
            for column in range(n):
                correction += inverse[row * n + column] * (solver.outputs[column] - state[column])
            solver.change[row] = correction
            size += abs(correction) / solver.tolerance[row]
        solver.has_inverse[corner] = size <= max(_SLOW * last, 1.0)
        if size <= 1:
            return True
        for row in range(n):
            state[row] -= solver.change[row]
        last = size
    return False


@compiled
def is_stable(solver: Solver, corner: int) -> bool:
    """Whether some power of the Jacobian shrinks every deviation. It follows `settle`."""
    n = solver.n_states
    matrix = solver.matrix
    _differentiate(solver, solver.points[corner * solver.size :])
    for _ in range(_SQUARINGS):
        size = 0.0
        for row in range(n):
            for column in range(n):
                entry = 0.0
                for inner in range(n):
                    entry += matrix[row * n + inner] * matrix[inner * n + column]
                solver.product[row * n + column] = entry
                size += abs(entry) * solver.tolerance[column] / solver.tolerance[row]
        if size < 0.5:
            return True
        copy(solver.product, matrix, n * n)
    return False


@compiled
def _differentiate(solver: Solver, point: Reals) -> None:
    """The Jacobian of the substep into `matrix`, given its value in `outputs`."""
    n = solver.n_states
    state = point[solver.state_column :]
    for column in range(n):
        value = state[column]
        state[column] += _PROBE * solver.tolerance[column]
        call(solver.substep, point, solver.probed, 1)
        for row in range(n):
            solver.matrix[row * n + column] = (solver.probed[row] - solver.outputs[row]) / (state[column] - value)
        state[column] = value


@compiled
def _invert_less_identity(matrix: Reals, inverse: Reals, n: int) -> None:
    """Gauss-Jordan elimination, which uses the matrix up."""
    for entry in range(n * n):
        inverse[entry] = entry % (n + 1) == 0
        matrix[entry] -= inverse[entry]
    for pivot in range(n):
        best = pivot
        for row in range(pivot, n):
            if abs(matrix[row * n + pivot]) > abs(matrix[best * n + pivot]):
                best = row
        if matrix[best * n + pivot] == 0:
            matrix[best * n + pivot] = _FLAT
        size = matrix[best * n + pivot]
        for column in range(n):  # swap the two rows, and scale the pivot's
            upper = pivot * n + column
            lower = best * n + column
            matrix[lower], matrix[upper] = matrix[upper], matrix[lower] / size
            inverse[lower], inverse[upper] = inverse[upper], inverse[lower] / size
        for row in range(n):
            factor = 0.0 if row == pivot else matrix[row * n + pivot]
            for column in range(n):
                matrix[row * n + column] -= factor * matrix[pivot * n + column]
                inverse[row * n + column] -= factor * inverse[pivot * n + column]


@dataclasses.dataclass(eq=False, kw_only=True)
class Intervals(SteadyCheck):
    edges: Reals
    edge_constraints: Ints
    n_edges: int


@dataclasses.dataclass(eq=False, kw_only=True)
class Tabulated(SteadyCheck):
    """A `MarginTable`, whose axes are the references and then the measured signals."""

    n_references: int
    n_axes: int
    low: Reals
    high: Reals
    density: Reals
    count: int
    least: Reals
    most: Reals
    tightest: Ints
    states: Reals

    solver: Solver
    n_corners: int  # of the parameters, each with a point in the solver
    reference_column: int
    measured_column: int
    floor: Reals
    nominal_margins: Reals
    n_constraints: int

    fractions: Reals  # of the way through the cell, along each axis
    node: int = later()  # from whose states the solver has come


def new_check(analysis: Analysis, steady: SteadySet) -> SteadyCheck:
    """For one thread."""
    if steady.edges is not None and steady.is_intervals:
        return Intervals(
            function=address_of(is_within),
            edges=steady.edges,
            edge_constraints=steady.edge_constraints.astype(np.int64),
            n_edges=steady.edges.size,
        )
    model = analysis.model
    table = steady.table
    return Tabulated(
        function=address_of(has_steady_margin),
        n_references=model.n_references,
        n_axes=table.grid.low.size,
        low=table.grid.low,
        high=table.grid.high,
        density=table.grid.density,
        count=table.grid.count,
        least=table.least,
        most=table.most,
        tightest=table.tightest.astype(np.int64),
        states=table.states,
        solver=new_solver(analysis, steady.parameters),
        n_corners=len(steady.parameters),
        reference_column=model.layout.columns.reference.start,
        measured_column=model.layout.columns.measured.start,
        floor=steady.floor,
        nominal_margins=analysis.nominal_margins,
        n_constraints=len(model.constraints),
        fractions=np.zeros(table.grid.low.size),
    )


@compiled
def is_within(check: Intervals, reference: Reals) -> int:
    below = 0
    nearest = 0
    for edge in range(check.n_edges):
        below += check.edges[edge] <= reference[0]
        if abs(check.edges[edge] - reference[0]) < abs(check.edges[nearest] - reference[0]):
            nearest = edge
    check.constraint = check.edge_constraints[nearest]
    return below & 1


@compiled
def has_steady_margin(check: Tabulated, reference: Reals) -> int:
    check.constraint = NO_CONSTRAINT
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
        check.constraint = check.tightest[nearest]
        return int(least >= 0)
    return int(_solves_with_margin(check, reference, nearest, slack, most > _TOUCHED))


@compiled
def _solves_with_margin(check: Tabulated, reference: Reals, nearest: int, slack: float, may_be_unstable: bool) -> bool:
    """The candidates of a search lie close together, so each starts from the last one's solution."""
    solver = check.solver
    if check.is_fresh or check.node != nearest:
        for corner in range(check.n_corners):
            start = check.states[(nearest * check.n_corners + corner) * solver.n_states :]
            copy(start, solver.points[corner * solver.size + solver.state_column :], solver.n_states)
            solver.has_inverse[corner] = False
        check.node = nearest
        check.is_fresh = False

    for corner in range(check.n_corners):
        point = solver.points[corner * solver.size :]
        copy(reference, point[check.reference_column :], check.n_references)
        copy(check.measured, point[check.measured_column :], check.n_axes - check.n_references)
        if not settle(solver, corner):
            check.node = _NO_NODE
            return False
        for constraint in range(check.n_constraints):
            steady_margin = (
                solver.outputs[solver.n_states + constraint] / check.nominal_margins[constraint]
                - check.floor[constraint]
            )
            if not -slack <= steady_margin < np.inf:
                check.constraint = constraint
                return False
        if may_be_unstable and not is_stable(solver, corner):
            return False
    return True
