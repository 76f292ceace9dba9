"""`GovernAction` for a single env."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike

from ..envs.plant_env import PlantEnv
from ..governor.governor import ReferenceGovernor
from ..model import checks
from ..model.checks import Array
from ..model.plant import Plant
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
        self._simulation = base._simulation if isinstance(base, PlantEnv) else None
        refuse_changers(env, ours=self._simulation is not None)
        task = self._simulation and self._simulation.task
        self._filter, self._state = Filter(task, env.action_space, 1, plant, state, penalty, settings), state  # type: ignore[arg-type]
        self._previous: Array | None = None  # only for an env that is not ours

    @property
    def governor(self) -> ReferenceGovernor:
        return self._filter.governor

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._previous = self._filter.scale.references(self.governor.plant._model.nominal_reference[None])
        return observation, {**info, **self._filter.restart(0, self._previous_reference()[0], seed)}

    def action(self, action: Any) -> Array:
        """The action that `step` would apply now. Asking changes nothing."""
        return self._govern(action).actions.reshape(self.env.action_space.shape)  # type: ignore[arg-type]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        verdict, simulation = self._govern(action), self._simulation
        steps = simulation.episodes[0].steps if simulation else 0
        observation, reward, terminated, truncated, info = self.env.step(
            verdict.actions.reshape(self.env.action_space.shape)
        )  # type: ignore[arg-type]
        if simulation:
            taken = simulation.episodes[0].steps - steps
            if taken > 1 or (taken == 1 and simulation.references.tobytes() != verdict.references.tobytes()):
                report_changed(self.env, verdict.references[0], f"{taken} at {simulation.references[0]}")
        self._previous = verdict.references
        penalty, ours = self._filter.record(verdict, 0)
        return observation, float(reward) - penalty, terminated, truncated, {**info, **ours}

    def _govern(self, action: Any) -> Verdict:
        previous = self._previous_reference()
        actions = self._filter.scale.checked(action, self.env.action_space.shape).reshape(1, -1)  # type: ignore[arg-type]
        return self._filter.govern(actions, self._states(), previous)

    def _states(self) -> Array:
        if self._state is None:
            return self._simulation.states  # type: ignore[union-attr]
        return checks.finite("The result of state=", self._state(self.env), (self.governor.plant._model.n_states,))[
            None
        ]

    def _previous_reference(self) -> Array:
        if self._simulation:
            self._simulation.require_reset()
            return self._simulation.references
        if self._previous is None:
            raise gym.error.ResetNeeded("Call reset() before the first step().")
        return self._previous
