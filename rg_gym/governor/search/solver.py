"""A steady state in compiled code, from a guess close by: Newton's method, keeping a Jacobian while it works."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from ...analysis.analysis import Analysis
from ...backends.cpu.compiled import call, compiled, copy
from ...backends.cpu.rowwise import compile_rowwise
from ...backends.structs import Bytes, Reals, Struct
from ...checks import Array
from ...model.model import Model

_OF_REACH = 1e-9  # a state's tolerance, as a share of how far it moves
_OF_SIZE = 1e-11  # and of its own size, at which the model rounds
_PROBE = 1000.0  # tolerances: the step of a finite difference
_ITERATIONS = 40
_SLOW = 0.1  # if a correction is more than this share of the last, the Jacobian is out of date
_FLAT = -1e-12  # stands in for a slope of zero, so that a state at rest in a dead zone stays there
_SQUARINGS = 32  # so a deviation gets 2**32 steps to halve


@dataclasses.dataclass(eq=False, kw_only=True)
class Solver(Struct):
    substep: int  # the address of a program from a point to the next state, and then the point's margins
    n_states: int
    size: int  # of a point
    state_column: int
    tolerance: Reals
    points: Reals  # one for each variant of the parameters
    inverses: Reals  # for each of them, of the Jacobian less the identity
    has_inverse: Bytes
    outputs: Reals
    probed: Reals
    change: Reals
    matrix: Reals
    product: Reals


@functools.lru_cache(maxsize=16)
def _compile_substep(model: Model) -> int:
    """A substep has the same steady states as a whole step."""
    return compile_rowwise(model.substep_and_margins)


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
        outputs=np.zeros(n + len(model.sides)),
        probed=np.zeros(n + len(model.sides)),
        change=np.zeros(n),
        matrix=np.zeros((n, n)),
        product=np.zeros((n, n)),
    )


@compiled
def settle(solver: Solver, variant: int) -> bool:
    """Move a point's state to a steady one, whose margins are then in `outputs`. False if that fails."""
    n = solver.n_states
    point = solver.points[variant * solver.size :]
    state = point[solver.state_column :]
    inverse = solver.inverses[variant * n * n :]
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

        if not solver.has_inverse[variant]:
            _differentiate(solver, point)
            _invert_less_identity(solver.matrix, inverse, n)
        size = 0.0
        for row in range(n):
            correction = 0.0
            for column in range(n):
                correction += inverse[row * n + column] * (solver.outputs[column] - state[column])
            solver.change[row] = correction
            size += abs(correction) / solver.tolerance[row]
        solver.has_inverse[variant] = size <= max(_SLOW * last, 1.0)
        if size <= 1:
            return True
        for row in range(n):
            state[row] -= solver.change[row]
        last = size
    return False


@compiled
def is_stable(solver: Solver, variant: int) -> bool:
    """Whether some power of the Jacobian shrinks every deviation. It follows `settle`."""
    n = solver.n_states
    matrix = solver.matrix
    _differentiate(solver, solver.points[variant * solver.size :])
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
