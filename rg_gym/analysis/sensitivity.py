"""What a model's structure and Jacobians say: linearity, delay, and the responses to a push."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.distributions import Noise
from ..model.model import Model
from ..tracing.program import Program, linearise
from .jacobians import step_jacobians

_CONSTANT, _AFFINE, _OTHER = range(3)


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


def slopes_at(model: Model, points: Array) -> list[Slopes]:
    steps = step_jacobians(model, points)
    margins = linearise(model.margins, points).jacobians
    return [Slopes(*pair) for pair in zip(steps, margins, strict=True)]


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


def harm(responses: Array, noise: Noise) -> Array:
    """The most that one draw from within the noise's box can take from each margin."""
    return np.maximum(-responses * noise.low, -responses * noise.high).sum(axis=-1)
