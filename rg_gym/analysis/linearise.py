"""A model's Jacobians, and what they and its structure say: linearity, delay, and the responses to a push.

`linearise` makes NumPy calls for each operation of a program. That is the quickest way for a small one, since
nothing has to be recorded first. A large one is differentiated in native code, which gives the same numbers.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.distributions import Noise
from ..model.model import Model
from ..tracing.program import Dual, Linearisation, Program, differentiate, linearise
from ..tracing.symbols import symbols
from .simulator import Evaluator, evaluator

_CONSTANT, _AFFINE, _OTHER = range(3)
_LARGE = 400  # operations

_KINKED = {"absolute", "minimum", "maximum", "copysign", "where"}
_NUDGE = 1e-10  # of an input: far above its rounding, and too little to change a smooth slope
_LEAST_NUDGE = 1e-13
_SAME_SLOPE = 1e-3  # of the largest in a row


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


def is_affine(program: Program) -> bool:
    """Whether each output is a constant plus a weighted sum of the inputs."""
    degrees: list[int] = []
    for node in program.nodes:
        of_args = [degrees[arg] for arg in node.args]
        if node.op == "input":
            degree = _AFFINE
        elif not any(of_args):
            degree = _CONSTANT
        elif node.op in ("add", "subtract", "negative"):
            degree = max(of_args)
        elif node.op == "multiply":
            degree = min(sum(of_args), _OTHER)
        elif node.op == "divide" and of_args[1] == _CONSTANT:
            degree = of_args[0]
        else:
            degree = _OTHER
        degrees.append(degree)
    return all(degrees[output] <= _AFFINE for output in program.outputs)


def is_linear(model: Model) -> bool:
    return is_affine(model.law) and is_affine(model.margins)


def reaction_steps(model: Model) -> int:
    """Steps until the reference has reached every limit that it can. Until then nothing counters the noise."""
    inputs = model.layout.split(range(model.layout.size))
    reached = set(inputs.reference)
    waiting = [model.margins.ancestors([output]) for output in model.margins.outputs]
    latest = 1
    for steps in range(model.n_states + 1):
        if any(reached & read for read in waiting):
            latest = max(steps, 1)
        waiting = [read for read in waiting if reached.isdisjoint(read)]
        if not waiting:
            break
        for _ in range(model.substeps or 1):
            moved = model.substep.descendants(reached)
            reached |= {x for x, output in zip(inputs.state, model.substep.outputs, strict=True) if output in moved}
    return latest


def reads_reference(model: Model) -> bool:
    """Whether some margin depends on the reference at once."""
    references = model.layout.split(range(model.layout.size)).reference
    return not model.margins.ancestors(model.margins.outputs).isdisjoint(references)


def limited_states(model: Model) -> list[int]:
    """The states on which some limit depends, at once or at any later step."""
    inputs = model.layout.split(range(model.layout.size)).state
    read = model.margins.ancestors(model.margins.outputs) & set(inputs)
    for _ in inputs:
        laws = [output for state, output in zip(inputs, model.law.outputs, strict=True) if state in read]
        read |= model.law.ancestors(laws) & set(inputs)
    return [index for index, state in enumerate(inputs) if state in read]


class Slopes(NamedTuple):
    """The Jacobians at one point, by all the model's inputs."""

    step: Array
    margins: Array

    def is_finite(self, model: Model) -> bool:
        """The slopes by the reference may be anything: they are only read of a linear plant."""
        both = np.delete(np.vstack(self), model.layout.columns.reference, axis=1)
        return bool(np.isfinite(both).all())


def slopes_at(model: Model, points: Array, margins: Program | None = None) -> list[Slopes]:
    """For each point. `margins` may stand in for the model's own."""
    margins = margins or model.margins
    steps = on_one_side(model.substep, functools.partial(step_jacobians, model), points)
    rows = on_one_side(margins, lambda points: linearise(margins, points).jacobians, points)
    return [Slopes(*pair) for pair in zip(steps, rows, strict=True)]


class Sides(NamedTuple):
    """The Jacobians just ahead of some points and just behind them. They are the same but at a kink."""

    ahead: Array
    behind: Array


def sides_of_kinks(program: Program, jacobians_at: Callable[[Array], Array], points: Array) -> Sides:
    """At a kink, the rules for `abs` and `maximum` may add up to a slope that the program has on neither side.

    Args:
        program: What is differentiated. It is only asked whether it can have a kink.
        jacobians_at: Gives the Jacobians at rows of points.
        points: They are nudged a little along one line that no kink is likely to lie on.
    """
    at_points = jacobians_at(points)
    if not any(node.op in _KINKED for node in program.nodes):
        return Sides(at_points, at_points)
    direction = np.random.default_rng(0).uniform(0.5, 1.0, points.shape[1])
    with np.errstate(all="ignore"):
        nudge = direction * np.maximum(_NUDGE * np.abs(points), _LEAST_NUDGE)
        tolerance = _SAME_SLOPE * np.abs(at_points).max(axis=-1, keepdims=True, initial=0.0) + _SAME_SLOPE**2

        def beside(nudged: Array) -> Array:
            """An infinite slope at the point itself stays, since it says that simulation must decide."""
            jacobians = jacobians_at(nudged)
            differs = (np.abs(jacobians - at_points) > tolerance).any(axis=(1, 2))
            is_kink = differs & np.isfinite(jacobians + at_points).all(axis=(1, 2))
            return np.where(is_kink[:, None, None], jacobians, at_points)

        return Sides(beside(points + nudge), beside(points - nudge))


def on_one_side(program: Program, jacobians_at: Callable[[Array], Array], points: Array) -> Array:
    """Jacobians that the program has. Of the two at a kink, the larger."""
    ahead, behind = sides_of_kinks(program, jacobians_at, points)
    is_larger = np.abs(behind).sum(axis=(1, 2)) > np.abs(ahead).sum(axis=(1, 2))
    return np.where(is_larger[:, None, None], behind, ahead)


def state_responses(model: Model, slopes: Slopes, steps: int) -> Array:
    """C A^j for j = 0 to `steps`: what a change of state does to each margin j steps later."""
    columns = model.layout.columns.state
    power = slopes.step[:, columns]
    responses = slopes.margins[None, :, columns]
    while len(responses) <= steps:  # doubling takes far fewer NumPy calls than stepping
        responses = np.concatenate([responses, responses @ power])
        power = power @ power
    return responses[: steps + 1]


def step_responses(slopes: Slopes, responses: Array, columns: slice) -> Array:
    """What a lasting change of some other inputs does to each margin at each step."""
    return slopes.margins[:, columns] + before(responses @ slopes.step[:, columns])


def before(values: Array) -> Array:
    """For each step, the sum over the steps before it."""
    return np.concatenate([np.zeros_like(values[:1]), np.cumsum(values[:-1], axis=0)])


def convolved(responses: Array, inputs: Array) -> Array:
    """For each step `j`, the sum over `l <= j` of `inputs[l] * responses[j - l]`. Their other axes broadcast."""
    size = 2 * len(responses)
    spectrum = np.fft.rfft(responses, size, axis=0) * np.fft.rfft(inputs, size, axis=0)
    return np.fft.irfft(spectrum, size, axis=0)[: len(responses)]


def harm(responses: Array, noise: Noise) -> Array:
    """The most that one draw from within the noise's box can take from each margin."""
    return np.maximum(-responses * noise.low, -responses * noise.high).sum(axis=-1)
