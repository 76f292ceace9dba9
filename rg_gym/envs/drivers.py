"""What drives a plant's measured signals in an env."""

from __future__ import annotations

import numbers
import os
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from .. import checks, profiles
from ..checks import Array
from ..model.signals import Signal, checked_values
from ..profiles import Profile

Course = Profile | str | os.PathLike[str] | float

_MOST_CHECKED = 2**16  # steps of a profile that are looked at when the env is made; the rest as they come
_REST = (0.5, 2.0)  # between two moves of a wandering signal, in units of the plant's pace
_PACE_OF_WANDERING = 0.99  # of the rate, so that no rounding takes a step beyond it
_ROUNDING = 1e-9  # of the range: a profile at exactly the declared rate is not too fast


class Driver:
    """Gives one measured signal its course in each episode."""

    def __init__(self, signal: Signal, course: Course | None, dt: float, duration: float, pace: float) -> None:
        self._signal = signal
        self._dt = dt
        self._duration = duration
        self._pace = pace
        self._has_warned = False
        self._profile = None
        if course is None and not signal.rate:
            course = signal.nominal
        if course is not None:
            self._profile = self._checked_profile(course)
            steps = min(round(duration / dt), _MOST_CHECKED)
            self.values(self._profile, np.arange(steps + 1) * dt)

    def draw(self, generator: np.random.Generator) -> Profile:
        if self._profile is None:
            return self._wander(generator)
        return self._profile.draw(generator)

    def values(self, profile: Profile, times: Array) -> Array:
        """The signal at the times of consecutive steps. A governor relies on its range and its rate."""
        signal = self._signal
        values = profile(times).reshape(times.shape)
        checked_values([signal], {signal.name: values}, len(values))
        change = np.abs(np.diff(values)).max(initial=0.0)
        allowed = signal.rate * self._dt + _ROUNDING * (signal.high - signal.low)
        if change > allowed and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"The profile of the measured signal {signal.name!r} changes at a rate of {change / self._dt:g}, "
                f"faster than its declared rate of {signal.rate:g}. The governor does not expect that, so limits "
                "may break. Raise the rate in Measured(low, high, rate), or smooth the profile.",
                stacklevel=2,
            )
        return values

    def _checked_profile(self, course: Course) -> Profile:
        signal = self._signal
        if isinstance(course, numbers.Real):
            return profiles.steps(checked_values([signal], {signal.name: course}), self._duration)
        if not isinstance(course, Profile | str | os.PathLike):
            raise TypeError(
                f"The measured signal {signal.name!r} needs a number, a profile or a file, got {course!r:.100}. "
                "For a function of time, use profiles.from_function."
            )
        profile = profiles.load(course, (signal.low, signal.high))
        for bound in profile.bounds:
            checked_values([signal], {signal.name: bound})
        return profile

    def _wander(self, generator: np.random.Generator) -> Profile:
        """From the nominal value to one random value after another, within the rate and with a rest at each."""
        signal = self._signal
        n_moves = int(self._duration / (min(_REST) * self._pace)) + 1
        levels = np.append(signal.nominal, generator.uniform(signal.low, signal.high, n_moves))
        rests = generator.uniform(*_REST, n_moves) * self._pace
        moves = np.abs(np.diff(levels)) / (_PACE_OF_WANDERING * signal.rate) + self._dt
        times = np.cumsum(np.append(0.0, np.column_stack([rests, moves])))
        return profiles.from_array(levels.repeat(2)[:-1], times=times, interpolation="linear")


def make_drivers(signals: Sequence[Signal], given: object, dt: float, duration: float, pace: float) -> list[Driver]:
    if given is None:
        given = {}
    if not isinstance(given, Mapping):
        raise ValueError(f"measured must be a dict from a signal's name to its profile, got {given!r:.100}.")
    checks.known("measured signal", given, [signal.name for signal in signals])
    return [Driver(signal, given.get(signal.name), dt, duration, pace) for signal in signals]
