"""`GovernAction` for a vector env."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorActionWrapper, VectorEnv
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..definition.plant import Plant, analysis_of
from ..envs.plant_env import PlantEnv
from ..envs.task import Task
from ..envs.vector import PlantVectorEnv, Seeds, masked, reset_mask, seed_list
from ..governor.governor import ReferenceGovernor
from .filter import Filter, Verdict
from .inner import refuse_changers, report_changed

__all__ = ["GovernAction"]


class GovernAction(VectorActionWrapper):
    """Governs all envs in one batched call, each exactly as `rg_gym.wrappers.GovernAction` would.

    It takes the same arguments. `state` gets the vector env, and returns a state in each row.

    Example:
        >>> envs = GovernAction(gym.make_vec("FuelCellAirPath-v0", num_envs=4))
        >>> observations, info = envs.reset(seed=0)
        >>> *_, info = envs.step(np.ones((4, 1)))
        >>> info["cost"].tolist()
        [0.0, 0.0, 0.0, 0.0]
    """

    def __init__(
        self,
        env: VectorEnv,
        *,
        plant: Plant | None = None,
        state: Callable[[Any], ArrayLike] | None = None,
        penalty: float = 0.0,
        **settings: Any,
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise TypeError(
                f"env must be a Gymnasium vector env, got {type(env).__name__}. For a single env use "
                "rg_gym.wrappers.GovernAction, and for Stable-Baselines3 rg_gym.sb3.make_vec_env."
            )
        self.env = env  # a wrapper that is refused below still gets closed when it is collected
        self._task = _common_task(env.unwrapped)
        refuse_changers(env, ours=self._task is not None)
        self._filter = Filter(self._task, env.single_action_space, env.num_envs, plant, state, penalty, settings)
        super().__init__(env)
        # The attribute first: the metadata of Gymnasium's vector envs can be shared among them.
        mode = getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._mode, self._state = AutoresetMode(mode), state
        self._ended, self._started = np.zeros(env.num_envs, bool), np.zeros(env.num_envs, bool)
        self._initial = self._filter.scale.references(analysis_of(self.governor.plant).model.nominal_reference)
        self._previous = np.tile(self._initial, (env.num_envs, 1))  # only for envs that are not ours

    @property
    def governor(self) -> ReferenceGovernor:
        return self._filter.governor

    def reset(self, *, seed: Seeds = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        seeds, mask = seed_list(seed, self.num_envs), reset_mask(options, self.num_envs)
        observations, info = self.env.reset(seed=seed, options=options)  # type: ignore[arg-type]
        self._ended[mask], self._started[mask] = False, True
        return observations, {**info, **self._batched(self._restart(mask, info, seeds))}

    def actions(self, actions: Any) -> Array:
        """The actions that `step` would apply now. Asking changes nothing."""
        return self._govern(actions)[0]

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        (governed, verdicts), waiting = self._govern(actions), self._ended
        observations, rewards, terminated, truncated, info = self.env.step(governed)
        ended, rewards, info = np.logical_or(terminated, truncated), np.array(rewards, float), dict(info)
        same_step = self._mode is AutoresetMode.SAME_STEP and ended.any()
        certified = np.reshape([verdict.reference for verdict in verdicts.values()], (-1, self._previous.shape[1]))
        if self._task:
            received = self._references(info)
            if same_step:
                received[ended] = self._references(info["final_info"])[ended]
            if (received[~waiting] != certified).any():
                report_changed(self.env, certified.ravel(), received[~waiting].ravel())

        ours, self._previous[~waiting] = {}, certified
        for env, verdict in verdicts.items():
            penalty, ours[env] = self._filter.record(env, verdict)
            rewards[env] -= penalty
        if same_step:
            last = self._batched({env: ours[env] for env in np.flatnonzero(ended).tolist()})
            info["final_info"] = {**info["final_info"], **last}
            ours |= self._restart(ended, info)
        elif self._mode is AutoresetMode.NEXT_STEP:
            ours |= self._restart(waiting, info)
        else:
            idle = np.flatnonzero(waiting).tolist()
            ours |= {env: self._filter.idle(env, checks.plain(self._previous[env])) for env in idle}
        self._ended = np.zeros_like(ended) if same_step else ended
        return observations, rewards, terminated, truncated, info | self._batched(ours)

    def _govern(self, actions: Any) -> tuple[Array, dict[int, Verdict]]:
        """All the actions to pass on, and the verdicts of the envs whose episodes have not ended."""
        if not self._started.all():
            raise gym.error.ResetNeeded("Call reset() on every env before the first step().")
        checked = self._filter.scale.checked(actions, self.env.action_space.shape).reshape(self.num_envs, -1)  # type: ignore[arg-type]
        base, states, previous = self.env.unwrapped, None, self._previous
        if isinstance(base, PlantVectorEnv):
            states, previous = base._simulation.states, base._simulation.references
        elif self._task:
            states, previous = map(np.array, zip(*base.call("_operating_point"), strict=True))  # type: ignore[attr-defined]
        if self._state:
            shape = (self.num_envs, analysis_of(self.governor.plant).model.n_states)
            states = checks.finite("The result of state=", self._state(self.env), shape)
        running, wanted = np.flatnonzero(~self._ended).tolist(), list(map(checks.plain, checked))
        verdicts = self._filter.govern(wanted, states, list(map(checks.plain, previous)), running)  # type: ignore[arg-type]
        governed = checked.astype(self._filter.scale.dtype)
        governed[running] = np.reshape([verdict.action for verdict in verdicts], (-1, checked.shape[1]))
        return governed.reshape(self.env.action_space.shape), dict(zip(running, verdicts, strict=True))  # type: ignore[arg-type]

    def _references(self, info: Mapping[str, Any]) -> Array:
        return np.array(info["reference"], float).reshape(self.num_envs, -1)

    def _restart(self, mask: Array, info: Mapping[str, Any], seeds: Any = None) -> dict[int, dict[str, Any]]:
        envs = np.flatnonzero(mask).tolist()
        if envs:
            self._previous[mask] = self._references(info)[mask] if self._task else self._initial
        return {env: self._filter.restart(env, checks.plain(self._previous[env]), seeds and seeds[env]) for env in envs}

    def _batched(self, infos: Mapping[int, Mapping[str, Any]]) -> dict[str, Any]:
        envs, mask, batched = list(infos), np.zeros(self.num_envs, bool), {}
        mask[envs] = True
        for key in infos[envs[0]] if envs else ():
            values = np.array([info[key] for info in infos.values()])
            batched[key] = np.zeros((self.num_envs, *values.shape[1:]), values.dtype)
            batched[key][envs] = values
        return masked(batched, mask)


def _common_task(base: Any) -> Task | None:
    """The task of all the sub-envs, if they are ours. Their wrappers are checked on the way."""
    if isinstance(base, PlantVectorEnv):
        return base._simulation.task
    if not isinstance(base, SyncVectorEnv | AsyncVectorEnv):
        return None
    if isinstance(base, SyncVectorEnv):
        samples = base.envs
    else:  # the wrappers in a worker cannot be seen from here, so look at a twin
        samples = [base.env_fns[0]()]
        samples[0].close()
    ours = all(isinstance(sample.unwrapped, PlantEnv) for sample in samples)
    for sample in samples:
        refuse_changers(sample, ours)
    tasks: Any = base.get_attr("_task") if ours else [None]
    if ours and not all(task.same_as(tasks[0]) for task in tasks):
        raise ValueError("The envs differ in plant or in normalize, so one governor cannot serve all. Wrap each alone.")
    return tasks[0]
