"""How the margins of a linearised plant respond to a small push, step by step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..model.model import Model
from ..model.noise import Noise
from ..tracing.derivatives import linearise


class Slopes(NamedTuple):
    """The Jacobians at one point, by all the model's inputs."""

    step: Array
    margins: Array

    def is_finite(self, model: Model) -> bool:
        """The slopes by the reference may be anything: they are only read of a linear plant."""
        both = np.delete(np.vstack(self), model.layout.columns.reference, axis=1)
        return bool(np.isfinite(both).all())


def slopes_at(model: Model, points: Array) -> list[Slopes]:
    steps = linearise(model.step, points).jacobians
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
