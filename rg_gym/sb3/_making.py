"""`make_vec_env`: one batch where that acts as the envs would, and else the envs one by one."""

from __future__ import annotations

import copy
import functools
import types
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from .. import checks
from ..checks import Plain
from ..envs import PlantEnv, PlantVectorEnv
from ..envs.attributes import FixedArguments
from ..envs.vector import lost_in_a_batch
from ..wrappers import GovernAction, HoldAction, vector
from ..wrappers.inner import layers
from ..wrappers.reader import PackedFunction
from ..wrappers.vector.govern_action import checked_penalty
from ._vec_env import VEC_ENV_FIXED, BatchedVecEnv

# What `gym.make` adds. A batch does their work itself.
_USUAL_WRAPPERS = (gym.wrappers.PassiveEnvChecker, gym.wrappers.OrderEnforcing, gym.wrappers.TimeLimit)


def make_vec_env(
    env: str | gym.Env,
    n_envs: int = 1,
    *,
    seed: int | None = None,
    hold: int = 1,
    governed: bool = True,
    env_kwargs: Mapping[str, Any] | None = None,
    **settings: Any,
) -> VecEnv:
    """A `VecEnv` that governs all its envs in one batched call. Its monitor sees the rewards after `penalty`.

    An env with wrappers of its own, a subclass with its own `step` or `reset`, and an env that is not ours cannot
    be batched. They are stepped one by one in a `DummyVecEnv`, with a warning, since that is slower.

    Args:
        env: The id of an env, or an env to copy.
        n_envs: How many copies.
        seed: That of the first env; the others count up from it.
        hold: Plant steps for each action, as `HoldAction` takes them. Every one is governed.
        governed: False leaves the governor out.
        env_kwargs: For `gym.make`, if `env` is an id.
        **settings: For `GovernAction`.
    """
    n_envs = checks.integer("n_envs", n_envs, 1)
    hold = checks.integer("hold", hold, 1)
    if seed is not None:
        seed = checks.integer("seed", seed, 0)
    if not checks.flag("governed", governed) and settings:
        raise ValueError("Governor settings need governed=True. Leave them out.")
    if env_kwargs and not isinstance(env, str):
        raise ValueError("env_kwargs needs an env id. Give them to the env itself.")
    if not isinstance(env, str | gym.Env):
        raise TypeError(
            f"env must be an id or an env, such as PlantEnv(plant), got {env!r:.100}. "
            "For a function that makes an env, use Stable-Baselines3's own make_vec_env."
        )

    template = gym.make(env, **env_kwargs or {}) if isinstance(env, str) else env
    governing = settings if governed else None
    tied = _tied_to(template, {name: settings.get(name) for name in ("state", "measured")})
    settings.update(tied)
    lost = _lost_in_a_batch(template) + [f"the tie of {name}= to its env" for name in tied]
    envs: VecEnv
    if lost:
        if isinstance(env, str):
            singles = [template, *(gym.make(env, **env_kwargs or {}) for _ in range(n_envs - 1))]
        else:
            singles = [_fresh_copy(template) for _ in range(n_envs)]
        envs = _one_by_one(singles, hold, governing)
        warnings.warn(
            f"A batch would lose {', '.join(lost)}, so the envs are stepped one by one, which is slower. "
            "For a reward of your own at full speed, give the env reward=.",
            stacklevel=2,
        )
    else:
        envs = _batched(template, n_envs, hold, governing)
    if seed is not None:
        envs.seed(seed)
        envs.action_space.seed(seed)
    return envs


def _lost_in_a_batch(env: gym.Env) -> list[str]:
    base = env.unwrapped
    lost = [f"the wrapper {type(layer).__name__}" for layer in layers(env) if type(layer) not in _USUAL_WRAPPERS]
    if isinstance(base, PlantEnv):
        return lost + lost_in_a_batch(base)
    return [*lost, f"the code of {type(base).__name__}"]


def _tied_to(env: gym.Env, candidates: Mapping[str, object]) -> dict[str, PackedFunction]:
    """The functions that hold a part of `env`. Beside a copy, they would read an env that never moves."""
    packed = {name: PackedFunction(name, each, env) for name, each in candidates.items() if callable(each)}
    return {name: function for name, function in packed.items() if function.holds_env}


def _fresh_copy(env: gym.Env) -> gym.Env:
    twin = copy.deepcopy(env)
    for layer, copied in zip([*layers(env), env.unwrapped], [*layers(twin), twin.unwrapped], strict=True):
        # deepcopy shares functions, such as that of a TransformReward.
        functions = {name: value for name, value in vars(layer).items() if isinstance(value, types.FunctionType)}
        for name, function in _tied_to(env, functions).items():
            vars(copied)[name] = function.unpacked(twin)
    twin.np_random = gym.utils.seeding.np_random()[0]  # or unseeded copies would all draw the same episodes
    return twin


def _batched(template: gym.Env, n_envs: int, hold: int, settings: Mapping[str, Any] | None) -> BatchedVecEnv:
    assert isinstance(template.unwrapped, PlantEnv)
    limits = [layer._max_episode_steps for layer in layers(template) if type(layer) is gym.wrappers.TimeLimit]
    envs: VectorEnv = PlantVectorEnv(template.unwrapped, n_envs, AutoresetMode.DISABLED, min(limits, default=None))
    if settings is not None:
        envs = vector.GovernAction(envs, **settings)
    if hold > 1:
        envs = vector.HoldAction(envs, hold)
    return BatchedVecEnv(envs, template.spec)


def _one_by_one(singles: list[gym.Env], hold: int, settings: Mapping[str, Any] | None) -> DummyVecEnv:
    shared = dict(settings or {})
    penalties = np.broadcast_to(checked_penalty(shared.pop("penalty", 0.0), len(singles)), len(singles))

    def wrapped(env: gym.Env, penalty: float) -> gym.Env:
        if settings is not None:
            env = GovernAction(env, penalty=penalty, **shared)
        if hold > 1:
            env = HoldAction(env, hold)
        return Monitor(env)

    return _OneByOne([functools.partial(wrapped, *each) for each in zip(singles, penalties, strict=True)])


class _OneByOne(FixedArguments, DummyVecEnv):
    _FIXED = VEC_ENV_FIXED

    @property
    def penalty(self) -> Plain:
        penalties = self.get_attr("penalty")
        if len(set(penalties)) == 1:
            return penalties[0]
        return np.array(penalties)

    @penalty.setter
    def penalty(self, penalty: Plain) -> None:
        self.get_attr("penalty")  # raises if there is no governor
        for env, weight in enumerate(np.broadcast_to(checked_penalty(penalty, self.num_envs), self.num_envs)):
            self.set_attr("penalty", weight, env)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name == "spec":  # without the monitor, which `gym.make` cannot make again
            return [env.spec for env in super().get_attr("env", indices)]
        return super().get_attr(attr_name, indices)

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """SB3's would store the value on the monitor, where it has no effect."""
        self.env_method("set_wrapper_attr", attr_name, value, indices=indices)
