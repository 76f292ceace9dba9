"""What an agent deals with: its scaled actions, its observations and its reward."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, GovernorWarning, Plain
from ..definition.plant import Plant, analysis_of
from ..profiles import Profile
from ..tracing.symbols import Value
from ..tracing.trace import TraceError, trace

_FAR_OUTSIDE = 10.0  # no exploring policy gets this far beyond [-1, 1]

OBSERVED_RANGE = 10.0  # scaled observations are clipped here, so that their space is bounded

_SAMPLES = 256  # of each kind, in the search for an own reward's worst value
_COMPARED = 8  # points at which its program is compared with the function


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

    dtype: np.dtype = np.dtype(np.float32)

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
        """The references, in physical units, that actions stand for."""
        if self._normalize:
            return self._middle + self._half * actions
        return actions

    def actions(self, references: Plain) -> Plain:
        """The actions that stand for references."""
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
            GovernorWarning,
            stacklevel=4,
        )
        self._has_warned = True


class Observer:
    """Scales and clips the signals that an agent sees, on numbers and on symbols alike."""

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


RewardFunction = Callable[[Mapping[str, Value], Array, Array], ArrayLike]


class TrackingReward:
    """Minus the squared tracking error, in units of half the reference range."""

    def __init__(self, plant: Plant) -> None:
        self._model = analysis_of(plant).model
        _, self._half = middle_and_half(self._model.low, self._model.high)

    def of(self, outputs: Sequence[Value], reference: Sequence[Value], demand: Sequence[Value]) -> Value:
        triples = zip(reference, demand, self._half.tolist(), strict=True)
        return -sum(((applied - wanted) / half) ** 2 for applied, wanted, half in triples)

    def worst(self, profile: Profile) -> float:
        """The lowest reward that a step of this profile can earn."""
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
            raise TraceError("`reward` must return one number. Add its terms up, with np.sum for an array.")
        self._program = traced.program
        rewards = self._program(samples)
        # Never above zero: steps that were not taken earn nothing.
        self._worst = float(rewards[np.isfinite(rewards)].min(initial=0.0))

    def of(self, outputs: Sequence[Value], reference: Sequence[Value], demand: Sequence[Value]) -> Value:
        return self._program.run([*outputs, *reference, *demand])[0]

    def worst(self, profile: Profile) -> float:
        """The lowest reward that was found at sample points within the limits."""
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
    for constraint in model.constraints:
        ends = output_low if constraint.sign > 0 else output_high
        ends[model.output_names.index(constraint.name)] = constraint.bound
    lowest, highest = profile.bounds
    low = np.hstack([output_low, model.low, lowest])
    high = np.hstack([output_high, model.high, highest])
    shares = np.random.default_rng(0).random((_SAMPLES, low.size))
    return low + (high - low) * np.vstack([shares, shares.round()])
