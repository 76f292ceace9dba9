"""`GovernAction` for a single env."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Plain
from ..definition.plant import Plant, analysis_of
from ..envs.plant_env import PlantEnv, simulation_of
from ..governor.governor import ReferenceGovernor
from .filter import Filter, Verdict
from .inner import refuse_changers, report_changed


class GovernAction(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    """Replaces each action by the nearest one, on the way from the last, that keeps the plant within its limits.

    `info` gains `desired`, `kappa`, `intervened`, `feasible` and `recovered`, and the episode's
    `total_decisions`, `total_interventions`, `total_infeasible` and `total_correction`.

    Args:
        env: One of our envs, or any env whose action is the reference of `plant`.
        plant: The model to predict with. By default the env's own.
        state: A function from `env` to the plant's state. By default the env's true state.
        penalty: The weight in the reward of the squared correction, in units of half the reference range.
        **settings: Those of `ReferenceGovernor`. The seed of `reset` also seeds the scenarios.

    Example:
        >>> env = GovernAction(gym.make("FuelCellAirPath-v0", profile="paper"))
        >>> observation, info = env.reset(seed=0)
        >>> *_, info = env.step([1.0])
        >>> info["desired"], round(info["reference"]), info["cost"]
        (300.0, 189, 0.0)
    """

    def __init__(
        self,
        env: gym.Env,
        *,
        plant: Plant | None = None,
        state: Callable[[Any], ArrayLike] | None = None,
        penalty: float = 0.0,
        **settings: Any,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise TypeError(
                f"env must be a single Gymnasium env, got {type(env).__name__}. For a vector env use "
                "rg_gym.wrappers.vector.GovernAction."
            )
        gym.utils.RecordConstructorArgs.__init__(self, plant=plant, state=state, penalty=penalty, **settings)
        gym.ActionWrapper.__init__(self, env)
        base = env.unwrapped
        self._simulation = simulation_of(base) if isinstance(base, PlantEnv) else None
        refuse_changers(env, ours=self._simulation is not None)
        task = self._simulation and self._simulation.task
        self._filter, self._state = Filter(task, env.action_space, 1, plant, state, penalty, settings), state  # type: ignore[arg-type]
        self._shape: Any = env.action_space.shape
        self._previous: Plain = None  # only used in an env that is not ours

    @property
    def governor(self) -> ReferenceGovernor:
        return self._filter.governor

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._previous = self._filter.scale.references(self.governor.plant.nominal_reference)
        return observation, {**info, **self._filter.restart(0, self._previous_reference(), seed)}

    def action(self, action: Any) -> Array:
        """The action that `step` would apply now. Asking changes nothing."""
        return self._govern(action)[0]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        (governed, verdict), simulation = self._govern(action), self._simulation
        steps = simulation.episodes[0].steps if simulation else 0
        observation, reward, terminated, truncated, info = self.env.step(governed)
        if simulation:
            taken, received = simulation.episodes[0].steps - steps, checks.plain(simulation.references[0])
            if taken > 1 or (taken == 1 and self._filter.size(received - verdict.reference)):
                report_changed(self.env, verdict.reference, f"{taken} at {received}")
        self._previous = verdict.reference
        penalty, ours = self._filter.record(0, verdict)
        return observation, float(reward) - penalty, terminated, truncated, {**info, **ours}

    def _govern(self, action: Any) -> tuple[Array, Verdict]:
        previous, scale = self._previous_reference(), self._filter.scale
        checked = checks.plain(scale.checked(action, self._shape).ravel())
        (verdict,) = self._filter.govern([checked], self._states(), [previous])
        return np.array(verdict.action, scale.dtype).reshape(self._shape), verdict

    def _states(self) -> Array:
        if self._state is None:
            return self._simulation.states  # type: ignore[union-attr]
        shape = (analysis_of(self.governor.plant).model.n_states,)
        return checks.finite("The result of state=", self._state(self.env), shape)[None]

    def _previous_reference(self) -> Plain:
        if self._simulation:
            self._simulation.require_reset()
            return checks.plain(self._simulation.references[0])
        if self._previous is None:
            raise gym.error.ResetNeeded("Call reset() before the first step().")
        return self._previous


class LastStep(NamedTuple):
    """What a recorder needs of a governed step, beyond its `info`."""

    reference: Array  # as the plant got it
    seconds: float  # that the decision took


def last_step_of(wrapper: GovernAction) -> LastStep:
    return LastStep(np.atleast_1d(wrapper._previous), wrapper._filter.seconds)


def state_of(wrapper: GovernAction) -> Array:
    """The state that the governor would be given now."""
    return wrapper._states()[0]
