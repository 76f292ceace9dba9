"""From an agent's actions to a plant's references, and back."""

from __future__ import annotations

import warnings

import gymnasium as gym
import numpy as np

from .. import checks
from ..checks import Array, Plain
from ..definition.plant import Plant, analysis_of

_FAR_OUTSIDE = 10.0  # no exploring policy gets this far beyond [-1, 1]


def middle_and_half(low: Array, high: Array) -> tuple[Array, Array]:
    """The middle of a range and half its width, rounded so that middle ± half stays inside."""
    middle = (low + high) / 2
    half = (high - low) / 2
    rounding = np.spacing(np.maximum(np.abs(low), np.abs(high)))
    while True:
        outside = (middle - half < low) | (middle + half > high)
        if not outside.any():
            return middle, half
        half = np.where(outside, half - rounding, half)


class ActionScale:
    """Actions are in [-1, 1] if `normalize`, and otherwise in the references' own units.

    Its methods take rows of values, or the plain value of one env: floats are far quicker than arrays.
    """

    dtype = np.dtype(np.float32)

    def __init__(self, plant: Plant, normalize: bool) -> None:
        model = analysis_of(plant).model
        self._plant = plant
        self._normalize = normalize
        self._has_warned = False
        middle, half = middle_and_half(model.low, model.high)
        self._middle = checks.plain(middle)
        self._half = checks.plain(half)
        self._low: Array = model.low
        self._high: Array = model.high
        if normalize:
            self._high = np.ones(model.n_references)
            self._low = -self._high

    def space(self) -> gym.spaces.Box:
        return gym.spaces.Box(self._low.astype(self.dtype), self._high.astype(self.dtype))

    def checked(self, action: object, shape: tuple[int, ...]) -> Array:
        """A fresh float64 copy of the action, clipped to its range, with a row for each env."""
        given = checks.finite("action", action, shape).reshape(-1, self._low.size)
        clipped = np.minimum(np.maximum(given, self._low), self._high)
        if self._normalize and not self._has_warned and clipped.tobytes() != given.tobytes():
            self._warn_if_physical(given)
        return clipped

    def checked_one(self, action: object, shape: tuple[int, ...]) -> Plain:
        """`checked` for one env. The usual action takes a short cut."""
        if type(action) is np.ndarray and action.shape == shape == (1,) and action.dtype.kind == "f":
            value = action.item()
            if self._low.item() <= value <= self._high.item():
                return float(value)
        return checks.plain(self.checked(action, shape)[0])

    def references(self, actions: Plain) -> Plain:
        if self._normalize:
            return self._middle + self._half * actions
        return actions

    def actions(self, references: Plain) -> Plain:
        if self._normalize:
            return (references - self._middle) / self._half
        return references

    def _warn_if_physical(self, given: Array) -> None:
        physical = (np.abs(given) > _FAR_OUTSIDE) & (np.abs(given - self._middle) <= 2 * self._half)
        if not physical.any():
            return
        units = ", ".join(filter(None, dict.fromkeys(self._plant.references.values())))
        warnings.warn(
            f"The action {given[physical][0]:g} looks like a value in {units or 'physical units'}, "
            "but this env takes actions in [-1, 1] and clips the rest. "
            "Make the env with normalize=False to act in physical units.",
            stacklevel=4,
        )
        self._has_warned = True
