"""From an agent's actions to a plant's references, and back."""

from __future__ import annotations

import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from .. import checks
from ..checks import Array
from ..definition.plant import Plant, analysis_of

_FAR_OUTSIDE = 10.0  # no exploring policy gets this far beyond [-1, 1]


def middle_and_half(low: Array, high: Array) -> tuple[Array, Array]:
    """The middle of a range and half its width, rounded so that middle ± half stays inside."""
    middle, half = (low + high) / 2, (high - low) / 2
    while (outside := (middle - half < low) | (middle + half > high)).any():
        half = np.where(outside, half - np.spacing(np.maximum(np.abs(low), np.abs(high))), half)
    return middle, half


class ActionScale:
    """Actions are in [-1, 1] if `normalize`, and otherwise in the references' own units."""

    dtype: Any = np.float64  # of the actions that a governor passes on

    def __init__(self, plant: Plant, normalize: bool) -> None:
        model = analysis_of(plant).model
        self._plant, self._normalize, self._warned = plant, normalize, False
        self._middle, self._half = map(checks.plain, middle_and_half(model.low, model.high))
        ones = np.ones(model.n_references)
        self._low: Array = -ones if normalize else model.low
        self._high: Array = ones if normalize else model.high

    def space(self) -> gym.spaces.Box:
        return gym.spaces.Box(self._low.astype(np.float32), self._high.astype(np.float32))

    def checked(self, action: Any, shape: tuple[int, ...]) -> Array:
        """A fresh float64 copy of the action, clipped to its range."""
        if type(action) is np.ndarray and action.shape == shape == (1,) and action.dtype.kind == "f":  # noqa: SIM102
            if self._low.item() <= action.item() <= self._high.item():  # the usual case, at a third of the cost
                return action.astype(np.float64)
        given = checks.finite("action", action, shape)
        clipped = np.minimum(np.maximum(given, self._low), self._high)
        if self._normalize and not self._warned and clipped.tobytes() != given.tobytes():
            self._warn_if_physical(given)
        return clipped

    def references(self, actions: Any) -> Any:
        """Like `actions`, it takes a float too."""
        return self._middle + self._half * actions if self._normalize else actions

    def actions(self, references: Any) -> Any:
        return (references - self._middle) / self._half if self._normalize else references

    def _warn_if_physical(self, given: Array) -> None:
        physical = (np.abs(given) > _FAR_OUTSIDE) & (np.abs(given - self._middle) <= 2 * self._half)
        if physical.any():
            units = ", ".join(filter(None, dict.fromkeys(self._plant.references.values()))) or "physical units"
            warnings.warn(
                f"The action {given[physical][0]:g} looks like a value in {units}, but this env takes actions in "
                "[-1, 1] and clips the rest. Make the env with normalize=False to act in physical units.",
                stacklevel=4,
            )
            self._warned = True
