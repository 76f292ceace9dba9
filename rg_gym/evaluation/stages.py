"""What wrappers do to an observation on its way to a policy, as functions that need no env.

Each stage is called with an observation and with its own last result, which is None at the start of an episode.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..checks import Array

Observation: TypeAlias = Any  # whatever the env's space holds
Stage = Callable[[Observation, Observation | None], Observation]


@dataclasses.dataclass(frozen=True, eq=False)
class Normalize:
    """Gymnasium's `NormalizeObservation` or Stable-Baselines3's `VecNormalize`, with frozen statistics."""

    mean: Array
    variance: Array
    epsilon: float
    clip: float = np.inf

    def __call__(self, observation: Array, earlier: Array | None) -> Array:
        scaled = (observation - self.mean) / np.sqrt(self.variance + self.epsilon)
        return np.clip(scaled, -self.clip, self.clip).astype(np.float32)


@dataclasses.dataclass(frozen=True)
class JoinFrames:
    """Stable-Baselines3's `VecFrameStack`: the last frames end to end, with zeros before the first."""

    count: int
    axis: int = -1  # counted from the end, so that a batch of observations works too

    def __call__(self, observation: Array, earlier: Array | None) -> Array:
        if earlier is None:
            kept = [np.zeros_like(observation)] * (self.count - 1)
        else:
            _, *kept = np.split(earlier, self.count, self.axis)
        return np.concatenate([*kept, observation], self.axis)


@dataclasses.dataclass(frozen=True, eq=False)
class StackFrames:
    """Gymnasium's `FrameStackObservation`: the last frames along a new first axis."""

    count: int
    padding: Array | None  # before the first frame; None repeats that frame

    def __call__(self, observation: Array, earlier: Array | None) -> Array:
        if earlier is not None:
            return np.stack([*earlier[1:], observation])
        padding = observation if self.padding is None else self.padding
        return np.stack([padding] * (self.count - 1) + [observation])


@dataclasses.dataclass(frozen=True)
class NewestFrame:
    """Undoes `FrameStackObservation`, flattened or not."""

    shape: tuple[int, ...]

    def __call__(self, observation: Array, earlier: Array | None) -> Array:
        *_, newest = np.reshape(observation, (-1, *self.shape))
        return newest


@dataclasses.dataclass(frozen=True)
class ByKey:
    """A stage for each of some entries of a dict."""

    stages: Mapping[str, Stage]

    def __call__(self, observation: Mapping[str, Array], earlier: Mapping[str, Array] | None) -> dict[str, Array]:
        results = dict(observation)
        for key, stage in self.stages.items():
            results[key] = stage(observation[key], (earlier or {}).get(key))
        return results


@dataclasses.dataclass(frozen=True)
class Entry:
    """Stable-Baselines3's `VecExtractDictObs`."""

    key: str

    def __call__(self, observation: Mapping[str, Array], earlier: Array | None) -> Array:
        return observation[self.key]


def flatten(observation: Array, earlier: Array | None) -> Array:
    """Gymnasium's `FlattenObservation`, for a Box."""
    return np.ravel(observation)


class Pipeline:
    """Some stages in a row, for one episode."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self._stages = stages
        self._results: list[Observation | None] = [None] * len(stages)

    def __call__(self, observation: Observation) -> Observation:
        for index, stage in enumerate(self._stages):
            observation = stage(observation, self._results[index])
            self._results[index] = observation
        return observation
