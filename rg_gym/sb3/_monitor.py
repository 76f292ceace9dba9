"""The `VecMonitor` around a batch."""

from __future__ import annotations

import copy
import inspect
import time
from typing import Any

import numpy as np
from stable_baselines3.common import callbacks
from stable_baselines3.common.vec_env import (
    VecEnv,
    VecEnvWrapper,
    VecMonitor,
    VecNormalize,
    is_vecenv_wrapped,
    sync_envs_normalization,
)
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from ..checks import Array
from ..envs.attributes import FixedArguments
from ._vec_env import VEC_ENV_FIXED, BatchedVecEnv


class BatchMonitor(FixedArguments, VecMonitor):
    """Unlike SB3's own it visits only the envs that have finished, passes `reset_infos` on, and can be copied."""

    _FIXED = VEC_ENV_FIXED
    episode_returns: Array

    def __init__(self, venv: BatchedVecEnv) -> None:
        super().__init__(venv)
        self.reset_infos = venv.reset_infos
        self.metadata = venv.metadata

    def __setattr__(self, name: str, value: object) -> None:
        if name in ("penalty", "render_mode"):  # SB3 passes reading on to the batch, but not setting
            setattr(self.venv, name, value)
        if name != "penalty":
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "class_attributes"}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes, class_attributes=dict(inspect.getmembers(type(self))))

    def reset(self) -> Array:
        self.episode_returns = np.zeros(self.num_envs)  # in float64, as `Monitor` sums them
        self.episode_lengths = np.zeros(self.num_envs, np.int32)
        return np.asarray(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, done, infos = self.venv.step_wait()
        self.episode_returns += rewards
        self.episode_lengths += 1
        for env in np.flatnonzero(done).tolist():
            self._finish(env, infos[env])
        return observations, rewards, done, infos

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        results = self.venv.env_method(method_name, *args, indices=indices, **kwargs)
        if method_name == "reset":
            self._forget(list(self._get_indices(indices)))
        return results

    def _finish(self, env: int, info: dict[str, Any]) -> None:
        episode = {
            "r": self.episode_returns[env],
            "l": self.episode_lengths[env],
            "t": round(time.time() - self.t_start, 6),
        }
        episode.update({key: info[key] for key in self.info_keywords})
        info["episode"] = episode
        if self.results_writer:
            self.results_writer.write_row(episode)
        self.episode_count += 1
        self._forget([env])

    def _forget(self, envs: list[int]) -> None:
        self.episode_returns[envs] = 0.0
        self.episode_lengths[envs] = 0


def _normalizers(envs: VecEnv) -> list[VecNormalize]:
    found = []
    while isinstance(envs, VecEnvWrapper):
        if isinstance(envs, VecNormalize):
            found.append(envs)
        envs = envs.venv
    return found


def _copy_statistics(training: VecEnv, evaluation: VecEnv) -> None:
    """SB3's `sync_envs_normalization`, but the evaluation env needs no wrapper to match our monitor."""
    sources = _normalizers(training)
    targets = _normalizers(evaluation)
    if not is_vecenv_wrapped(training, BatchMonitor) or len(sources) != len(targets):
        sync_envs_normalization(training, evaluation)
        return
    for source, target in zip(sources, targets, strict=True):
        if hasattr(source, "obs_rms"):  # not with norm_obs=False
            target.obs_rms = copy.deepcopy(source.obs_rms)
        target.ret_rms = copy.deepcopy(source.ret_rms)


# `EvalCallback` wants as many wrappers around the evaluation env as around the training envs, and SB3's own
# `make_vec_env` adds none. It has no hook for this. Training envs that are not ours still get SB3's function.
callbacks.sync_envs_normalization = _copy_statistics  # type: ignore[assignment]
