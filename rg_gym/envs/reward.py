"""The reward of a step, and the charge that keeps a diverged episode from paying."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from ..definition.plant import Plant, analysis_of
from ..profiles import Profile
from ..tracing.symbols import Value
from ..tracing.trace import ModelError, trace
from .actions import middle_and_half

RewardFunction = Callable[[Mapping[str, Value], Array, Array], ArrayLike]

_SAMPLES = 256  # of each kind, in the search for an own reward's worst value
_COMPARED = 8  # points at which its program is compared with the function


class TrackingReward:
    """Minus the squared tracking error, in units of half the reference range."""

    def __init__(self, plant: Plant) -> None:
        self._model = analysis_of(plant).model
        _, self._half = middle_and_half(self._model.low, self._model.high)

    def of(self, outputs: Sequence[Value], reference: Sequence[Value], demand: Sequence[Value]) -> Value:
        triples = zip(reference, demand, self._half.tolist(), strict=True)
        return -sum(((applied - wanted) / half) ** 2 for applied, wanted, half in triples)

    def worst(self, profile: Profile) -> float:
        lowest, highest = profile.bounds
        largest_error = np.maximum(self._model.high - lowest, highest - self._model.low)
        return -float(np.square(largest_error / self._half).sum())

    def worst_after(self, worst: Value, reward: Value) -> Value:
        return worst


class OwnReward:
    """A user's function of the named outputs, the reference and the demand."""

    def __init__(self, function: RewardFunction, plant: Plant, profile: Profile) -> None:
        model = analysis_of(plant).model
        edges = np.cumsum([len(model.output_names), model.n_references])

        def arguments(point: Array) -> list[object]:
            outputs, reference, demand = np.split(point, edges)
            return [dict(zip(model.output_names, outputs, strict=True)), reference, demand]

        samples = _samples(plant, profile)
        traced = trace("reward", function, samples.shape[1], arguments, samples[:_COMPARED])
        if traced.names is not None or len(traced.program.outputs) != 1:
            raise ModelError("`reward` must return one number. Add its terms up, with np.sum for an array.")
        self._program = traced.program
        rewards = self._program(samples)
        # Never above zero: steps that were not taken earn nothing.
        self._worst = float(rewards[np.isfinite(rewards)].min(initial=0.0))

    def of(self, outputs: Sequence[Value], reference: Sequence[Value], demand: Sequence[Value]) -> Value:
        return self._program.run([*outputs, *reference, *demand])[0]

    def worst(self, profile: Profile) -> float:
        return self._worst

    def worst_after(self, worst: Value, reward: Value) -> Value:
        """No bound is known for outputs beyond their limits, so the episode's own rewards count too."""
        return np.where(reward < worst, reward, worst)


def _samples(plant: Plant, profile: Profile) -> Array:
    """Rows of outputs, reference and demand, inside their ranges and then at the corners."""
    model = analysis_of(plant).model
    nominal = model.outputs(model.points(state=plant.nominal_state))
    output_low = nominal.copy()
    output_high = nominal.copy()
    for side in model.sides:
        ends = output_low if side.sign > 0 else output_high
        ends[model.output_names.index(side.name)] = side.bound
    lowest, highest = profile.bounds
    low = np.hstack([output_low, model.low, lowest])
    high = np.hstack([output_high, model.high, highest])
    shares = np.random.default_rng(0).random((_SAMPLES, low.size))
    return low + (high - low) * np.vstack([shares, shares.round()])
