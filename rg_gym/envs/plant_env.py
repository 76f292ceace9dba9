"""`PlantEnv`: follow a demand with a plant's reference."""

from __future__ import annotations

import os
import warnings
import weakref
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from .. import checks, profiles
from ..checks import Array, GovernorWarning, Plain
from ..definition.plant import Plant, analysis_of, undisturbed
from . import specs
from .simulation import Certified, Info, OperatingPoint, Simulation, StartRule, checked_references
from .spaces import RewardFunction
from .specs import FixedArguments, is_fixed, refuse_to_set
from .task import Course, Task

if TYPE_CHECKING:
    from .rendering import View

ProfileLike = profiles.Profile | str | os.PathLike[str] | None

ARGUMENTS = frozenset(
    ["profile", "disturbance", "normalize", "preview", "scale", "randomize", "reward", "constraints", "uncertainty"]
)

# Defaults, in units of the time in which the plant responds
_PREVIEW = np.array([0.2, 0.4, 0.8, 1.6])
_HOLD = (1.5, 4.0)
_DURATION = 16

# The envs of one plant share the work of preparing its quiet twin, which is dropped along with the plant.
_UNDISTURBED: weakref.WeakKeyDictionary[Plant, Plant] = weakref.WeakKeyDictionary()


class PlantEnv(FixedArguments, gym.Env[Array, Array]):
    """An env whose action is the reference to apply for one plant step.

    The observation is the state, the reference now applied, the demand now and at each preview time, and the
    measured signals. The reward is minus the squared tracking error, in units of half the reference range.

    Args:
        plant: The plant to simulate, in float64.
        profile: A profile, a built-in name or the path of a CSV file. Files count in seconds, so `plant.dt` should.
            By default, random steps over the admissible steady range for 16 horizons. For a plant that
            integrates, the time that it takes to reach a limit stands for the horizon, here and in `preview`.
        disturbance: Whether the plant's disturbance acts. If not, a governor expects none either.
        normalize: Whether actions and observations are scaled to about [-1, 1].
        render_mode: "rgb_array", "human" or None.
        preview: How far ahead the observation shows the demand. By default 0.2, 0.4, 0.8 and 1.6 horizons.
        scale: For each state, the distance from its nominal value that is observed as 1. By default, the
            farthest that it strays in step responses.
        measured: For the plant's measured signals, a number, a profile or a file each. One that is left out
            starts at its nominal value, and wanders over its range as fast as its `rate` allows.
        randomize: Whether each reset draws the plant's `uncertainty`. A governor is not told the draw.
        reward: A NumPy function `reward(outputs, reference, demand)`, in place of the tracking reward. It gets a
            dict of the outputs at the end of the step and two arrays, in physical units, and is traced once.

    Examples:
        >>> import rg_gym
        >>> env = PlantEnv(rg_gym.plants.stirred_tank(), profile=rg_gym.profiles.steps([300.0], 1.0))
        >>> observation, info = env.reset(seed=0)
        >>> round(info["temperature"], 1)
        324.5
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": 30}  # noqa: RUF012
    _FIXED = ARGUMENTS | {"penalty"}  # which needs a governor
    _spec: EnvSpec | None = None
    _view: View | None = None
    _render_mode: str | None = None

    def __init__(
        self,
        plant: Plant,
        profile: ProfileLike = None,
        disturbance: bool = True,
        normalize: bool = True,
        render_mode: str | None = None,
        *,
        preview: Sequence[float] | None = None,
        scale: ArrayLike | None = None,
        measured: Mapping[str, Course] | None = None,
        randomize: bool = False,
        reward: RewardFunction | None = None,
    ) -> None:
        if not isinstance(plant, Plant):
            raise TypeError(f"plant must be an rg_gym.Plant, got {plant!r:.100}.")
        analysis = analysis_of(plant)
        response_time = analysis.response_steps * plant.dt
        ahead = checks.finite("preview", response_time * _PREVIEW if preview is None else preview)
        sizes = checks.finite("scale", analysis.state_scale if scale is None else scale, (analysis.model.n_states,))
        if ahead.ndim != 1 or (ahead <= 0).any() or (sizes <= 0).any():
            raise ValueError(f"preview and scale must be lists of positive numbers, got {ahead} and {sizes}.")

        self._task = Task(
            plant if checks.flag("disturbance", disturbance) else _undisturbed(plant),
            _as_profile(profile, plant, response_time),
            normalize=checks.flag("normalize", normalize),
            preview=ahead.tolist(),
            scale=sizes,
            response_time=response_time,
            measured=measured,
            randomize=checks.flag("randomize", randomize),
            reward=reward,
        )
        self._simulation = Simulation(self._task, 1)
        self._start_rules: list[StartRule] = []
        self.action_space = self._simulation.scale.space()
        self.observation_space = self._task.observer.space()
        self.metadata = {**self.metadata, "render_fps": round(1 / plant.dt, 9)}
        self.render_mode = render_mode

    @property
    def plant(self) -> Plant:
        """The plant that is simulated."""
        return self._task.plant

    @property
    def state(self) -> Array:
        """A copy of the plant's state, in float64. It can be assigned to."""
        return self._simulation.states[0].copy()

    @state.setter
    def state(self, state: ArrayLike) -> None:
        self._simulation.states[0] = checks.finite("state", state, (self._task.model.n_states,))

    @property
    def reference(self) -> Plain:
        """The reference last applied, in physical units. It can be assigned to."""
        return checks.plain(self._simulation.references[0])

    @reference.setter
    def reference(self, reference: ArrayLike) -> None:
        self._simulation.references[0] = checked_references(self.plant, reference)

    @property
    def measured(self) -> dict[str, float]:
        """The value of each measured signal during the step about to be taken."""
        return {name: values.item() for name, values in self._simulation.measured().items()}

    @property
    def parameters(self) -> dict[str, float]:
        """The plant's parameters in this episode."""
        return {name: values.item() for name, values in self._simulation.parameters().items()}

    @property
    def render_mode(self) -> str | None:
        """ "rgb_array", "human" or None. It can be assigned to."""
        return self._render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self._render_mode = checks.choice("render_mode", mode, [None, *self.metadata["render_modes"]])
        if self._view:
            self._view.close()
        self._view = None
        if mode is not None and hasattr(self, "_simulation"):  # a subclass may set it before it calls __init__
            self._view = self._view_class()(self.plant, mode, self.metadata["render_fps"])
            if self._simulation.has_started:
                self._view.follow(self._simulation, 0)

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of how the env was made, or None if `gym.make` did not make it."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = specs.adopted(spec)
        specs.warn_if_unreachable(specs.time_limit_of_make(), self._task)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        """Start at the admissible steady state nearest the first demand. A governor also leaves room for its reserve.

        Args:
            seed: Seeds all that is random, in this episode and the following ones.
            options: A "state" and a "reference" to start from, and "parameters": a dict of values for this episode.

        Returns:
            The first observation, and an `info` with the same keys as that of a step.

        Raises:
            ValueError: An option is unknown or out of range, or the plant has no steady state to start from.
        """
        simulation = self._simulation
        start = simulation.starter.checked(options)
        super().reset(seed=seed)
        simulation.reset({0: self.np_random}, start)
        if self._view:
            self._view.follow(simulation, 0)
        return simulation.observation(0), simulation.outcome(0).info

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, Info]:
        """Apply a reference for one sample time.

        Args:
            action: The reference, shape `(n_references,)`: in [-1, 1] if `normalize`, and otherwise in physical units.
                One outside the range is clipped.

        Returns:
            The observation, the reward, whether the model diverged, whether the profile has ended, and `info`. That
            holds `reference`, `demand`, each output, `cost`, `diverged` and `total_violations`, in physical units.

        Raises:
            ValueError: The action has a wrong shape or is not finite. Nothing has then changed.
            gymnasium.error.ResetNeeded: No episode has begun.
        """
        simulation = self._simulation
        simulation.require_reset()
        simulation.step_one(action)
        if self._view:
            self._view.follow(simulation, 0)
        return simulation.observation(0), *simulation.outcome(0)

    def render(self) -> Any:
        """Draw the recent references, and each limited output against its limit.

        Returns:
            Under "rgb_array", an image of shape `(height, width, 3)`. Otherwise None, since a window draws itself.
        """
        if self._view is None:
            warn_of_no_render_mode()
            return None
        self._simulation.require_reset("render()")
        return self._view.frame()

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._view:
            self._view.close()

    def set_wrapper_attr(self, name: str, value: object, *, force: bool = True) -> bool:
        """As Gymnasium's, but an argument that only counts when the env is made raises an `AttributeError`."""
        if is_fixed(self, name):  # or the outermost wrapper would store it
            refuse_to_set(self, name)
        return super().set_wrapper_attr(name, value, force=force)

    @staticmethod
    def _view_class() -> type[View]:
        from .rendering import View  # Matplotlib is slow to import

        return View

    # A governor around a SyncVectorEnv or AsyncVectorEnv reaches these by name.

    def _keep_start_rule(self, rule: StartRule) -> int:
        self._start_rules.append(rule)
        return len(self._start_rules) - 1

    def _use_start_rule(self, number: int | None) -> None:
        self._simulation.starter.rule = None if number is None else self._start_rules[number]

    def _operating_point(self) -> OperatingPoint:
        return self._simulation.operating_point()

    @property
    def _certified(self) -> Certified | None:
        return self._simulation.certified

    @_certified.setter
    def _certified(self, certified: Certified | None) -> None:
        self._simulation.certified = certified


def _undisturbed(plant: Plant) -> Plant:
    if plant not in _UNDISTURBED:
        _UNDISTURBED[plant] = undisturbed(plant)
    return _UNDISTURBED[plant]


def _as_profile(profile: ProfileLike, plant: Plant, response_time: float) -> profiles.Profile:
    """The `profile` argument as a profile. The default suits the range and the pace of the plant."""
    if isinstance(profile, profiles.Profile):
        return profile
    if profile is not None:
        return profiles.load(profile, plant.steady_range)
    shortest, longest = _HOLD
    return profiles.random_steps(
        *plant.steady_range, (shortest * response_time, longest * response_time), _DURATION * response_time
    )


def warn_of_no_render_mode() -> None:
    warnings.warn(
        'render() draws nothing unless the env is made with render_mode="rgb_array" or "human".',
        GovernorWarning,
        stacklevel=3,
    )


class Progress(NamedTuple):
    """Where an episode stands."""

    steps: int
    length: int
    info: Info  # of the last plant step, as no wrapper has changed it
    start_outputs: Array  # at the start of that step, under the episode's parameters and measured signals


def simulation_of(env: PlantEnv) -> Simulation:
    """For the wrappers, which govern from its states."""
    return env._simulation


def progress_of(env: PlantEnv) -> Progress:
    """Where the episode of an env stands, whatever its wrappers report."""
    simulation = env._simulation
    row = simulation.status[0]
    columns = simulation.columns
    return Progress(
        steps=int(row[columns.steps]),
        length=int(row[columns.length]),
        info=simulation.outcome(0).info,
        start_outputs=row[columns.start_outputs].copy(),
    )


def demanded_action(env: PlantEnv) -> Array:
    """The action that follows the demand at the step about to be taken."""
    simulation = env._simulation
    model = simulation.task.model
    demand = simulation.status[0, simulation.columns.next_demand]
    return simulation.scale.actions(demand.clip(model.low, model.high))
