"""What every profile offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._checks import Floats, as_floats


class Profile(ABC):
    """A demand as a function of time.

    Profiles come from the functions of `rg_gym.profiles`. They are immutable, can be pickled, and
    are equal when they are of one kind and hold the same numbers.

    Examples:
        >>> from rg_gym import profiles
        >>> profile = profiles.steps([180, 250], 5)
        >>> profile.duration, profile.bounds
        (10.0, (180.0, 250.0))
        >>> profile(5), profile([-1, 4.99, 60]).tolist()
        (250.0, [180.0, 180.0, 250.0])
    """

    def __init__(self, duration: float) -> None:
        self._duration = duration

    @property
    def duration(self) -> float:
        """The length in seconds."""
        return self._duration

    @property
    def bounds(self) -> tuple[Any, Any]:
        """The lowest and highest demand: two floats, or two arrays for several references."""
        extremes = self._extremes()
        return _float_or_array(extremes.min(axis=0)), _float_or_array(extremes.max(axis=0))

    def __call__(self, t: ArrayLike) -> Any:
        """Return the demand at `t` seconds.

        The first demand holds before the start, and the last after the end.

        Args:
            t: A time, or an array of times of any shape.

        Returns:
            A float, or a float64 array shaped like `t`. Several references add a last axis.
        """
        times = as_floats("t", t)
        if np.isnan(times).any():
            raise ValueError("t holds NaN. Pass times in seconds.")
        within = np.minimum(np.maximum(times.ravel(), 0.0), self._duration)
        demands = self._evaluate(within)
        return _float_or_array(demands.reshape(times.shape + demands.shape[1:]))

    def draw(self, rng: np.random.Generator) -> Profile:
        """Return the profile for one episode: this one, or a new draw of unseeded random steps."""
        return self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Profile) or type(other) is not type(self):
            return NotImplemented
        pairs = zip(self._contents(), other._contents(), strict=True)
        alike = all(np.array_equal(np.asarray(ours), np.asarray(theirs)) for ours, theirs in pairs)
        return alike and self._duration == other._duration

    def __hash__(self) -> int:
        return hash((type(self).__name__, self._duration))

    def __repr__(self) -> str:
        return f"<Profile: {self._describe()}, {self._duration:g} s>"

    @abstractmethod
    def _evaluate(self, times: Floats) -> Floats:
        """Return a new array with one row for each of the flat `times` within the duration."""

    @abstractmethod
    def _extremes(self) -> Floats:
        """Return rows of demands that include the lowest and the highest."""

    @abstractmethod
    def _contents(self) -> tuple[object, ...]:
        """Return what, besides the duration, decides equality."""

    @abstractmethod
    def _describe(self) -> str:
        """Return a few words for the repr."""


def _float_or_array(values: Floats) -> float | Floats:
    return float(values) if values.ndim == 0 else values
