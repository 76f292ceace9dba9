"""The tracking task on a plant: its demand, observation, reward and step, as one program for all envs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from .. import checks
from ..checks import Array
from ..definition.plant import Plant, analysis_of, open_model_of
from ..profiles import Profile
from ..tracing.program import Program
from ..tracing.symbols import Value, symbols
from .columns import SCALAR, Status, StepInputs, Taped, columns_of, flatten, split, width_of
from .drivers import Course, make_drivers
from .observation import Observer
from .reward import OwnReward, RewardFunction, TrackingReward

_DIVERGED = 1e6  # times a state's usual size

# What the env and the governor put into `info`, beside the outputs.
INFO_KEYS = (
    *("reference", "demand", "cost", "diverged", "total_violations"),
    *("desired", "kappa", "intervened", "feasible", "recovered"),
    *("total_decisions", "total_interventions", "total_infeasible", "total_correction"),
    *("episode", "final_obs", "final_info", "terminal_observation"),
)


def steps_of(profile: Profile, dt: float) -> int:
    """The length of an episode. A duration that a rounding puts past a whole step adds none."""
    return max(math.ceil(profile.duration / dt * (1 - 1e-12)), 1)


class Task:
    """`transition` maps a row of `StepInputs` to the next `Status`.

    Attributes:
        model: What is simulated. Its parameters are inputs, so that other values compile nothing.
        preview: How far ahead the demand is shown, starting with 0.
        status: The columns of a `Status`, as `taped` and `inputs` are those of the other records.
    """

    def __init__(
        self,
        plant: Plant,
        profile: Profile,
        *,
        normalize: bool,
        preview: Sequence[float],
        scale: Array,
        pace: float,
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
        self._check_output_names()
        self._check_profile()
        self._check_randomize()

        self.drivers = make_drivers(self.model.measured, measured, plant.dt, profile.duration, pace)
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
        taped = Taped(
            noise=model.n_states,
            demands=model.n_references * len(self.preview),
            measured=len(model.measured),
        )
        inputs = StepInputs(status=width_of(status), taped=width_of(taped), reference=model.n_references)
        self.status = columns_of(status)
        self.taped = columns_of(taped)
        self.inputs = columns_of(inputs)
        self.taped_width = width_of(taped)
        self._input_width = width_of(inputs)

    def _record_transition(self) -> Program:
        row = symbols(self._input_width)
        inputs = split(row, self.inputs)
        status = split(inputs.status, self.status)
        taped = split(inputs.taped, self.taped)
        return Program.record(row, flatten(self._step(status, taped, inputs.reference)))

    def _step(self, status: Status, taped: Taped, reference: list[Value]) -> Status:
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
        moved = [value + noise for value, noise in zip(model.step.run(before), taped.noise, strict=True)]
        after = point(moved)
        start_outputs = model.outputs.run(before)
        outputs = model.outputs.run(after)

        sound = self._is_sound(moved, outputs)
        within_limits = sound
        for margin in model.margins.run(before) + model.margins.run(after):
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
            next_demand=taped.demands[: model.n_references],
            next_measured=taped.measured,
            steps=steps,
            length=status.length,
            violations=status.violations + cost,
            worst_reward=worst,
            observation=self.observer.of_symbols(state + reference + taped.demands + taped.measured),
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

    def _check_output_names(self) -> None:
        for name in self.model.output_names:
            if name in INFO_KEYS or name.startswith("_"):
                raise ValueError(f"An output cannot be named {name!r} in an env, whose info uses that key. Rename it.")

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
            advice = "To rescale a file, use profiles.from_csv(path, map_to=plant.steady_range)."
            if (lowest < 0).any() and (highest <= 0).all() and (model.low >= 0).all():
                advice = (
                    "If the file counts discharge as negative, turn it over with profiles.from_csv(path, scale=-1)."
                )
            warnings.warn(
                f"The profile demands {checks.plain(lowest)} to {checks.plain(highest)}, outside the plant's "
                f"range of {low} to {high}. The reference stops at the edge, and the rest counts as tracking "
                f"error. {advice}",
                stacklevel=4,
            )

    def _check_randomize(self) -> None:
        if self.randomize and not analysis_of(self.plant).model.parameters:
            warnings.warn(
                "randomize=True has nothing to draw, since the plant declares no uncertainty. "
                "Make the plant with uncertainty={name: rg_gym.Uniform(...)}.",
                stacklevel=4,
            )
