"""Stable-Baselines3: a batched, governed `VecEnv`, a callback that logs the governor's work, and saved policies."""

from __future__ import annotations

import collections
import json
import os
import pickle
import zipfile
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

try:
    import stable_baselines3
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.vec_env import VecEnv, VecMonitor, VecNormalize
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'rg_gym.sb3 needs Stable-Baselines3. Run pip install ".[sb3]" in a clone of rg_gym.', name=error.name
    ) from error

from .. import checks
from ..checks import Array
from ..envs import PlantEnv, PlantVectorEnv
from ..evaluation.policies import NormalizedPolicy
from ..wrappers import vector
from ..wrappers.hold_action import merge_held

__all__ = ["GovernorCallback", "load_policy", "make_vec_env"]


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


class GovernorCallback(BaseCallback):
    """Logs `governor/violations` since training began, and the `intervention_rate`, `infeasible_rate` and
    `mean_correction` (physical units) over the plant steps of the last `window` agent steps.

    It reads the running totals in `info`, so it misses no step inside a held or repeated action.

    Attributes:
        violations: Plant steps so far at which a limit was broken.
    """

    _TOTALS = ("total_violations", "total_decisions", "total_interventions", "total_infeasible", "total_correction")

    def __init__(self, window: int = 1000, verbose: int = 0) -> None:
        super().__init__(verbose)
        self.violations = 0
        self._recent: collections.deque[Array] = collections.deque(maxlen=checks.integer("window", window, 1))
        self._seen, self._sums = np.zeros(0), np.zeros(len(self._TOTALS))

    def _on_training_start(self) -> None:
        if not self.model.num_timesteps or not self._seen.size:  # the envs have just been reset
            self._seen = np.zeros((self.training_env.num_envs, len(self._TOTALS)))

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        if not any(key in infos[0] for key in self._TOTALS):
            raise ValueError("GovernorCallback needs an rg_gym env or a GovernAction wrapper, and found neither.")
        totals = np.array([[info.get(key, 0) for key in self._TOTALS] for info in infos], float)
        change = (totals - self._seen).sum(axis=0)
        self._seen = np.where(self.locals["dones"][:, None], 0.0, totals)
        self._sums += change - (self._recent[0] if len(self._recent) == self._recent.maxlen else 0.0)
        self._recent.append(change)
        self.violations += int(change[0])
        if "total_violations" in infos[0]:  # an env that is not ours does not count them
            self.logger.record("governor/violations", self.violations)
        _, decisions, *sums = self._sums.tolist()
        for name, value in zip(("intervention_rate", "infeasible_rate", "mean_correction"), sums, strict=True):
            if decisions:
                self.logger.record(f"governor/{name}", max(value, 0.0) / decisions)
        return True


def load_policy(path: str | os.PathLike[str], vec_normalize: str | os.PathLike[str] | None = None) -> Any:
    """The policy of a saved PPO, A2C, SAC, TD3 or DDPG model, for `rollout` and `evaluate`.

    Both files are pickles, which can run code: load only those that you trust.

    Args:
        path: What `model.save` wrote.
        vec_normalize: What `VecNormalize.save` wrote, if the model was trained under one.
    """
    path = path if os.path.isfile(path) else f"{path}.zip"
    try:
        with zipfile.ZipFile(path) as archive:
            family = json.loads(archive.read("data"))["policy_class"]["__module__"].split(".")[1]
        algorithm = getattr(stable_baselines3, {"common": "PPO", "sac": "SAC", "td3": "TD3"}[family])
    except (OSError, zipfile.BadZipFile, LookupError, ValueError) as error:
        raise ValueError(
            f"{path} is not a saved PPO, A2C, SAC, TD3 or DDPG model ({error}). Give model.save's file."
        ) from error
    policy = algorithm.load(path, device="cpu").policy
    if vec_normalize is None:
        return policy
    with open(vec_normalize, "rb") as file:
        try:
            normalizer = pickle.load(file)
        except Exception:  # unpickling can raise anything
            normalizer = None
    if not isinstance(normalizer, VecNormalize):
        raise ValueError(f"{vec_normalize} is not a saved VecNormalize. Give the file that its save() wrote.")
    return NormalizedPolicy(policy, normalizer)
