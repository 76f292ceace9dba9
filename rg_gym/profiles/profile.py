"""What every profile offers, profiles given by rows of time and demand, and the checks of their arguments."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from reprlib import repr as short_repr
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import checks

Floats = NDArray[np.float64]
Interpolation = Literal["hold", "linear"]
INTERPOLATIONS = ("hold", "linear")

# A time computed as k * dt can fall a few roundings short of the edge that it stands for.
EDGE_TOLERANCE = 1e-12
# Cyclers log the end of a step and the start of the next at one time. The first of the two may
# differ from the reading before it by this share of the largest demand, and still be no new demand.
_NOISE = 0.01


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
        """The length in seconds. An episode ends there.

        Examples:
            >>> steps([180, 250], 5).duration
            10.0
        """
        return self._duration

    @property
    def bounds(self) -> tuple[Any, Any]:
        """The lowest and highest demand: two floats, or two arrays for several references.

        Examples:
            >>> ramp(250, 150, 10).bounds
            (150.0, 250.0)
        """
        extremes = self._extremes()
        return _float_or_array(extremes.min(axis=0)), _float_or_array(extremes.max(axis=0))

    def __call__(self, t: ArrayLike) -> Any:
        """Return the demand at `t` seconds.

        The first demand holds before the start, and the last after the end.

        Args:
            t: A time, or an array of times of any shape.

        Returns:
            A float, or a float64 array shaped like `t`. Several references add a last axis.

        Raises:
            ValueError: `t` holds NaN, or something other than real numbers.

        Examples:
            >>> ramp(150, 250, 10)([0, 5, 60]).tolist()
            [150.0, 200.0, 250.0]
        """
        times = checks.numbers("t", t, convert=True)
        if np.isnan(times).any():
            raise ValueError("t holds NaN. Pass times in seconds.")
        within = np.minimum(np.maximum(times.ravel(), 0.0), self._duration)
        demands = self._evaluate(within)
        return _float_or_array(demands.reshape(times.shape + demands.shape[1:]))

    def draw(self, rng: np.random.Generator) -> Profile:
        """Return the profile for one episode. An env calls this at each reset.

        Args:
            rng: The generator from which random steps are drawn.

        Returns:
            New steps if this profile is `random_steps` with no seed, and otherwise this profile itself.

        Examples:
            >>> profile = steps([180, 250], 5)
            >>> profile.draw(np.random.default_rng(0)) is profile
            True
        """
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


class Table(Profile):
    """Demands at non-decreasing times from 0. Of two rows at one time, the later applies."""

    def __init__(
        self,
        times: Floats,
        values: Floats,
        duration: float,
        interpolation: Interpolation,
    ) -> None:
        super().__init__(float(duration))
        self._times = times
        self._values = values
        self._interpolation = interpolation

    def _evaluate(self, times: Floats) -> Floats:
        rows = np.searchsorted(self._times, times * (1 + EDGE_TOLERANCE), side="right") - 1
        held = self._values[rows]
        if self._interpolation == "hold":
            return held
        following = np.minimum(rows + 1, len(self._times) - 1)
        spans = self._times[following] - self._times[rows]
        spans = np.where(spans > 0, spans, 1.0)  # The last row has no span, and no rise either.
        fractions = np.maximum(times - self._times[rows], 0.0) / spans
        rises = self._values[following] - held
        return held + (fractions * rises.T).T

    def _extremes(self) -> Floats:
        return self._values

    def _contents(self) -> tuple[object, ...]:
        return self._times, self._values, self._interpolation

    def _describe(self) -> str:
        noun = {"hold": "steps", "linear": "points"}[self._interpolation]
        return f"{len(self._times)} {noun}"


def steps(values: ArrayLike, durations: ArrayLike) -> Profile:
    """Hold each value in turn.

    Args:
        values: The demands, shaped (steps,) or (steps, references).
        durations: Seconds for which to hold: one number for all steps, or one for each.

    Returns:
        A profile that lasts as long as all the steps together. A step applies from its start.

    Raises:
        ValueError: A value is not finite, a duration is not positive, or their numbers differ.

    Examples:
        >>> steps([180, 250, 200], [2, 3, 1])([0, 2, 5]).tolist()
        [180.0, 250.0, 200.0]
    """
    demands = demand_rows(values)
    holds = checks.finite("durations", durations, convert=True)
    if holds.shape not in ((), (len(demands),)):
        raise ValueError(
            f"durations has shape {holds.shape} for {len(demands)} values. Pass one number, or one for each value.",
        )
    if (holds <= 0).any():
        raise ValueError(
            f"durations holds {holds.min():g}. Give each step a positive number of seconds.",
        )
    edges = _edges(holds, len(demands))
    return Table(edges[:-1], demands, duration=edges[-1], interpolation="hold")


def ramp(start: ArrayLike, end: ArrayLike, duration: float) -> Profile:
    """Go from `start` to `end` in a straight line.

    Args:
        start: The first demand, or one for each reference.
        end: The last demand, or one for each reference.
        duration: The length in seconds.

    Returns:
        A profile that is `start` at 0 s and `end` at `duration`.

    Raises:
        ValueError: A demand is not finite, the two have different lengths, or `duration` is not positive.

    Examples:
        >>> ramp(150, 250, 10)(2.5)
        175.0
    """
    duration = time_span("duration", duration)
    demands = per_reference(start=start, end=end)
    return Table(np.array([0.0, duration]), demands, duration, "linear")


def from_array(
    values: ArrayLike,
    dt: float | None = None,
    *,
    times: ArrayLike | None = None,
    interpolation: Interpolation = "hold",
) -> Profile:
    """Make a profile from samples, given either their spacing or their times.

    Args:
        values: The demands, shaped (rows,) or (rows, references).
        dt: Seconds between rows. Every row, the last too, lasts `dt`.
        times: The time of each row in seconds. The profile starts at the first and ends at the
            last.
        interpolation: "hold" keeps a demand until the next row; "linear" joins the rows with
            straight lines.

    Returns:
        A profile that starts at 0 s and holds a copy of the samples.

    Raises:
        ValueError: Both or neither of `dt` and `times` are given, a number is not finite, or the times go backwards,
            span no time, or repeat so that a demand would never apply.

    Examples:
        >>> from_array([150, 200, 250], dt=0.5).duration
        1.5
        >>> from_array([150, 250], times=[10, 14], interpolation="linear")(1)
        175.0
    """
    checks.choice("interpolation", interpolation, INTERPOLATIONS)
    demands = demand_rows(values)
    if dt is not None and times is None:
        dt = time_span("dt", dt)
        starts = np.arange(len(demands), dtype=np.float64) * dt
        return Table(starts, demands, len(demands) * dt, interpolation)
    if dt is not None or times is None:
        raise ValueError(
            "Pass exactly one of dt=, the seconds between rows, and times=, the time of each row.",
        )
    seconds = checks.finite("times", times, convert=True)
    if seconds.shape != (len(demands),):
        raise ValueError(
            f"times has shape {seconds.shape} for {len(demands)} values. Pass one time for each value.",
        )
    return timed_table(from_zero(seconds), demands, interpolation, lambda row: f"times[{row}]")


def from_zero(times: Floats) -> Floats:
    """Shift times to start at 0, less the rounding noise of a large offset such as a Unix time."""
    if times[0] == 0:
        return times
    shifted = times - times[0]
    noise = 2 * np.spacing(np.abs(times).max())
    rounded = shifted.round(int(-np.log10(noise)))
    return np.where(np.abs(rounded - shifted) <= noise, rounded, shifted)


def timed_table(
    times: Floats,
    values: Floats,
    interpolation: Interpolation,
    locate: Callable[[int], str],
) -> Table:
    """Make a table from times that start at 0. `locate` names a row in an error."""
    if not np.isfinite(times).all():
        row = int(np.argmin(np.isfinite(times)))
        raise ValueError(f"{locate(row)}: the time is too large. Correct it.")
    gaps = np.diff(times)
    if (gaps < 0).any():
        row = int(np.argmax(gaps < 0))
        raise ValueError(
            f"{locate(row + 1)}: time goes backwards, by {-gaps[row]:g} s. Sort the rows by time, or correct this one.",
        )
    if times[-1] == 0:
        raise ValueError(
            f"{locate(len(times) - 1)}: the rows span no time. Add a row at the time the profile ends.",
        )
    lost = _lost_rows(times, values, interpolation)
    if lost.size:
        fix = "Give each row its own time, or drop one of the two."
        if not _lost_rows(times, values, "linear").size:
            fix += " If the earlier is the last reading of a step, pass interpolation='linear'."
        raise ValueError(
            f"{locate(int(lost[0]) + 1)}: the time repeats, so the demand before it would never apply. {fix}",
        )
    return Table(times, values, times[-1], interpolation)


def _lost_rows(times: Floats, values: Floats, interpolation: Interpolation) -> NDArray[np.intp]:
    """Return the rows that last no time, and differ from the demands on both sides of that time."""
    rows = np.flatnonzero(np.diff(times) == 0)
    first = np.searchsorted(times, times[rows], side="left")
    after = np.searchsorted(times, times[rows], side="right") - 1
    before = first - 1 if interpolation == "hold" else first
    before = np.where(first > 0, before, after)  # Nothing comes before the start.
    demands = values.reshape(len(times), -1)
    noise = _NOISE * np.abs(demands).max(axis=0)
    differs = [(abs(demands[rows] - demands[side]) > noise).any(axis=1) for side in (before, after)]
    return rows[differs[0] & differs[1]]


def _edges(holds: Floats, count: int) -> Floats:
    """Return the time at which each of `count` steps starts, and that at which the last ends."""
    if holds.ndim == 0:
        return np.arange(count + 1) * holds
    totals = np.append(0.0, np.cumsum(holds))
    # What a long sum loses to rounding would move late edges past the tolerance.
    drift = np.append(0.0, np.cumsum(holds - np.diff(totals)))
    return totals + drift


def time_span(name: str, value: ArrayLike) -> float:
    """Check a length of time in seconds, and return it as a float."""
    array = checks.finite(name, value, convert=True)
    if array.ndim or array <= 0:
        raise ValueError(f"{name} must be one positive number of seconds, not {short_repr(value)}.")
    return float(array)


def interval(name: str, value: ArrayLike, hint: str = "") -> tuple[float, float]:
    """Check an ordered pair of numbers, and return it as floats. `hint` ends the error's message."""
    array = checks.finite(name, value, convert=True)
    if array.size != 2 or array.flat[0] > array.flat[1]:
        raise ValueError(f"{name} must be (low, high) with low <= high, not {short_repr(value)}. {hint}".strip())
    return float(array.flat[0]), float(array.flat[1])


def demand_rows(values: ArrayLike) -> Floats:
    """Check demands, and return them shaped (rows,) for one reference, or (rows, references) for several."""
    array = checks.finite("values", values, convert=True)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"values has shape {array.shape}. Pass at least one demand, shaped (rows,) or (rows, references).",
        )
    if array.shape[1:] == (1,):
        return array[:, 0]
    return array


def per_reference(**arguments: ArrayLike) -> Floats:
    """Return one row of demands for each argument, which is a number or has one for each reference."""
    arrays = [checks.finite(name, value, convert=True) for name, value in arguments.items()]
    sizes = {array.size for array in arrays}
    if 0 in sizes or len(sizes - {1}) > 1 or any(array.ndim > 1 for array in arrays):
        named = zip(arguments, arrays, strict=True)
        shapes = " and ".join(f"{name} has shape {array.shape}" for name, array in named)
        raise ValueError(f"{shapes}. Pass for each a number, or one number for each reference.")
    return demand_rows(np.stack(np.broadcast_arrays(*arrays)))
