"""The tracking task on a plant: one step as a program for all envs, its rows, and what drives its measured signals."""

from __future__ import annotations

import math
import numbers
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from .. import checks, profiles
from ..checks import Array, GovernorWarning
from ..definition.plant import Plant, analysis_of, open_model_of
from ..model.model import Model, Signal, checked_values
from ..profiles import Profile
from ..tracing.program import Program
from ..tracing.symbols import Value, symbols
from .spaces import Observer, OwnReward, RewardFunction, TrackingReward

SCALAR = None  # the size of a field that is one number, not a list

_MOST_CHECKED = 2**16  # steps of a profile that are looked at when the env is made; the rest as they come
_REST = (0.5, 2.0)  # between two moves of a wandering signal, in units of the plant's response time
_PACE_OF_WANDERING = 0.99  # of the rate, so that no rounding takes a step beyond it
_ROUNDING = 1e-9  # of the range: a profile at exactly the declared rate is not too fast

_DIVERGED = 1e6  # times a state's usual size

# What the env and the governor put into `info`, beside the outputs.
INFO_KEYS = (
    *("reference", "demand", "cost", "diverged", "total_violations"),
    *("desired", "kappa", "intervened", "limited_by", "feasible", "recovered"),
    *("total_decisions", "total_interventions", "total_infeasible", "total_correction"),
    *("episode", "final_obs", "final_info", "terminal_observation"),
)


class Status(NamedTuple):
    """All that is known of one env between two steps."""

    # What the next step starts from
    state: Value
    parameters: Value
    next_demand: Value
    next_measured: Value
    steps: Value
    length: Value
    violations: Value
    worst_reward: Value  # what a diverged episode is charged for each step not taken
    observation: Value
    # What the last step did
    reference: Value
    demand: Value
    start_outputs: Value
    outputs: Value
    reward: Value
    cost: Value
    diverged: Value


class ExogenousInputs(NamedTuple):
    """What is prepared ahead for one step."""

    noise: Value
    demands: Value  # after the step, and at each preview time from then
    measured: Value  # after the step


class StepInputs(NamedTuple):
    """One row of all that a step is computed from."""

    status: Value
    exogenous: Value
    reference: Value


Record = TypeVar("Record", Status, ExogenousInputs, StepInputs)


def width_of(sizes: Sequence[int | None]) -> int:
    """The length of a row whose fields have these sizes."""
    return sum(1 if size is SCALAR else size for size in sizes)


def columns_of(sizes: Record) -> Record:
    """A slice for each list, and an index for each number."""
    columns: list[int | slice] = []
    start = 0
    for size in sizes:
        if size is SCALAR:
            columns.append(start)
            start += 1
        else:
            columns.append(slice(start, start + size))
            start += size
    return type(sizes)(*columns)


def split(row: Sequence[Value] | Array, columns: Record) -> Record:
    """A row as a record."""
    return type(columns)(*(row[column] for column in columns))


def flatten(record: Record) -> list[Value]:
    """A record as a row."""
    row: list[Value] = []
    for field in record:
        if isinstance(field, list):
            row.extend(field)
        else:
            row.append(field)
    return row


Course = Profile | str | os.PathLike[str] | float


class SignalSource:
    """Gives one measured signal its course in each episode."""

    def __init__(self, signal: Signal, course: Course | None, dt: float, duration: float, response_time: float) -> None:
        self._signal = signal
        self._dt = dt
        self._duration = duration
        self._response_time = response_time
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
                GovernorWarning,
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
        n_moves = int(self._duration / (min(_REST) * self._response_time)) + 1
        levels = np.append(signal.nominal, generator.uniform(signal.low, signal.high, n_moves))
        rests = generator.uniform(*_REST, n_moves) * self._response_time
        moves = np.abs(np.diff(levels)) / (_PACE_OF_WANDERING * signal.rate) + self._dt
        times = np.cumsum(np.append(0.0, np.column_stack([rests, moves])))
        return profiles.from_array(levels.repeat(2)[:-1], times=times, interpolation="linear")


def make_sources(
    signals: Sequence[Signal], given: object, dt: float, duration: float, response_time: float
) -> list[SignalSource]:
    """A source for each of a plant's measured signals, from the env's `measured=`."""
    if given is None:
        given = {}
    if not isinstance(given, Mapping):
        raise ValueError(f"measured must be a dict from a signal's name to its profile, got {given!r:.100}.")
    checks.known("measured signal", given, [signal.name for signal in signals])
    return [SignalSource(signal, given.get(signal.name), dt, duration, response_time) for signal in signals]


def check_output_names(model: Model) -> None:
    """Refuse an output that cannot have a key of its own in `info`."""
    for name in model.output_names:
        if name in INFO_KEYS or name.startswith("_"):
            raise ValueError(f"An output cannot be named {name!r} in an env, whose info uses that key. Rename it.")


def steps_of(profile: Profile, dt: float) -> int:
    """The length of an episode. A duration that a rounding puts past a whole step adds none."""
    return max(math.ceil(profile.duration / dt * (1 - 1e-12)), 1)


class Task:
    """What the episodes of an env have in common. Its `transition` maps a row of `StepInputs` to the next `Status`.

    Attributes:
        model: What is simulated. Its parameters are inputs, so that other values compile nothing.
        preview: How far ahead the demand is shown, starting with 0.
        status: The columns of a `Status`, as `exogenous` and `inputs` are those of the other records.
    """

    def __init__(
        self,
        plant: Plant,
        profile: Profile,
        *,
        normalize: bool,
        preview: Sequence[float],
        scale: Array,
        response_time: float,
        measured: Mapping[str, Course] | None,
        randomize: bool,
        reward: RewardFunction | None,
    ) -> None:
        self.plant = plant
        self.model = open_model_of(plant) or analysis_of(plant).model
        self.profile = profile
        self.normalize = normalize
        self.randomize = randomize
        self.preview = np.array([0.0, *preview])
        check_output_names(self.model)
        self._check_profile()
        self._check_randomize()

        self.sources = make_sources(self.model.measured, measured, plant.dt, profile.duration, response_time)
        self.observer = Observer(plant, scale, len(self.preview), normalize)
        self.reward = TrackingReward(plant) if reward is None else OwnReward(reward, plant, profile)
        self._largest_state = _DIVERGED * np.maximum(np.maximum(scale, np.abs(plant.nominal_state)), 1.0)
        self._lay_out()
        self.transition = self._record_transition()

    def __deepcopy__(self, memo: object) -> Task:
        return self

    def same_as(self, other: Task) -> bool:
        """Whether one governor can serve both."""
        same_plant = analysis_of(self.plant).model.fingerprint == analysis_of(other.plant).model.fingerprint
        return same_plant and self.normalize == other.normalize

    def _lay_out(self) -> None:
        model = self.model
        status = Status(
            state=model.n_states,
            parameters=len(model.parameters),
            next_demand=model.n_references,
            next_measured=len(model.measured),
            steps=SCALAR,
            length=SCALAR,
            violations=SCALAR,
            worst_reward=SCALAR,
            observation=self.observer.size,
            reference=model.n_references,
            demand=model.n_references,
            start_outputs=len(model.output_names),
            outputs=len(model.output_names),
            reward=SCALAR,
            cost=SCALAR,
            diverged=SCALAR,
        )
        exogenous = ExogenousInputs(
            noise=model.n_states,
            demands=model.n_references * len(self.preview),
            measured=len(model.measured),
        )
        inputs = StepInputs(status=width_of(status), exogenous=width_of(exogenous), reference=model.n_references)
        self.status = columns_of(status)
        self.exogenous = columns_of(exogenous)
        self.inputs = columns_of(inputs)
        self.exogenous_width = width_of(exogenous)
        self._input_width = width_of(inputs)

    def _record_transition(self) -> Program:
        row = symbols(self._input_width)
        inputs = split(row, self.inputs)
        status = split(inputs.status, self.status)
        exogenous = split(inputs.exogenous, self.exogenous)
        return Program.record(row, flatten(self._step(status, exogenous, inputs.reference)))

    def _step(self, status: Status, exogenous: ExogenousInputs, reference: list[Value]) -> Status:
        """One step on symbols: move the plant, judge both ends of the step, reward it and observe."""
        model = self.model

        def point(state: list[Value]) -> list[Value]:
            # The signals keep the values that the governor was given, at both ends of the step.
            return model.point(
                state=state,
                reference=reference,
                parameters=status.parameters,
                measured=status.next_measured,
            )

        before = point(status.state)
        moved = [value + noise for value, noise in zip(model.step.run(before), exogenous.noise, strict=True)]
        after = point(moved)
        start_outputs = model.outputs.run(before)
        outputs = model.outputs.run(after)

        sound = self._is_sound(moved, outputs)
        within_limits = sound
        from_start = model.least_margins if model.between_samples else model.margins
        for margin in from_start.run(before) + model.margins.run(after):
            within_limits = within_limits & (margin >= 0) & (margin < math.inf)
        cost = np.where(within_limits, 0.0, 1.0)

        # A model that diverges stays at its last sound state.
        state = [np.where(sound, new, old) for new, old in zip(moved, status.state, strict=True)]
        outputs = [np.where(sound, new, old) for new, old in zip(outputs, start_outputs, strict=True)]

        # It is charged the worst for each step not taken, so that ending early never pays.
        steps = status.steps + 1
        reward = self.reward.of(outputs, reference, status.next_demand)
        worst = self.reward.worst_after(status.worst_reward, reward)
        charged = reward + worst * np.maximum(status.length - steps, 0.0)

        return Status(
            state=state,
            parameters=status.parameters,
            next_demand=exogenous.demands[: model.n_references],
            next_measured=exogenous.measured,
            steps=steps,
            length=status.length,
            violations=status.violations + cost,
            worst_reward=worst,
            observation=self.observer.of_symbols(state + reference + exogenous.demands + exogenous.measured),
            reference=reference,
            demand=status.next_demand,
            start_outputs=start_outputs,
            outputs=outputs,
            reward=np.where(sound, reward, charged),
            cost=cost,
            diverged=np.where(sound, 0.0, 1.0),
        )

    def _is_sound(self, state: list[Value], outputs: list[Value]) -> Value:
        sound: Value = True
        for value, largest in zip(state, self._largest_state.tolist(), strict=True):
            sound = sound & (abs(value) < largest)
        for value in outputs:
            sound = sound & (abs(value) < math.inf)
        return sound

    def _check_profile(self) -> None:
        model = self.model
        lowest, highest = map(np.atleast_1d, self.profile.bounds)
        if lowest.shape != model.low.shape:
            raise ValueError(
                f"The profile has {lowest.size} demand(s) at a time, but the plant has "
                f"{model.n_references} reference(s). Give the profile one column for each reference."
            )
        if (lowest < model.low).any() or (highest > model.high).any():
            low, high = self.plant.reference_range
            advice = (
                "To rescale a file, read it with map_to=(low, high). In Python, profiles.from_csv takes that option, "
                "and plant.steady_range is a good range."
            )
            if (lowest < 0).any() and (highest <= 0).all() and (model.low >= 0).all():
                advice = (
                    "If the file counts discharge as negative, turn it over with scale=-1. "
                    "In Python, profiles.from_csv takes that option."
                )
            warnings.warn(
                f"The profile demands {checks.plain(lowest)} to {checks.plain(highest)}, outside the plant's "
                f"range of {low} to {high}. The reference stops at the edge, and the rest counts as tracking "
                f"error. {advice}",
                GovernorWarning,
                stacklevel=4,
            )

    def _check_randomize(self) -> None:
        if self.randomize and not analysis_of(self.plant).model.parameters:
            warnings.warn(
                "randomize=True has nothing to draw, since the plant declares no uncertainty. "
                "Make the plant with uncertainty={name: rg_gym.Uniform(...)}.",
                GovernorWarning,
                stacklevel=4,
            )
