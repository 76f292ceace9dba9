"""A batch of our envs as a Stable-Baselines3 `VecEnv`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv, VecMonitor

from .. import checks
from ..checks import Array
from ..envs import PlantEnv, PlantVectorEnv
from ..wrappers import vector
from ..wrappers.hold_action import merge_held


def make_vec_env(
    env: str | PlantEnv,
    n_envs: int = 1,
    *,
    seed: int | None = None,
    hold: int = 1,
    governed: bool = True,
    env_kwargs: Mapping[str, Any] | None = None,
    **settings: Any,
) -> VecEnv:
    """A `VecEnv` that governs all its envs in one batched call. Its monitor sees the rewards after `penalty`.

    Args:
        env: The id of one of our envs, or a `PlantEnv` to copy.
        n_envs: How many copies.
        seed: That of the first env; the others count up from it.
        hold: Plant steps for each action, as `HoldAction` takes them. Every one is governed.
        governed: False leaves the governor out.
        env_kwargs: For `gym.make`, if `env` is an id.
        **settings: For `GovernAction`.
    """
    if (env_kwargs and not isinstance(env, str)) or (settings and not checks.flag("governed", governed)):
        raise ValueError("env_kwargs needs an env id, and governor settings need governed=True. Leave them out.")
    options = dict(env_kwargs or {})
    limit = options.pop("max_episode_steps", None)
    template = gym.make(env, **options).unwrapped if isinstance(env, str) else env
    envs = PlantVectorEnv(template, n_envs, AutoresetMode.DISABLED, limit)  # type: ignore[arg-type]
    batched = _BatchedVecEnv(
        vector.GovernAction(envs, **settings) if governed else envs, checks.integer("hold", hold, 1)
    )
    batched.seed(seed)
    return VecMonitor(batched)


class _BatchedVecEnv(VecEnv):
    """Over a Gymnasium vector env whose finished envs stand still, so that a hold may outlast an episode."""

    def __init__(self, envs: gym.vector.VectorEnv, hold: int) -> None:
        self._envs, self._hold = envs, hold
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = {**self.metadata, "render_fps": envs.metadata["render_fps"] / hold}

    def reset(self) -> Array:
        for env, (seed, options) in enumerate(zip(self._seeds, self._options, strict=True)):
            observations = self._restart(np.arange(self.num_envs) == env, [seed] * self.num_envs, options)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        total, merged, done = np.zeros(self.num_envs), dict[str, Any](), np.zeros(self.num_envs, bool)
        for _ in range(self._hold):
            observations, rewards, terminated, truncated, info = self._envs.step(self._actions)
            before, merged = merged, merge_held(merged, info)
            for key in before if done.any() else ():
                merged[key][done] = before[key][done]
            total, done = total + rewards, terminated | truncated
        infos = self._split(merged)
        for env, each in enumerate(infos):
            each["TimeLimit.truncated"] = bool(truncated[env] and not terminated[env])
            if done[env]:
                each["terminal_observation"] = observations[env].copy()
        return self._restart(done) if done.any() else observations, total.astype(np.float32), done, infos

    def _restart(self, mask: Array, seeds: Any = None, options: Any = None) -> Array:
        observations, info = self._envs.reset(seed=seeds, options={**(options or {}), "reset_mask": mask})
        for env in np.flatnonzero(mask):
            self.reset_infos[env] = {key: checks.plain(info[key][env]) for key in info if not key.startswith("_")}
        return observations

    def _split(self, info: Mapping[str, Array]) -> list[dict[str, Any]]:
        columns = {key: rows.tolist() if rows.ndim == 1 else list(rows) for key, rows in info.items() if key[:1] != "_"}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def close(self) -> None:
        self._envs.close()

    def get_images(self) -> Any:
        return self._envs.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        if attr_name in ("action_space", "observation_space"):
            attr_name = f"single_{attr_name}"
        value = getattr(self._envs if hasattr(self._envs, attr_name) else self._envs.unwrapped, attr_name)
        return [value[env] if attr_name in ("state", "reference") else value for env in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise AttributeError(f"The envs are one batch, so {attr_name!r} cannot be set on them. Use a DummyVecEnv.")

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        raise AttributeError(f"The envs are one batch, so {method_name!r} cannot be called on them. Use a DummyVecEnv.")

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
