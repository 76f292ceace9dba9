"""Profiles given by a function of time."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ._checks import Floats, as_floats, per_reference, positive
from ._profile import Profile
from ._table import EDGE_TOLERANCE

_SAMPLES_FOR_BOUNDS = 2001


class Sine(Profile):
    """A sine about a mean."""

    def __init__(self, mean: Floats, amplitude: Floats, period: float, duration: float) -> None:
        super().__init__(duration)
        self._mean = mean
        self._amplitude = amplitude
        self._period = period

    def _evaluate(self, times: Floats) -> Floats:
        wave = np.sin(2 * np.pi * times / self._period)
        return self._mean + np.multiply.outer(wave, self._amplitude)

    def _extremes(self) -> Floats:
        # The start, the crest and the trough. A time past the end stands for the end.
        return self(np.array([0.0, 0.25, 0.75]) * self._period)

    def _contents(self) -> tuple[object, ...]:
        return self._mean, self._amplitude, self._period

    def _describe(self) -> str:
        return f"sine of period {self._period:g} s"


class Function(Profile):
    """A user's function, called with one float at a time."""

    def __init__(self, function: Callable[[float], ArrayLike], duration: float) -> None:
        super().__init__(duration)
        self._function = function
        first = self._demand_at(0.0)
        if first.ndim > 1 or first.size == 0:
            raise ValueError(
                f"The function returned shape {first.shape}. Return a number, or one for each reference.",
            )
        self._shape = first.shape

    def _demand_at(self, time: float) -> Floats:
        demand = as_floats(f"The function's result at t = {time:g} s", self._function(time))
        if not np.isfinite(demand).all():
            raise ValueError(
                f"The function returned {demand} at t = {time:g} s. Make it finite at every time.",
            )
        if demand.shape == (1,):
            return demand.reshape(())
        return demand

    def _evaluate(self, times: Floats) -> Floats:
        # Snapping to nanoseconds puts k * dt on the intended side of a comparison such as `t <
        # 0.9`.
        snapped = times.round(9)
        times = np.where(np.abs(snapped - times) <= EDGE_TOLERANCE * times, snapped, times)
        distinct, positions = np.unique(np.minimum(times, self._duration), return_inverse=True)
        demands = np.empty((len(distinct), *self._shape))
        for row, time in enumerate(distinct.tolist()):
            demand = self._demand_at(time)
            if demand.shape != self._shape:
                raise ValueError(
                    f"The function returned shape {demand.shape} at t = {time:g} s but {self._shape} at 0 s. "
                    "Return the same number of references at every time.",
                )
            demands[row] = demand
        return demands[positions]

    @cached_property
    def _sampled_extremes(self) -> Floats:
        samples = self._evaluate(np.linspace(0.0, self._duration, _SAMPLES_FOR_BOUNDS))
        return np.stack([samples.min(axis=0), samples.max(axis=0)])

    def _extremes(self) -> Floats:
        return self._sampled_extremes

    def _contents(self) -> tuple[object, ...]:
        return (self._function,)

    def _describe(self) -> str:
        return f"function {getattr(self._function, '__name__', type(self._function).__name__)}"

    def __deepcopy__(self, memo: dict[int, object]) -> "Function":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle  # The standard pickler refuses lambdas and closures.

        return _unpickle_function, (cloudpickle.dumps(self._function), self._duration)


def _unpickle_function(pickled: bytes, duration: float) -> Function:
    import cloudpickle

    return Function(cloudpickle.loads(pickled), duration)


def sine(mean: ArrayLike, amplitude: ArrayLike, period: float, duration: float) -> Profile:
    """Follow `mean + amplitude * sin(2π t / period)`.

    Args:
        mean: The centre, or one for each reference.
        amplitude: The distance from the centre to a peak, or one for each reference.
        period: Seconds in one cycle.
        duration: The length in seconds.

    Examples:
        >>> sine(220, 50, period=4, duration=20)(1)
        270.0
    """
    means, amplitudes = per_reference(mean=mean, amplitude=amplitude)
    return Sine(means, amplitudes, positive("period", period), positive("duration", duration))


def from_function(function: Callable[[float], ArrayLike], duration: float) -> Profile:
    """Make a profile from a function of time. Its `bounds` come from 2001 evenly spaced samples.

    Args:
        function: Takes one float, in seconds from 0 to `duration`, and returns the demand or one
            for each reference. It must always give the same result for the same time.
        duration: The length in seconds.

    Examples:
        >>> from_function(lambda t: 150 if t < 2 else 250, duration=5)([1, 3]).tolist()
        [150.0, 250.0]
    """
    if not callable(function):
        raise TypeError(
            f"function must be callable, not {type(function).__name__}. For samples, use from_array.",
        )
    return Function(function, positive("duration", duration))
