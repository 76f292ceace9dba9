"""What an agent sees: the state, the reference now applied, the demands ahead and the measured signals."""

from __future__ import annotations

from collections.abc import Sequence

import gymnasium as gym
import numpy as np

from ..checks import Array
from ..definition.plant import Plant, analysis_of
from ..tracing.symbols import Value
from .actions import middle_and_half

OBSERVED_RANGE = 10.0  # scaled observations are clipped here, so that their space is bounded


class Observer:
    def __init__(self, plant: Plant, state_scale: Array, n_times: int, normalize: bool) -> None:
        """`n_times` is the number of times at which the demand is shown."""
        model = analysis_of(plant).model
        middle, half = middle_and_half(model.low, model.high)
        signal_middle, signal_half = middle_and_half(*model.measured_range)
        repeats = 1 + n_times  # the reference is scaled as the demands are
        self._centre = np.concatenate([plant.nominal_state, np.tile(middle, repeats), signal_middle])
        self._scale = np.concatenate([state_scale, np.tile(half, repeats), signal_half])
        self._normalize = normalize

    @property
    def size(self) -> int:
        return self._scale.size

    def space(self) -> gym.spaces.Box:
        low = self.of_numbers(np.full(self.size, -np.inf))
        high = self.of_numbers(np.full(self.size, np.inf))
        return gym.spaces.Box(low.astype(np.float32), high.astype(np.float32))

    def of_numbers(self, signals: Array) -> Array:
        """The observation of the signals, which lie end to end along the last axis."""
        return self._observed(signals, self._centre, self._scale)

    def of_symbols(self, signals: Sequence[Value]) -> list[Value]:
        return list(map(self._observed, signals, self._centre.tolist(), self._scale.tolist()))

    def _observed(self, signal: Value, centre: Value, scale: Value) -> Value:
        reach = OBSERVED_RANGE * scale
        clipped = np.minimum(np.maximum(signal, centre - reach), centre + reach)
        if self._normalize:
            return (clipped - centre) / scale
        return clipped
