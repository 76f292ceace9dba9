"""Profiles given by a function of time, and steps of random height and length."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from .profile import EDGE_TOLERANCE, Floats, Profile, Table, interval, per_reference, time_span

_SAMPLES_FOR_BOUNDS = 2001
_MAX_STEPS = 10_000_000  # Of one draw of random steps, which is held in memory.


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
        demand = checks.numbers(f"The function's result at t = {time:g} s", self._function(time), convert=True)
        if not np.isfinite(demand).all():
            raise ValueError(
                f"The function returned {demand} at t = {time:g} s. Make it finite at every time.",
            )
        if demand.shape == (1,):
            return demand.reshape(())
        return demand

    def _evaluate(self, times: Floats) -> Floats:
        # Snapping to nanoseconds puts k * dt on the intended side of a comparison such as `t < 0.9`.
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
        """Share the function, which need not be one that can be copied."""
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

    Returns:
        A profile that starts at `mean`, and first rises if `amplitude` is positive.

    Raises:
        ValueError: A number is not finite, `mean` and `amplitude` have different lengths, or a time is not positive.

    Examples:
        >>> sine(220, 50, period=4, duration=20)(1)
        270.0
    """
    means, amplitudes = per_reference(mean=mean, amplitude=amplitude)
    return Sine(means, amplitudes, time_span("period", period), time_span("duration", duration))


def from_function(function: Callable[[float], ArrayLike], duration: float) -> Profile:
    """Make a profile from a function of time. Its `bounds` come from 2001 evenly spaced samples.

    Args:
        function: Takes one float, in seconds from 0 to `duration`, and returns the demand or one
            for each reference. It must always give the same result for the same time.
        duration: The length in seconds.

    Returns:
        A profile that calls `function` whenever it is called itself. It can be pickled even if that is a lambda.

    Raises:
        TypeError: `function` is not callable.
        ValueError: `duration` is not positive. The profile raises it too, at a time for which `function` returns
            something that is not finite, or another number of demands than at 0 s.

    Examples:
        >>> from_function(lambda t: 150 if t < 2 else 250, duration=5)([1, 3]).tolist()
        [150.0, 250.0]
    """
    if not callable(function):
        raise TypeError(
            f"function must be callable, not {type(function).__name__}. For samples, use from_array.",
        )
    return Function(function, time_span("duration", duration))


class RandomSteps(Profile):
    """A distribution of step profiles. Called directly, it is the draw of seed 0."""

    def __init__(self, limits: Floats, hold: tuple[float, float], duration: float) -> None:
        super().__init__(duration)
        self._limits = limits
        self._hold = hold

    def draw(self, rng: np.random.Generator) -> Table:
        """Return new steps for one episode."""
        if not isinstance(rng, np.random.Generator):
            raise TypeError(
                f"rng must be a Generator, not {type(rng).__name__}. Pass np.random.default_rng(seed).",
            )
        low, high = self._limits
        shortest, longest = self._hold
        most_steps = int(self._duration / shortest) + 1
        edges = np.cumsum(rng.uniform(shortest, longest, most_steps))
        # An edge that only rounding puts before the end would start a step of no length.
        starts = np.append(0.0, edges[edges < self._duration * (1 - 1e-9)])
        demands = rng.uniform(low, high, (len(starts), *low.shape))
        return Table(starts, demands, self._duration, "hold")

    @cached_property
    def _fixed_draw(self) -> Table:
        return self.draw(np.random.default_rng(0))

    def _evaluate(self, times: Floats) -> Floats:
        return self._fixed_draw._evaluate(times)

    def _extremes(self) -> Floats:
        return self._limits

    def _contents(self) -> tuple[object, ...]:
        return self._limits, self._hold

    def _describe(self) -> str:
        low, high = self._limits
        return f"random steps from {low} to {high}"


def random_steps(
    low: ArrayLike = 140,
    high: ArrayLike = 300,
    hold: float | tuple[float, float] = (2, 5),
    duration: float = 20,
    seed: int | None = None,
) -> Profile:
    """Step between uniformly random demands, each held for a uniformly random time.

    Args:
        low: The lowest demand, or one for each reference. The defaults suit the fuel cell, in amperes.
        high: The highest demand, or one for each reference.
        hold: The shortest and longest step in seconds, or one number for steps of equal length.
        duration: The length in seconds. The last step is cut short there.
        seed: Fixes the steps. With None, an env draws new ones for each episode from its own
            generator.

    Returns:
        With a seed, fixed steps. With none, a profile whose `draw` gives new steps each time, and whose `bounds`
        are `low` and `high`.

    Raises:
        ValueError: `low` is above `high`, a time is not positive, `seed` is not a whole number from 0, or there
            could be over ten million steps.

    Examples:
        >>> random_steps().bounds
        (140.0, 300.0)
        >>> random_steps(seed=1) == random_steps().draw(np.random.default_rng(1))
        True
    """
    limits = per_reference(low=low, high=high)
    lows, highs = limits
    if (lows > highs).any():
        raise ValueError(f"low ({lows}) is above high ({highs}). Pass both, with low <= high.")
    holds = checks.finite("hold", hold, convert=True)
    if holds.ndim == 0:
        hold = (float(holds), float(holds))
    shortest, longest = interval("hold", hold)
    duration = time_span("duration", duration)
    if duration / time_span("The shortest hold", shortest) > _MAX_STEPS:
        raise ValueError(
            f"That could take over {_MAX_STEPS:,} steps. Pass a longer hold or a shorter duration.",
        )
    profile = RandomSteps(limits, (shortest, longest), duration)
    if seed is None:
        return profile
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a non-negative integer or None, not {seed!r}.")
    return profile.draw(np.random.default_rng(seed))
