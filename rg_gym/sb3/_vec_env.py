"""A batch of our envs as a Stable-Baselines3 `VecEnv`."""

from __future__ import annotations

import collections
import copy
import itertools
import time
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from .. import wrappers
from ..checks import Array, Plain
from ..envs import PlantVectorEnv
from ..envs.attributes import FixedArguments
from ..envs.batching import Step
from ..envs.simulation import Info
from ..envs.specs import adopted
from ..wrappers import vector
from ..wrappers.hold_action import HOLD_FIXED
from ..wrappers.inner import layers
from ..wrappers.vector.base import wrapper_specs

VEC_ENV_FIXED = (HOLD_FIXED - {"penalty"}) | {"hold"}
_SINGLE_FORMS: dict[type, type[gym.Wrapper]] = {
    vector.GovernAction: wrappers.GovernAction,
    vector.HoldAction: wrappers.HoldAction,
}


class BatchedVecEnv(FixedArguments, VecEnv):
    """Acts as a `DummyVecEnv` of monitored envs.

    It is its own monitor, with the counters of a `VecMonitor`. Under a real one, `EvalCallback` could not copy the
    statistics of a `VecNormalize` to an evaluation env that was made in SB3's usual way.

    Args:
        envs: A `PlantVectorEnv` that never resets by itself, under our vector wrappers.
        spec: That of one of its envs, without them.
    """

    _FIXED = VEC_ENV_FIXED

    def __init__(self, envs: VectorEnv, spec: EnvSpec | None) -> None:
        assert isinstance(envs.unwrapped, PlantVectorEnv)
        self._envs = envs
        self._batch = envs.unwrapped
        self._governor = next((layer for layer in layers(envs) if isinstance(layer, vector.GovernAction)), None)
        self._bare_spec = adopted(spec)
        self._actions = np.zeros(0)
        self.episode_returns = np.zeros(envs.num_envs)
        self.episode_lengths = np.zeros(envs.num_envs, int)
        self.episode_count = 0
        self.t_start = time.time()
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = {**self.metadata, "render_fps": envs.metadata["render_fps"]}

    @property
    def penalty(self) -> Plain:
        """The governor's. It can be assigned to."""
        return self._require_governor().penalty

    @penalty.setter
    def penalty(self, penalty: Plain) -> None:
        self._require_governor().penalty = penalty

    @property
    def render_mode(self) -> str | None:
        return self._batch.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if mode != self._batch.render_mode:
            self._batch.render_mode = mode

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        if seed is None:  # SB3 would draw one from the caller's global generator
            seed = int(np.random.default_rng().integers(2**32))
        return super().seed(seed)

    def reset(self) -> Array:
        alike = collections.defaultdict(list)  # envs that have the same options start in one call
        for env, options in enumerate(self._options):
            alike[id(options) if options else None].append(env)
        for envs in alike.values():
            observations = self._restart(envs, self._seeds, self._options[envs[0]])
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[Info]]:
        step = Step(*self._envs.step(self._actions))
        self.episode_returns += step.rewards
        self.episode_lengths += 1
        infos = _one_for_each({**step.info, "TimeLimit.truncated": step.truncated & ~step.terminated})
        observations = step.observations
        done = step.ended
        finished = np.flatnonzero(done).tolist()
        for env in finished:
            infos[env]["terminal_observation"] = observations[env]
            infos[env]["episode"] = {
                "r": round(self.episode_returns.item(env), 6),
                "l": self.episode_lengths.item(env),
                "t": round(time.time() - self.t_start, 6),
            }
        if finished:
            self.episode_count += len(finished)
            observations = self._restart(finished)
        return observations, step.rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self._envs.close()

    def get_images(self) -> Sequence[Array | None]:
        return self._batch.call("render")

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        values: Sequence[Any]
        if attr_name == "penalty":
            values = np.broadcast_to(self.penalty, self.num_envs).tolist()
        elif attr_name == "spec":
            return [self._spec_of(env) for env in self._get_indices(indices)]
        elif attr_name == "governor":
            values = [self._require_governor().governor] * self.num_envs
        elif attr_name == "metadata":
            values = [self._envs.metadata] * self.num_envs
        elif hasattr(self._governor, attr_name) and not hasattr(self._batch, attr_name):
            values = [getattr(self._governor, attr_name)] * self.num_envs
        else:
            values = self._batch.get_attr(attr_name)
        return [values[env] for env in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        if attr_name not in ("penalty", "state", "reference", "np_random"):
            raise AttributeError(f"The envs are one batch, so {attr_name!r} cannot be set on them. Use a DummyVecEnv.")
        values = self.get_attr(attr_name)
        for env in self._get_indices(indices):
            values[env] = value
        if attr_name != "penalty":
            self._batch.set_attr(attr_name, values)
        else:
            self.penalty = value if indices is None else values

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        envs = list(self._get_indices(indices))
        if method_name == "render":
            frames = self.get_images()
            return [frames[env] for env in envs]
        if method_name == "reset":
            observations = self._restart(envs, [kwargs.get("seed")] * self.num_envs, kwargs.get("options"))
            return [(observations[env], self.reset_infos[env]) for env in envs]
        if method_name == "get_wrapper_attr":
            return self.get_attr(*args, indices=envs)  # type: ignore[misc]
        if method_name == "has_wrapper_attr":
            return [self.has_attr(*args)] * len(envs)
        if method_name == "set_wrapper_attr":
            self.set_attr(*args, indices=indices)  # type: ignore[misc]
            return [True] * len(envs)
        raise AttributeError(f"The envs are one batch, so {method_name!r} cannot be called on them. Use a DummyVecEnv.")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        stood_for: list[type] = [Monitor, *(_SINGLE_FORMS[type(layer)] for layer in layers(self._envs))]
        is_wrapped = any(issubclass(kind, wrapper_class) for kind in stood_for)
        return [is_wrapped for _ in self._get_indices(indices)]

    def _require_governor(self) -> vector.GovernAction:
        if self._governor is None:
            raise AttributeError("These envs have no governor, and so no penalty. Make them with governed=True.")
        return self._governor

    def _restart(
        self,
        envs: list[int],
        seeds: list[int | None] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> Array:
        mask = np.zeros(self.num_envs, bool)
        mask[envs] = True
        observations, info = self._envs.reset(seed=seeds, options={**(options or {}), "reset_mask": mask})  # type: ignore[arg-type]
        first_infos = _one_for_each({key: values[envs] for key, values in info.items()})
        for env, first in zip(envs, first_infos, strict=True):
            self.reset_infos[env] = first
        self.episode_returns[mask] = 0.0
        self.episode_lengths[mask] = 0
        return observations

    def _spec_of(self, env: int) -> EnvSpec | None:
        """`gym.make` makes a single env from it that acts as this one does."""
        if self._bare_spec is None:
            return None
        spec = copy.deepcopy(self._bare_spec)
        for layer, recorded in zip(reversed(list(layers(self._envs))), wrapper_specs(self._envs), strict=True):
            keywords = recorded.kwargs or {}
            if layer is self._governor:
                (keywords["penalty"],) = self.get_attr("penalty", env)
            spec.additional_wrappers += (_SINGLE_FORMS[type(layer)].wrapper_spec(**keywords),)
        return spec


def _one_for_each(info: Mapping[str, Array]) -> list[Info]:
    """A dict for each env. The loop over envs runs in C."""
    keys = [key for key in info if not key.startswith("_")]
    columns = [info[key].tolist() if info[key].ndim == 1 else list(info[key]) for key in keys]
    rows = zip(*columns, strict=True)
    return list(map(dict, map(zip, itertools.repeat(keys), rows)))
