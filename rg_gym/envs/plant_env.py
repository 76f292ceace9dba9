"""`PlantEnv`: follow a demand with a plant's reference."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from .. import checks, profiles
from ..checks import Array
from ..definition.plant import Plant, analysis_of, undisturbed
from .simulation import Simulation
from .task import Task

ProfileLike = profiles.Profile | str | os.PathLike[str] | None
_EVERY_ROW = slice(None)

# The envs of one plant share the work of preparing it.
_undisturbed = functools.lru_cache(maxsize=16)(undisturbed)


class PlantEnv(gym.Env[Array, Array]):
    """An env whose action is the reference to apply for one plant step.

    The observation is the state, the reference now applied, and the demand now and at each preview time.
    The reward is minus the squared tracking error, in units of half the reference range.

    Args:
        plant: The plant to simulate, in float64 and with its nominal parameters.
        profile: A profile, a built-in name or the path of a CSV file. Files count in seconds, so `plant.dt` should.
            By default, random steps over the admissible steady range for 16 horizons.
        disturbance: Whether the plant's disturbance acts. If not, a governor expects none either.
        normalize: Whether actions and observations are scaled to about [-1, 1].
        render_mode: "rgb_array", "human" or None.
        preview: How far ahead the observation shows the demand. By default 0.2, 0.4, 0.8 and 1.6 horizons.
        scale: For each state, the distance from its nominal value that is observed as 1. By default, the
            farthest that it strays in step responses.

    Example:
        >>> import rg_gym
        >>> env = PlantEnv(rg_gym.plants.stirred_tank(), profile=rg_gym.profiles.steps([300.0], 1.0))
        >>> observation, info = env.reset(seed=0)
        >>> round(info["temperature"], 1)
        324.5
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": 30}  # noqa: RUF012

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
    ) -> None:
        if not isinstance(plant, Plant):
            raise TypeError(f"plant must be an rg_gym.Plant, got {plant!r:.100}.")
        model, horizon = analysis_of(plant).model, plant.horizon * plant.dt
        self.render_mode = checks.choice("render_mode", render_mode, [None, *self.metadata["render_modes"]])
        self.metadata = {**self.metadata, "render_fps": round(1 / plant.dt, 9)}
        if profile is None:
            profile = profiles.random_steps(*plant.steady_range, (1.5 * horizon, 4 * horizon), 16 * horizon)
        ahead = checks.finite("preview", horizon * np.array([0.2, 0.4, 0.8, 1.6]) if preview is None else preview)
        sizes = analysis_of(plant).state_scale if scale is None else checks.finite("scale", scale, (model.n_states,))
        if ahead.ndim != 1 or (ahead <= 0).any() or (sizes <= 0).any():
            raise ValueError(f"preview and scale must be lists of positive numbers, got {ahead} and {sizes}.")

        self._task = Task(
            plant if checks.flag("disturbance", disturbance) else _undisturbed(plant),
            profile if isinstance(profile, profiles.Profile) else profiles.load(profile, plant.steady_range),
            checks.flag("normalize", normalize),
            ahead.tolist(),
            sizes,
        )
        self._simulation = Simulation(self._task, 1)
        self.action_space, self.observation_space = self._simulation.scale.space(), self._task.observation_space()
        self._view = None if render_mode is None else self._new_view()

    @property
    def plant(self) -> Plant:
        return self._task.plant

    @property
    def state(self) -> Array:
        """A copy of the plant's state, in float64. It can be assigned to."""
        return self._simulation.states[0].copy()

    @state.setter
    def state(self, state: ArrayLike) -> None:
        self._simulation.states[0] = checks.finite("state", state, self._simulation.states[0].shape)

    @property
    def reference(self) -> Any:
        """The reference last applied, in physical units. It can be assigned to."""
        return checks.plain(self._simulation.references[0])

    @reference.setter
    def reference(self, reference: ArrayLike) -> None:
        self._simulation.references[0] = self._simulation.checked_reference(reference)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start at the admissible steady state nearest the first demand, or at the options' "state" and "reference"."""
        start = self._simulation.start_point(options)
        super().reset(seed=seed)
        self._simulation.reset(0, self.np_random, *start)
        if self._view:
            self._view.follow(self._simulation, 0)
        return self._simulation.observations()[0], self._simulation.info(0)

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        simulation = self._simulation
        simulation.require_reset()
        simulation.step(simulation.scale.checked(action, simulation.references.shape[1:])[None], (0,), _EVERY_ROW)
        if self._view:
            self._view.follow(simulation, 0)
        episode, info = simulation.episodes[0], simulation.info(0)
        truncated = episode.steps >= episode.length
        return simulation.observations()[0], simulation.results.item(-3), info["diverged"], truncated, info

    def render(self) -> Any:
        if self._view is None:
            gym.logger.warn('render() draws nothing unless the env is made with render_mode="rgb_array" or "human".')
            return None
        self._simulation.require_reset()
        return self._view.frame()

    def close(self) -> None:
        if self._view:
            self._view.close()

    def _operating_point(self) -> tuple[Array, Array]:
        """For a vector wrapper, in one message between processes."""
        return self._simulation.states[0], self._simulation.references[0]

    def _new_view(self) -> Any:
        from .rendering import View

        return View(self.plant, self.render_mode == "human", self.metadata["render_fps"])


class Progress(NamedTuple):
    """Where an episode stands."""

    steps: int
    length: int
    info: dict[str, Any]  # of the last plant step, as no wrapper has changed it


def simulation_of(env: PlantEnv) -> Simulation:
    """For the wrappers, which govern from its states."""
    return env._simulation


def progress_of(env: PlantEnv) -> Progress:
    episode = env._simulation.episodes[0]
    return Progress(episode.steps, episode.length, env._simulation.info(0))


def demanded_action(env: PlantEnv) -> Array:
    """The action that follows the demand at the step about to be taken."""
    model = analysis_of(env.plant).model
    return env._simulation.scale.actions(env._simulation.episodes[0].demand().clip(model.low, model.high))
