"""The Jacobians of a model's law and of its whole step, in native code where the model is large.

`linearise` makes NumPy calls for each operation of a program. That is the quickest way for a small one, since
nothing has to be recorded first. All three ways give the same numbers.
"""

from __future__ import annotations

import weakref
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.model import Model
from ..tracing.program import Dual, Linearisation, Program, differentiate, linearise
from ..tracing.symbols import symbols
from .simulator import Evaluator, evaluator

_LARGE = 400  # operations


class _SparseJacobian(NamedTuple):
    evaluate: Evaluator  # gives the law's values, and then the entries that are not always zero
    rows: list[int]
    columns: list[int]


_of_laws: weakref.WeakKeyDictionary[Program, _SparseJacobian] = weakref.WeakKeyDictionary()
_of_substeps: weakref.WeakKeyDictionary[Model, Evaluator] = weakref.WeakKeyDictionary()


def linearise_law(model: Model, points: Array) -> Linearisation:
    """The law at each point, and its derivatives by the state."""
    law = model.law
    n = model.n_states
    if len(law.nodes) < _LARGE:
        return linearise(law, points, model.layout.columns.state)
    sparse = _of_laws.get(law) or _of_laws.setdefault(law, _sparse_jacobian(law, n))
    outputs = sparse.evaluate(points)
    jacobians = np.zeros((len(points), n, n))
    jacobians[:, sparse.rows, sparse.columns] = outputs[:, n:]
    return Linearisation(outputs[:, :n], jacobians)


def _sparse_jacobian(law: Program, n: int) -> _SparseJacobian:
    point = symbols(law.n_inputs)
    duals = differentiate(law, [Dual(value, {index: 1.0} if index < n else {}) for index, value in enumerate(point)])
    slopes = [slope for dual in duals for slope in dual.slopes.values()]
    return _SparseJacobian(
        evaluate=evaluator(Program.record(point, [*(dual.value for dual in duals), *slopes])),
        rows=[row for row, dual in enumerate(duals) for _ in dual.slopes],
        columns=[column for dual in duals for column in dual.slopes],
    )


def step_jacobians(model: Model, points: Array) -> Array:
    """The derivatives of a whole step by all inputs, of shape `(points, states, inputs)`.

    A row for each point and input carries one direction through the substeps, so they are never written out.
    """
    substeps = model.substeps or 1
    if substeps == 1 or substeps * len(model.substep.nodes) < _LARGE:
        return linearise(model.step, points).jacobians
    if model not in _of_substeps:
        _of_substeps[model] = _directional_derivative(model.substep)
    size = model.layout.size
    pairs = np.stack(np.broadcast_arrays(points[:, None, :], np.eye(size)), axis=-1)
    outputs = _of_substeps[model](pairs.reshape(len(points), size, 2 * size), substeps)
    return outputs[..., 1::2].transpose(0, 2, 1)


def _directional_derivative(substep: Program) -> Evaluator:
    """Among its inputs and its outputs, each value is followed by its slope."""
    inputs = symbols(2 * substep.n_inputs)
    duals = [Dual(value, {0: slope}) for value, slope in zip(inputs[::2], inputs[1::2], strict=True)]
    outputs = [each for dual in differentiate(substep, duals) for each in (dual.value, dual.slopes.get(0, 0.0))]
    return evaluator(Program.record(inputs, outputs), slice(len(outputs)))
